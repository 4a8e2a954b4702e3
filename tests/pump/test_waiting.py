import time

import pytest
import trio

from tests.support.kernel import (
    Note,
    agent,
    echo,
    ended,
    events,
    hang,
    history,
    in_state,
    running,
    said,
    start,
    until,
    with_status,
)
from xmlpipeline import AgentError, AskTimeout, Forward
from xmlpipeline.errors import Conflict


def asking(to):
    async def ask(payload, ctx):
        return await ctx.ask(to, payload)

    return ask


async def test_an_answer_comes_back_through_a_forward_as_its_own_class(store):
    async def asker(payload, ctx):
        assert await ctx.ask("silent", payload) is None
        return Note(repr(await ctx.ask("middle", {"text": "x"})))

    async def middle(payload, ctx):
        return Forward("last", payload)

    async def silent(payload, ctx):
        pass

    agents = (
        agent("a", asker, "*"),
        agent("middle", middle, "last"),
        agent("last", echo),
        agent("silent", silent),
    )
    async with running(store, *agents) as organism:
        outcome = await organism.inject("a", {})
        assert outcome.replies == [{"text": "Note(text='x')"}]
        assert ("last", "a", "done") in await history(organism, outcome.thread_id)


async def test_ask_all_gives_the_answer_the_error_and_the_timeout_in_order(autojump_clock):
    results = []

    async def asker(payload, ctx):
        results.append(await ctx.ask_all([]))
        results.append(await ctx.ask_all([(to, payload) for to in ("ok", "bad", "stuck")], timeout=5))

    async def bad(payload, ctx):
        raise OSError("down")

    agents = agent("a", asker, "*"), agent("ok", echo), agent("bad", bad), agent("stuck", hang)
    async with running("memory", *agents) as organism:
        outcome = await organism.inject("a", Note("x"))
        assert (outcome.status, trio.current_time()) == ("completed", pytest.approx(5, abs=1))
        assert ("a", "stuck", "dropped") in await history(organism, outcome.thread_id)
    [[], [answer, error, timeout]] = results
    assert answer == Note("x")
    assert (type(error), error.agent, error.message) == (AgentError, "bad", "OSError: down")
    assert (type(timeout), timeout.agent, timeout.reason) == (AskTimeout, "stuck", "timeout")


async def test_an_ask_that_is_given_up_is_withdrawn_all_the_way_down(autojump_clock):
    async def impatient(payload, ctx):
        with trio.move_on_after(1):
            await ctx.ask("b", payload)

    agents = agent("a", impatient, "b"), agent("b", asking("c"), "c"), agent("c", hang)
    async with running("memory", *agents) as organism:
        outcome = await organism.inject("a", {})
        assert outcome.status == "completed"
        assert [status for *_, status in await history(organism, outcome.thread_id)] == [
            "done",
            *["dropped"] * 2,
        ]


async def forward_to_a(payload, ctx):
    return Forward("a", payload)


@pytest.mark.parametrize(
    ("agents", "cycle"),
    [
        ([agent("a", asking("a"))], "a -> a"),
        ([agent("a", asking("b"), "b"), agent("b", asking("a"), "a")], "b -> a -> b"),
        ([agent("a", asking("b"), "b"), agent("b", forward_to_a, "a")], "a -> a"),
        ([agent(x, asking(y), y) for x, y in ("ab", "bc", "ca")], "c -> a -> b -> c"),
    ],
)
async def test_an_ask_that_could_only_wait_on_itself_fails_at_once_naming_the_cycle(store, agents, cycle):
    async with running(store, *agents) as organism:
        outcome = await organism.inject("a", {}, wait=30)
        assert outcome.status == "error"
        assert f"ask cycle: {cycle} " in outcome.error


async def test_two_actors_that_ask_each_other_at_the_same_time_are_a_cycle_too(store):
    async def both(payload, ctx):
        ctx.send("a", Note("b"))
        ctx.send("b", Note("a"))

    async def ask_other(payload, ctx):
        return await ctx.ask(payload.text, Note()) if payload.text else payload

    agents = agent("s", both, "*"), agent("a", ask_other, "*"), agent("b", ask_other, "*")
    async with running(store, *agents) as organism:
        outcome = await organism.inject("s", {}, wait=30)
        assert "ask cycle" in outcome.error
        assert len(outcome.replies) == 1


async def test_a_stateless_agent_may_ask_itself_even_with_one_slot(store):
    async def shorten(payload, ctx):
        return await ctx.ask("a", Note(payload.text[1:])) if payload.text else Note("end")

    async with running(store, agent("a", shorten, "a", stateless=True, concurrency=1)) as organism:
        assert (await organism.inject("a", Note("abc"))).replies == [{"text": "end"}]


