import pytest
import trio

from tests.support.kernel import Note, agent, echo, running
from xmlpipeline.pump import Filter, Gap, Injection, TooSlow
from xmlpipeline.pump import events as pump_events


async def take(watcher, ends):
    """Events up to the end of the given number of threads."""
    seen = []
    with trio.fail_after(30):
        while sum(event.kind == "thread_updated" for event in seen) < ends:
            seen += await watcher.receive()
    return seen


async def chatty(payload, ctx):
    ctx.emit("token", text="t")
    ctx.emit("progress", kind="half", thread_id="forged")
    return payload


async def test_a_watcher_sees_a_thread_s_events_in_the_order_in_which_they_happened(store):
    async with running(store, agent("a", chatty)) as organism:
        with organism.pump.watch() as watcher:
            outcome = await organism.inject("a", {})
            seen = await take(watcher, 1)
    assert [(e.kind, e.seq) for e in seen] == [
        ("thread_created", 1), ("message", 2), ("agent_state", 0), ("progress", 0), ("agent_state", 0),
        ("message", 3), ("thread_updated", 4),
    ]  # fmt: skip
    assert {e.thread_id for e in seen} == {outcome.thread_id}
    assert "thread_id" not in seen[3].fields
    assert [e.fields["state"] for e in seen if e.kind == "agent_state"] == ["processing", "idle"]


async def test_a_handler_may_emit_the_kinds_that_the_pump_took_up_after_the_first_release():
    kinds = ["agent_step", "dead_letters_dismissed", "handoff", "message_due", "message_ended"]
    kinds += ["replay_diverged", "thread_cancelled", "thread_erased"]

    async def emitting(payload, ctx):
        for kind in kinds:
            ctx.emit(kind, own=True)

    async with running("memory", agent("a", emitting)) as organism:
        with organism.pump.watch(filter=Filter(events=frozenset({*kinds, "thread_updated"}))) as watcher:
            assert (await organism.inject("a", {})).status == "completed"
            seen = await take(watcher, 1)
    assert [(e.kind, e.seq) for e in seen if "own" in e.fields] == [(kind, 0) for kind in kinds]


async def test_a_filter_narrows_by_agent_and_kind_and_tokens_come_only_by_name(store):
    wanted = Filter(agents=frozenset({"b"}), events=frozenset({"token", "thread_updated"}))
    async with running(store, agent("a", chatty), agent("b", chatty)) as organism:
        with organism.pump.watch(filter=wanted) as watcher:
            await organism.inject("a", {})
            thread = (await organism.inject("b", {})).thread_id
            assert [(e.kind, e.thread_id) for e in await take(watcher, 1)] == [
                ("token", thread),
                ("thread_updated", thread),
            ]


async def test_resuming_while_events_flow_gives_each_later_one_once_even_past_a_full_queue(
    store, monkeypatch
):
    monkeypatch.setattr(pump_events, "MAX_QUEUED_EVENTS", 40)
    monkeypatch.setattr(pump_events, "CATCH_UP_PAGE", 7)
    monkeypatch.setattr(pump_events, "STALL_TIMEOUT", 1000)

    async def flow():
        for size in (1, 30, 1, 1, 30, 7):
            await organism.pump.inject_all([Injection("a", Note())] * size)

    async with running(store, agent("a", echo)) as organism:
        for _ in range(5):
            await organism.inject("a", {})
    async with running(store, agent("a", echo)) as organism, trio.open_nursery() as nursery:
        nursery.start_soon(flow)
        with organism.pump.watch(since=4) as watcher:
            seen = await take(watcher, 74)
    assert [event.seq for event in seen if event.seq] == list(range(5, 301))


async def test_a_watcher_that_stopped_reading_is_dropped_and_can_resume(autojump_clock, monkeypatch):
    monkeypatch.setattr(pump_events, "MAX_QUEUED_EVENTS", 20)
    async with running("memory", agent("a", echo)) as organism:
        with organism.pump.watch() as watcher:
            for _ in range(10):
                await organism.inject("a", {})
                await trio.sleep(3)
            with pytest.raises(TooSlow):
                await watcher.receive()
        with organism.pump.watch(since=watcher.seq) as again:
            assert [event.seq for event in await take(again, 10)] == list(range(1, 41))


async def test_a_lagging_watcher_gets_the_latest_state_rather_than_each(store, monkeypatch):
    monkeypatch.setattr(pump_events, "LAGGING", 1)
    async with running(store, agent("a", echo)) as organism:
        with organism.pump.watch() as watcher:
            for _ in range(5):
                await organism.inject("a", {})
            assert [e.fields["state"] for e in await take(watcher, 5) if e.kind == "agent_state"] == ["idle"]


async def test_a_seq_that_this_journal_never_gave_is_a_gap(store):
    async with running(store, agent("a", echo)) as organism:
        with organism.pump.watch(since=5) as watcher, pytest.raises(Gap):
            await watcher.receive()
