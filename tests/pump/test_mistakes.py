"""What newcomers get wrong in a handler fails its step, in words that say what to do."""

import asyncio

import pytest

from tests.support.kernel import agent, echo, running


async def unawaited_ask(payload, ctx):
    ctx.ask("b", payload)


def sleep_in_a_plain_def(payload, ctx):
    ctx.sleep(1)


async def returned_ask(payload, ctx):
    return ctx.ask("b", payload)


async def awaited_send(payload, ctx):
    await ctx.send("b", payload)


async def asyncio_sleep(payload, ctx):
    await asyncio.sleep(1)


async def number_as_key(payload, ctx):
    ctx.state["seen"] = [{"by": {1: 2}}]


async def called_once(payload, ctx):
    await ctx.once("time", len("now"))


async def mapping_of_asks(payload, ctx):
    await ctx.ask_all({"bb": payload})


async def bare_text(payload, ctx):
    return "hello"


@pytest.mark.parametrize(
    ("handler", "words"),
    [
        (unawaited_ask, "ctx.ask was called without `await`"),
        (sleep_in_a_plain_def, "ctx.sleep was called without `await`"),
        (returned_ask, "ctx.ask was called without `await`"),
        (awaited_send, "ctx.start, ctx.tag and ctx.emit take no `await`"),
        (asyncio_sleep, "give its agent or resource `loop: asyncio`"),
        (number_as_key, "the keys in ctx.state must be text, not int"),
        (called_once, "not the result of calling it"),
        (mapping_of_asks, "takes pairs"),
        (bare_text, "return {'text': ...}"),
    ],
)
async def test_a_mistake_is_named(autojump_clock, handler, words):
    async with running("memory", agent("a", handler, "b"), agent("b", echo)) as organism:
        outcome = await organism.inject("a", {})
    assert outcome.status == "error"
    assert words in outcome.error


async def test_an_inline_payload_can_be_returned_as_it_came(autojump_clock):
    async with running("memory", {"name": "a", "handler": echo, "payload": {"n": "int"}}) as organism:
        assert (await organism.inject("a", {"n": 1})).replies == [{"n": 1}]
