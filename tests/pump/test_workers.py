"""Steps share tasks and cancel scopes, and no handler can tell."""

from contextvars import ContextVar

import trio

from tests.support.kernel import Note, agent, ended, running, said
from xmlpipeline.pump import Injection


async def outcomes(organism, *texts):
    """Inject all in one commit, so that their steps begin together."""
    receipts = await organism.pump.inject_all([Injection("a", Note(text)) for text in texts])
    threads = [await ended(organism, receipt.thread_id) for receipt in receipts]
    return [thread.error or (await said(organism, thread.id))[0] for thread in threads]


async def test_a_step_that_waits_holds_up_none_that_began_with_it(autojump_clock):
    async def handler(payload, ctx):
        if payload.text != "0":
            await trio.sleep(int(payload.text))
        return Note(f"{trio.current_time():g}")

    async with running("memory", agent("a", handler)) as organism:
        assert await outcomes(organism, "0", "5", "0", "3", "0") == ["0", "5", "0", "3", "0"]
        # Again, now that workers are idle and no new one is started.
        assert await outcomes(organism, "5", "0") == ["10", "5"]
        assert await outcomes(organism, "0", "5", "0", "3", "0") == ["10", "15", "10", "13", "10"]


async def test_each_step_has_its_whole_timeout_and_fails_alone(autojump_clock):
    async def handler(payload, ctx):
        if payload.text == "raise":
            raise ValueError("no")
        if payload.text != "0":
            await trio.sleep(int(payload.text))
        return payload

    async with running("memory", agent("a", handler, timeout=10, concurrency=1)) as organism:
        results = await outcomes(organism, "0", "9", "9", "11", "0", "raise", "9")
    assert results[:3] + results[4::2] == ["0", "9", "9", "0", "9"]
    assert "timeout of 10s" in results[3]
    assert "ValueError: no" in results[5]


async def test_a_step_that_ends_its_own_thread_cancels_no_other(autojump_clock):
    async def handler(payload, ctx):
        if payload.text == "greedy":
            ctx.send("console", payload)
        else:
            await trio.lowlevel.checkpoint()
        return payload

    async with running("memory", agent("a", handler), limits={"max_messages": 2}) as organism:
        greedy, modest = await outcomes(organism, "greedy", "modest")
    assert "max_messages" in greedy
    assert modest == "modest"


async def test_a_context_variable_stays_in_the_step_that_set_it(autojump_clock):
    user = ContextVar("user", default="nobody")

    async def handler(payload, ctx):
        before = user.get()
        user.set(payload.text)
        if payload.text == "waits":
            await ctx.sleep(1)
        return Note(f"{before} {user.get()}")

    async with running("memory", agent("a", handler, concurrency=1)) as organism:
        assert await outcomes(organism, "x", "waits", "y") == ["nobody x", "nobody waits", "nobody y"]
