"""Delayed messages, and waiting for one inject's own reply."""

from datetime import UTC, datetime, timedelta

import pytest
import trio

from tests.support.kernel import Note, agent, echo, ended, hang, history, running, said, until, with_status
from xmlpipeline.errors import Conflict, Full, Malformed, NotFound
from xmlpipeline.journal import waiting
from xmlpipeline.pump import Injection

DAY = 86400


async def clock(payload, ctx):
    return Note(f"{payload.text} at {trio.current_time():.0f}")


async def follow_up(payload, ctx):
    if payload.text == "fail":
        raise ValueError("no")
    ctx.send("clock", payload, after="3d")
    return Note(f"noted {payload.text}")


AGENTS = agent("clock", clock), agent("front", follow_up, "clock")


async def test_delayed_messages_come_in_time_order_and_block_no_actor(autojump_clock):
    async with running("memory", *AGENTS) as organism:
        delays = {"week": "1w", "hour": timedelta(hours=1), "minute": 60, "also": 60, "now": 0}
        batch = [
            Injection("clock", Note(text), thread_key="k", after=after) for text, after in delays.items()
        ]
        batch.append(Injection("clock", Note("day"), thread_key="k", at=datetime.now(UTC) + timedelta(1)))
        batch.append(Injection("clock", Note("past"), thread_key="k", at=datetime(2001, 1, 1, tzinfo=UTC)))
        thread_id = (await organism.pump.inject_all(batch))[0].thread_id
        await trio.sleep(1)
        assert len(await with_status(organism, "scheduled")) == 5
        assert organism.pump.status("clock").queue_depth == 0
        assert await organism.journal.read(waiting.waiting_on, [thread_id]) == {thread_id: ["timer"]}
        assert (await organism.pump.finished(thread_id)).status == "completed"
        assert await said(organism, thread_id) == [
            "now at 0", "past at 0", "minute at 60", "also at 60", "hour at 3600", f"day at {DAY}",
            f"week at {7 * DAY}",
        ]  # fmt: skip


async def test_a_delayed_message_outlives_a_restart_and_is_not_early(store):
    came = []

    async def record(payload, ctx):
        came.append((datetime.now(UTC), ctx.attempt))

    async with running(store, agent("a", record)) as organism:
        await organism.pump.pause("a")
        due = datetime.now(UTC) + timedelta(seconds=0.5)
        batch = [Injection("a", {}, at=due), Injection("a", {}, after="1d")]
        soon, later = await organism.pump.inject_all(batch)
    async with running(store, agent("a", record)) as organism:
        await organism.pump.resume("a")
        await ended(organism, soon.thread_id)
        assert [(at >= due, attempt) for at, attempt in came] == [(True, 1)]
        assert await history(organism, later.thread_id) == [("console", "a", "scheduled")]


async def test_messages_that_have_fallen_due_keep_their_order_through_a_restart(store):
    async with running(store, agent("a", echo)) as organism:
        await organism.pump.pause("a")
        batch = [Injection("a", Note(str(n)), thread_key="k", after=n / 100) for n in (9, 7, 8)]
        thread_id = (await organism.pump.inject_all(batch))[0].thread_id

        async def all_queued():
            return len(await with_status(organism, "queued")) == 3

        await until(all_queued)
    async with running(store, agent("a", echo)) as organism:
        await organism.pump.resume("a")
        await ended(organism, thread_id)
        assert await said(organism, thread_id) == ["7", "8", "9"]


async def test_a_scheduled_message_can_be_dropped_and_a_kill_drops_all(autojump_clock):
    async with running("memory", *AGENTS) as organism:
        thread_id = (await organism.inject("front", Note("a"), wait=1)).thread_id
        b = await organism.inject("front", Note("b"), thread_id=thread_id, wait=1)
        first, _ = await with_status(organism, "scheduled")
        await organism.pump.unschedule(thread_id, first.id)
        for message_id, refusal in ((first.id, Conflict), (b.message_id, Conflict), ("x\0", NotFound)):
            with pytest.raises(refusal):
                await organism.pump.unschedule(thread_id, message_id)
        await organism.pump.finished(thread_id)
        assert await said(organism, thread_id) == ["noted a", "noted b", f"b at {3 * DAY + 1}"]

        await organism.inject("front", Note("c"), thread_id=thread_id, wait=1)
        await organism.pump.kill(thread_id)
        await trio.sleep(4 * DAY)
        assert (await history(organism, thread_id))[-2] == ("front", "clock", "dropped")
        assert organism.pump._engine.scheduler.timers._heap == []


async def test_approval_is_asked_when_the_message_is_due(autojump_clock):
    async with running("memory", agent("a", clock, approval=True)) as organism:
        outcome = await organism.inject("a", {}, after=100, wait=99)
        assert not await with_status(organism, "held")
        await trio.sleep(2)
        reasons = await organism.journal.read(waiting.waiting_on, [outcome.thread_id])
        assert reasons == {outcome.thread_id: ["approval"]}
        await organism.pump.decide(outcome.message_id, "approve")
        assert (await organism.pump.finished(outcome.thread_id)).status == "completed"


