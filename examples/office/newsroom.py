"""The newsroom's agents. They take their time, so that there is something to watch."""

import attrs
import trio
from attrs.validators import ge, le

from xmlpipeline import AgentError, Context

SECONDS_OF_WORK = 2.5
ANGLES = ("history", "price", "future", "science")


@attrs.frozen
class Assignment:
    topic: str = "coffee"
    stories: int = attrs.field(default=4, validator=[ge(1), le(50)])


@attrs.frozen
class Question:
    about: str


@attrs.frozen
class Notes:
    subject: str


@attrs.frozen
class Story:
    headline: str


async def edit(payload: Assignment, ctx: Context) -> None:
    """Starts all the stories at once, so that the in-tray of the one reporter fills."""
    subjects = [f"the {ANGLES[n % len(ANGLES)]} of {payload.topic}" for n in range(payload.stories)]
    async with trio.open_nursery() as desk:
        for number, subject in enumerate(subjects):
            desk.start_soon(_see_into_print, subject, number, ctx)


async def _see_into_print(subject: str, number: int, ctx: Context) -> None:
    notes = await ctx.ask(f"reporter/{number}", Question(subject))
    story = await ctx.ask("writer", notes)
    try:
        await ctx.ask("fact-checker", story)
    except AgentError:
        story = Story(f"Some thoughts on {subject}")
    await ctx.ask("press", story)


async def report(payload: Question, ctx: Context) -> Notes:
    await trio.sleep(SECONDS_OF_WORK)
    return Notes(payload.about)


async def write(payload: Notes, ctx: Context) -> Story:
    await trio.sleep(SECONDS_OF_WORK * 0.7)
    if "future" in payload.subject:
        return Story(f"Everything about {payload.subject}")
    return Story(f"A look at {payload.subject}")


async def check(payload: Story, ctx: Context) -> Story:
    await trio.sleep(SECONDS_OF_WORK * 0.3)
    if payload.headline.startswith("Everything"):
        raise ValueError("nobody knows everything")
    return payload


async def publish(payload: Story, ctx: Context) -> None:
    await trio.sleep(SECONDS_OF_WORK * 0.6)
    ctx.send("console", payload)