async def test_waiting_takes_no_slot_and_does_not_count_towards_the_timeout(autojump_clock):
    busy = most = 0

    async def work(payload, ctx):
        nonlocal busy, most
        for _ in range(2):
            await ctx.sleep(100)
            busy += 1
            most = max(most, busy)
            await trio.sleep(1)
            busy -= 1

    async with running("memory", agent("a", work, concurrency=2, timeout="3s")) as organism:
        threads = [await start(organism, "a") for _ in range(6)]
        await trio.sleep(50)
        assert organism.pump.status("a").state == "waiting"
        assert {(await organism.pump.finished(thread)).status for thread in threads} == {"completed"}
        assert (most, trio.current_time()) == (2, 204)


async def test_running_time_adds_up_across_waits_to_the_timeout(autojump_clock):
    async def work(payload, ctx):
        await trio.sleep(2)
        await ctx.sleep(100)
        await trio.sleep(2)

    async with running("memory", agent("a", work, timeout="3s")) as organism:
        assert "timeout of 3s" in (await organism.inject("a", {})).error
        assert (trio.current_time(), organism.pump.status("a").state) == (103, "error")


async def test_signals_are_taken_in_order_whether_they_come_before_or_after_the_wait(store):
    async def waiter(payload, ctx):
        values = [await ctx.wait_for("go"), await ctx.wait_for("early"), await ctx.wait_for("early")]
        with pytest.raises(TimeoutError):
            await ctx.wait_for("early", timeout=0.01)
        return Note(repr(values))

    async with running(store, agent("a", waiter)) as organism:
        thread = await start(organism, "a")
        assert await until(lambda: organism.journal.waits(thread)) == ["go"]
        with pytest.raises(Conflict, match="nothing in thread"):
            await organism.pump.signal(thread, "early", 0, awaited=True)
        assert not await organism.pump.signal(thread, "early", 1)
        assert not await organism.pump.signal(thread, "early", None)
        assert await organism.pump.signal(thread, "go", {"a": 1}, awaited=True)
        await ended(organism, thread)
        assert await said(organism, thread) == ["[{'a': 1}, 1, None]"]
        with pytest.raises(Conflict, match="already ended"):
            await organism.pump.signal(thread, "go", 1)


async def test_after_a_restart_a_step_gets_back_what_it_had_asked_and_done_in_any_order(store):
    calls, runs = [], []

    async def charge(payload, ctx):
        calls.append(payload.text)
        return Note(f"{payload.text}{len(calls)}")

    def draw():
        calls.append("draw")
        return Note("drawn")

    async def order(payload, ctx):
        runs.append((ctx.message_id, ctx.attempt))
        got = {}
        for text in ["x", "y"] if ctx.attempt == 1 else ["y", "x"]:
            got[text] = (await ctx.ask("charge", Note(text))).text
        again = await ctx.ask("charge", Note("x"))
        drawn = await ctx.once("draw", draw)
        return Note(f"{got['x']} {got['y']} {again.text} {drawn.text} {await ctx.wait_for('go')}")

    agents = agent("order", order, "charge"), agent("charge", charge)
    async with running(store, *agents) as organism:
        thread = await start(organism, "order")
        await until(lambda: organism.journal.waits(thread))
    async with running(store, *agents) as organism:
        await organism.pump.signal(thread, "go", "on", awaited=True)
        await ended(organism, thread)
        assert await said(organism, thread) == ["x1 y2 x3 drawn on"]
        assert len(await events(organism, thread, "signal_awaited")) == 1
    assert calls == ["x", "y", "x", "draw"]
    assert runs == [(runs[0][0], 1), (runs[0][0], 2)]


async def test_an_open_ask_is_answered_after_a_restart_without_being_sent_again(store):
    async with running(store, agent("a", asking("b"), "b"), agent("b", hang)) as organism:
        thread = await start(organism, "a", "x")
        await in_state(organism, "b", "processing")
    async with running(store, agent("a", asking("b"), "b"), agent("b", echo)) as organism:
        assert (await ended(organism, thread)).message_count == 4
        assert await said(organism, thread) == ["x"]


async def test_a_timer_goes_on_running_while_the_organism_is_down(store, monkeypatch):
    async def nap(payload, ctx):
        await ctx.sleep(3600)
        return payload

    async with running(store, agent("a", nap)) as organism:
        thread = await start(organism, "a")
        await in_state(organism, "a", "waiting")
    monkeypatch.setattr("time.time", lambda real=time.time: real() + 3600)
    async with running(store, agent("a", nap)) as organism:
        assert (await ended(organism, thread)).status == "completed"


async def test_once_that_failed_and_was_tried_again_is_not_called_a_third_time_by_a_repeat(store):
    calls = []

    async def flaky():
        calls.append(1)
        if len(calls) == 1:
            raise OSError
        return len(calls)

    async def handler(payload, ctx):
        try:
            result = await ctx.once("k", flaky)
        except OSError:
            result = await ctx.once("k", flaky)
        assert ctx.attempt == 2
        return Note(str(result))

    async with running(store, agent("a", handler, retry={"attempts": 2, "backoff": 0})) as organism:
        assert (await organism.inject("a", {})).replies == [{"text": "2"}]
        assert await with_status(organism, "failed") == []
