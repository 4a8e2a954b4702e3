"""Handlers that stop halfway. Each effect adds a line to effects.txt, where none may come twice."""

import dataclasses
import sys
from pathlib import Path

import attrs

from xmlpipeline import AgentError, Context, Forward

DAY = 86400
CENTURY = 36500 * DAY


@attrs.frozen
class Note:
    text: str


@dataclasses.dataclass
class Receipt:
    cents: int
    items: list[str]


def effect(line, result=None):
    with Path(__file__).with_name("effects.txt").open("a") as file:
        file.write(f"{line}\n")
    return result


async def outcome(call):
    try:
        return repr(await call)
    except AgentError as error:
        return f"{type(error).__name__}({error.agent}, {error.reason})"
    except TimeoutError:
        return "TimeoutError"


def findings():
    """A built-in reply that no handler can ask for, from whichever module has its class."""
    modules = [vars(module) for name, module in [*sys.modules.items()] if name.startswith("xmlpipeline.")]
    cls = next(names["Findings"] for names in modules if "Findings" in names)
    return effect("findings", cls(refusal="not a folder"))


async def answer(note: Note, ctx: Context) -> Note:
    name = ctx.name.partition("/")[0]
    if "<<DONE>>" in note.text:
        return effect(f"{name} takes a turn", Note("<<DONE>>"))
    return effect(f"{name}: {note.text.splitlines()[0]}", Note(f"{name} says yes"))


async def silent(note: Note, ctx: Context) -> None:
    effect(f"silent: {note.text}")


async def broken(note: Note, ctx: Context) -> Note:
    raise ValueError(effect(f"broken: {note.text}", "out of order"))


async def flaky(note: Note, ctx: Context) -> Note:
    await ctx.once("first", effect, f"flaky: {note.text}")
    if ctx.attempt == 1:
        raise ValueError("not yet")
    return Note("mended")


async def relay(note: Note, ctx: Context) -> Forward:
    return effect(f"relay: {note.text}", Forward("slow", note))


async def sleeper(note: Note, ctx: Context) -> Note:
    await ctx.once("before", effect, "falls asleep")
    await ctx.sleep(DAY)
    await ctx.once("after", effect, "wakes")
    return Note("rested")


async def timeouts(note: Note, ctx: Context) -> Note:
    """Its text names the call at which the step stands, with a deadline that is past or far off."""
    calls = {
        "ask in time": lambda: ctx.ask("slow", note, timeout=CENTURY),
        "ask overdue": lambda: ctx.ask("stuck", note, timeout=DAY),
        "wait in time": lambda: ctx.wait_for("go", timeout=CENTURY),
        "wait overdue": lambda: ctx.wait_for("never", timeout=DAY),
    }
    return Note(await outcome(calls[note.text]()))


async def results(note: Note, ctx: Context) -> Note:
    found = [
        await ctx.once("value", effect, "a value", {"open": True, "é": [1, 2.5, None]}),
        await ctx.once("value", effect, "the same key again", "second"),
        await ctx.once("nothing", effect, "nothing"),
        await ctx.once("attrs", effect, "an attrs instance", Note("<&>")),
        await ctx.once("dataclass", effect, "a dataclass instance", Receipt(250, ["tea"])),
        (await ctx.once("findings", findings)).refusal,
        await ctx.model("quick", "Say it.", reply=Note),
        await outcome(ctx.wait_for("late", timeout=0.01)),
        await ctx.wait_for("early"),
        await ctx.wait_for("go"),
        await ctx.wait_for("early"),
        await ctx.wait_for("late"),
    ]
    return Note("\n".join(map(str, found)))


async def asks(note: Note, ctx: Context) -> Note:
    ctx.send("charge", Note("sent at the end"))
    found = [
        await outcome(ctx.ask("broken", Note("dealt with"))),
        await outcome(ctx.ask("stuck", Note("timed out"), timeout=0.01)),
        await outcome(ctx.ask("guarded", Note("denied"))),
        await outcome(ctx.ask("silent", Note("no answer"))),
        *await ctx.ask_all((to, Note(f"to {to}")) for to in ("charge", "slow", "relay", "guarded")),
    ]
    return Note("\n".join(map(str, found)))


async def dead(note: Note, ctx: Context) -> Note:
    found = [
        await outcome(ctx.ask("broken", Note("before the dead letter"))),
        await ctx.ask("charge", Note("before the dead letter")),
        await ctx.ask("flaky", Note("the dead letter")),
    ]
    return Note("\n".join(map(str, found)))
