"""A cancel stops the present work and keeps the thread. `if_busy` says what an inject does about it."""

from datetime import UTC, datetime

import pytest
import trio

from tests.support.kernel import (
    Note,
    agent,
    events,
    hang,
    history,
    in_state,
    running,
    said,
    start,
    with_status,
)
from xmlpipeline.errors import Conflict, Malformed, NotFound
from xmlpipeline.pump import Injection
from xmlpipeline.pump.retries import UNWIND_TIMEOUT


async def desk(payload, ctx):
    """Counts its messages. It asks the agent that one names."""
    ctx.state["count"] = ctx.state.get("count", 0) + 1
    if payload.text:
        await ctx.ask(payload.text, payload)
    return Note(str(ctx.state["count"]))


async def stuck(payload, ctx):
    if payload.text:
        with trio.CancelScope(shield=True):
            await trio.sleep(60)
    return Note("free")


AGENTS = (
    agent("desk", desk, "*"),
    agent("slow", hang),
    agent("guarded", hang, approval=True),
    agent("stuck", stuck),
)


async def test_it_drops_steps_asks_mail_and_approvals_and_keeps_state_and_delayed_messages(store):
    async with running(store, *AGENTS) as organism:
        thread_id = (await organism.inject("desk", Note())).thread_id
        for to, text in (("desk", "slow"), ("desk", ""), ("guarded", "")):
            await start(organism, to, text, thread_id)
        later = await organism.pump.inject(Injection("desk", Note(), thread_id, after="1d"))
        await in_state(organism, "slow", "processing")
        [held] = await with_status(organism, "held")

        ids = await organism.pump.cancel(thread_id, by="ann")

        dropped = await with_status(organism, "dropped")
        assert sorted(m.id for m in dropped) == sorted(ids)
        assert sorted(m.recipient for m in dropped) == ["desk", "desk", "guarded", "slow"]
        assert {m.progress.error for m in dropped} == {"cancelled"}
        [event] = await events(organism, thread_id, "thread_cancelled")
        assert (event["message_ids"], len(event["inject_ids"]), event["by"]) == (ids, 3, "ann")
        assert organism.pump.status("slow").state == "idle"
        with pytest.raises(Conflict, match="no longer pending"):
            await organism.pump.decide(held.id, "approve")
    async with running(store, *AGENTS) as organism:
        assert [m.id for m in await with_status(organism, "scheduled")] == [later.message_id]
        outcome = await organism.inject("desk", Note(), thread_id=thread_id, wait_until="reply")
        assert outcome.replies == [{"text": "2"}]


async def test_with_nothing_to_stop_it_changes_nothing():
    async with running("memory", *AGENTS) as organism:
        thread_id = (await organism.inject("desk", Note())).thread_id
        seq = organism.pump.seq
        assert await organism.pump.cancel(thread_id) == []
        assert organism.pump.seq == seq
        with pytest.raises(NotFound):
            await organism.pump.cancel("nothing")


@pytest.mark.parametrize(("until", "status"), [("end", "completed"), ("reply", "active")])
async def test_an_inject_that_waits_is_told(store, until, status):
    async def cancel():
        await in_state(organism, "slow", "processing")
        await organism.pump.cancel(receipt.thread_id)

    async with running(store, *AGENTS) as organism, trio.open_nursery() as tasks:
        receipt = await organism.pump.inject(Injection("desk", Note("slow")))
        if until == "reply":  # So that the thread's end is not what ends the wait.
            await organism.pump.inject(Injection("desk", Note(), receipt.thread_id, after="1d"))
        tasks.start_soon(cancel)
        with trio.fail_after(30):
            outcome = await organism.pump.outcome(receipt, 60, until)
    assert (outcome.thread.status, outcome.error, outcome.replies) == (status, "cancelled", [])


async def test_if_busy_cancel_takes_the_place_of_the_present_work_and_the_thread_stays_active(store):
    async with running(store, *AGENTS) as organism:
        first = await organism.pump.inject(Injection("guarded", Note()))
        second = await organism.inject("desk", Note(), thread_id=first.thread_id, if_busy="cancel")
        assert (second.replies, second.error) == ([{"text": "1"}], None)
        assert (await organism.pump.outcome(first, 0)).error == "cancelled"
        assert [e["status"] for e in await events(organism, first.thread_id, "thread_updated")] == [
            "completed"
        ]


async def test_in_a_batch_each_message_finds_the_thread_as_the_one_before_has_left_it(store):
    def batch(if_busy):
        return [Injection("desk", Note(), thread_key="k", if_busy=if_busy)] * 2

    async with running(store, *AGENTS) as organism:
        with pytest.raises(Conflict, match="busy"):
            await organism.pump.inject_all(batch("refuse"))
        _, last = await organism.pump.inject_all(batch("cancel"))
        await organism.pump.finished(last.thread_id)
        assert [status for _, _, status in await history(organism, last.thread_id)] == [
            "dropped",
            "done",
            "done",
        ]


async def test_if_busy_refuse_counts_neither_a_delayed_message_nor_its_own_first_try(store):
    refusing = Injection("slow", Note(), thread_key="k", if_busy="refuse")
    async with running(store, *AGENTS) as organism:
        await organism.pump.inject(Injection("desk", Note(), thread_key="k", after="1d"))
        receipt = await organism.pump.inject(refusing, key="once")
        assert await organism.pump.inject(refusing, key="once") == receipt
        with pytest.raises(Conflict, match="busy"):
            await organism.pump.inject(refusing)
        assert len(await history(organism, receipt.thread_id)) == 2


async def test_a_repeat_of_an_inject_that_cancels_does_not_cancel_again():
    cancelling = Injection("slow", Note(), thread_key="k", if_busy="cancel")
    async with running("memory", *AGENTS) as organism:
        receipt = await organism.pump.inject(cancelling, key="once")
        await organism.pump.inject(cancelling, key="once")
        assert await history(organism, receipt.thread_id) == [("console", "slow", "queued")]


async def test_a_step_that_does_not_stop_holds_up_the_next_only_so_long(autojump_clock):
    async with running("memory", *AGENTS) as organism:
        thread_id = await start(organism, "stuck", "yes")
        await trio.sleep(1)
        began = trio.current_time()
        await organism.inject("stuck", Note(), thread_id=thread_id, if_busy="cancel")
        assert UNWIND_TIMEOUT <= trio.current_time() - began < UNWIND_TIMEOUT + 1
        await trio.sleep(60)
        assert await said(organism, thread_id) == ["free"]


@pytest.mark.parametrize(
    "options",
    [{"if_busy": "wait"}, {"if_busy": "cancel", "after": 5}, {"if_busy": "refuse", "at": datetime.now(UTC)}],
)
async def test_if_busy_is_one_of_three_and_not_for_later(options):
    async with running("memory", *AGENTS) as organism:
        with pytest.raises(Malformed, match="if_busy"):
            await organism.inject("desk", Note(), **options)
