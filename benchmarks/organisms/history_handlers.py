"""Agents that make every kind of history quickly."""

import attrs

from xmlpipeline import Context, Inject, PermanentError, WebhookRequest


@attrs.frozen
class Text:
    text: str


@attrs.frozen
class Numbers:
    numbers: list[int]


@attrs.frozen
class Question:
    prompt: str


@attrs.frozen
class Vote:
    decision: str


async def echo(payload: Text, ctx: Context) -> Text:
    return payload


async def talk(payload: Text, ctx: Context) -> None:
    for _ in range(100):
        ctx.send("console", payload)


async def fail(payload: Text, ctx: Context) -> None:
    raise PermanentError("as intended")


async def wait(payload: Text, ctx: Context) -> None:
    await ctx.wait_for("go")


async def add(payload: Numbers, ctx: Context) -> Text:
    return Text(str(sum(payload.numbers)))


async def vote(payload: Question, ctx: Context) -> Vote:
    return Vote("yes")


async def finish(payload: Text, ctx: Context) -> Text:
    return Text("Done. <<DONE>>")


def hook(request: WebhookRequest) -> Inject:
    return Inject("echo", Text(request.body.decode()))
