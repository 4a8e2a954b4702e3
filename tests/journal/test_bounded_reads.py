"""Reads that take no more than they need. `benchmarks.history` measures what they cost."""

import pytest

from tests.support.kernel import agent, echo, running
from xmlpipeline.journal import Effects, Event, Query, Record, reads
from xmlpipeline.pump import Injection


async def test_a_watcher_catches_up_in_small_pages_and_misses_nothing(store, monkeypatch):
    monkeypatch.setattr(reads, "STREAM_PAGE_BYTES", 1500)
    async with running(store, agent("a", echo)) as organism:
        for _ in range(3):
            await organism.inject("a", {"text": "x" * 1000})
        pages = []
        with organism.pump.watch(0) as watcher:
            while watcher.seq < organism.pump.seq:
                pages.append([event for event in await watcher.receive() if event.seq])
        assert [event.seq for page in pages for event in page] == list(range(1, organism.pump.seq + 1))
    assert max(sum(event.kind == "message" for event in page) for page in pages) == 2


@pytest.mark.parametrize("short_thread", [0, 1000], ids=["from deliveries", "from messages"])
async def test_a_thread_is_loaded_with_its_own_unfinished_messages(store, monkeypatch, short_thread):
    monkeypatch.setattr(reads, "_SHORT_THREAD", short_thread)
    async with running(
        store, agent("a", echo), agent("paused", echo), agent("held", echo, approval=True)
    ) as o:
        await o.pump.pause("paused")
        thread_id = (await o.inject("a", {})).thread_id
        for _ in range(3):
            await o.inject("a", {}, thread_id=thread_id)
        assert (await o.journal.stored([thread_id]))[0].messages == []
        await o.pump.inject(Injection("paused", {}))
        ids = [
            (await o.pump.inject(Injection(to, {}, thread_id, after=after))).message_id
            for to, after in [("paused", None), ("a", 3600), ("held", None)]
        ]
        [stored] = await o.journal.stored([thread_id])
        assert [message.id for message in stored.messages] == ids
        for status, message_id in zip(("queued", "scheduled", "held"), ids, strict=True):
            page = await o.journal.messages(Query(status=status, thread_id=thread_id))
            assert ([message.id for message in page.items], page.total) == ([message_id], 1)


async def test_a_thread_s_events_after_a_time_begin_with_the_next_commit(store):
    async with running(store, agent("a", echo)) as organism:
        mine, other = [(await organism.inject("a", {})).thread_id for _ in range(2)]
        for number in range(3):
            events = [Event("note", each, (), {"number": number}) for each in (mine, other, mine)]
            await organism.pump.write(Effects(events=events))
        notes = await organism.journal.thread_events(mine, "note")
        for time, numbers in [(1, [0, 0, 1, 1, 2, 2]), (notes[2].at, [2, 2]), (notes[-1].at, [])]:
            later = await organism.journal.thread_events(mine, "note", later_than=time)
            assert [event.fields["number"] for event in later] == numbers


async def test_a_page_of_records_ends_with_the_one_that_fills_it(store):
    async with running(store) as organism:
        await organism.pump.write(Effects([Record("note", str(n), {"text": "x" * 100}) for n in range(5)]))
        sizes = [len(await organism.journal.records("note", max_bytes=size)) for size in (1, 200, 10_000)]
    assert sizes == [1, 2, 5]