async def test_only_live_waits_count_as_waiting(store):
    async def wait(payload, ctx):
        async with trio.open_nursery() as tasks:
            tasks.start_soon(ctx.sleep, 1000)
            await ctx.wait_for("go")
            raise ValueError("no")

    async with running(store, agent("a", wait), agent("b", hang)) as organism:
        batch = [Injection(to, {}, thread_key="k") for to in "ab"]
        thread_id = (await organism.pump.inject_all(batch))[0].thread_id

        async def waits_on(expected):
            return await organism.journal.read(waiting.waiting_on, [thread_id]) == expected

        await until(lambda: waits_on({thread_id: ["signal", "timer"]}))
        await organism.pump.signal(thread_id, "go", None)
        await until(lambda: with_status(organism, "failed"))
        assert await waits_on({})


async def test_each_delayed_inject_has_its_budget_and_none_is_lost_to_a_full_mailbox(autojump_clock):
    limits = {"max_messages": 2, "max_scheduled": 6, "mailbox": 1}
    async with running("memory", *AGENTS, limits=limits) as organism:
        batch = [Injection("clock", {}, thread_key="k", after=after) for after in (1, 2, 3)]
        receipts = await organism.pump.inject_all(batch + [Injection("clock", {}, after=1)] * 3)
        with pytest.raises(Full, match="max_scheduled is 6"):
            await organism.pump.inject(batch[0])
        assert {(await organism.pump.finished(r.thread_id)).status for r in receipts} == {"completed"}
        assert (await organism.journal.totals()).messages == 12


async def test_a_delayed_message_that_fails_with_its_thread_is_not_early_after_a_retry(autojump_clock):
    async def front(payload, ctx):
        ctx.send("clock", payload, after=100)
        ctx.send("echo", payload)

    agents = agent("clock", clock), agent("echo", echo), agent("front", front, "clock", "echo")
    async with running("memory", *agents, limits={"max_messages": 3}) as organism:
        outcome = await organism.inject("front", Note("x"))
        assert "max_messages" in outcome.error
        await organism.pump.retry(outcome.thread_id)
        await organism.pump.finished(outcome.thread_id)
        assert await said(organism, outcome.thread_id) == ["x", "x at 100"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"after": -1}, "from 0 seconds to 100 years, not -1"),
        ({"after": float("nan")}, "not nan"),
        ({"after": True}, "not True"),
        ({"after": "soon"}, "a duration, such as"),
        ({"at": datetime(2030, 1, 1)}, "time zone"),
        ({"at": datetime(9000, 1, 1, tzinfo=UTC)}, "100 years"),
        ({"at": datetime(2030, 1, 1, tzinfo=UTC), "after": 1}, "not both"),
        ({"wait_until": "answer"}, "'end' or 'reply'"),
    ],
)
async def test_a_wrong_time_is_refused_with_its_cause(options, cause):
    async with running("memory", *AGENTS) as organism:
        with pytest.raises(Malformed, match=cause):
            await organism.inject("clock", {}, **options)


async def test_a_wait_for_the_reply_ends_at_the_injects_own_reply_or_failure(store):
    outcomes = {}

    async def call(text):
        outcomes[text] = await organism.inject("front", Note(text), thread_key="k", wait_until="reply")

    async with running(store, *AGENTS) as organism:
        with trio.fail_after(30):
            await call("first")
            async with trio.open_nursery() as callers:
                for text in ("a", "fail", "b"):
                    callers.start_soon(call, text)
    assert {text: (o.status, o.error, o.replies) for text, o in outcomes.items()} == {
        **{text: ("active", None, [{"text": f"noted {text}"}]) for text in ("first", "a", "b")},
        "fail": ("active", "front: ValueError: no", []),
    }


async def test_a_wait_for_the_reply_ends_when_the_injects_own_work_has_ended_without_one(store):
    async def silent(payload, ctx):
        ctx.state["steps"] = ctx.state.get("steps", 0) + 1
        if payload.text:
            ctx.send("silent", Note(payload.text[1:]), after=0.01)
        return Note("at last") if ctx.state["steps"] == 6 else None

    async with running(store, agent("silent", silent, "silent")) as organism:
        await organism.inject("silent", Note(""), thread_key="k", after="3d", wait=0)
        with trio.fail_after(30):
            outcomes = [
                await organism.inject("silent", Note("xx"), thread_key="k", wait_until="reply") for _ in "12"
            ]
            dropped = await organism.pump.inject(Injection("silent", Note(""), thread_key="k", after="1d"))
            async with trio.open_nursery() as tasks:
                tasks.start_soon(organism.pump.unschedule, dropped.thread_id, dropped.message_id)
                assert (await organism.pump.outcome(dropped, 60, "reply")).no_reply
    assert [(o.status, o.error, o.replies) for o in outcomes] == [
        ("active", None, []),
        ("active", None, [{"text": "at last"}]),
    ]
