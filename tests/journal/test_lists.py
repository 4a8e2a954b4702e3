import itertools
import random

import trio

from xmlpipeline.journal import Effects, Event, Message, Progress, Query, Record, Thread, new_id, open_journal

AGENTS = ["a", "b", "c"]
MESSAGE_STATUSES = ["done", "done", "queued", "failed"]
THREAD_STATUSES = ["completed", "completed", "active", "error", "killed"]


async def commit(journal, fill):
    committer = journal.committer()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(committer.run, lambda batch: None)
        fill(committer.batch)
        await committer.batch.committed()
        nursery.cancel_scope.cancel()


async def random_history(journal, chance):
    threads, messages = [], []

    def add_threads(batch):
        for _ in range(4):
            thread = Thread(
                new_id(), chance.choice(THREAD_STATUSES), participants=["console"], message_count=3
            )
            thread.participants += chance.sample(AGENTS, 2)
            batch.threads[thread] = Event("thread_created", thread.id, (), {})
            batch.events.append(batch.threads[thread])
            batch.joined += [(agent, thread) for agent in thread.participants[1:]]
            threads.append(thread)
            for _ in range(3):
                sender, to = (chance.choice(AGENTS) + chance.choice(["", "/1"]) for _ in range(2))
                progress = Progress(chance.choice(MESSAGE_STATUSES))
                messages.append(
                    Message(new_id(), thread.id, None, sender, to, "T", "{}", "<T/>", None, progress)
                )
                batch.events.append(messages[-1])

    for _ in range(6):
        await commit(journal, add_threads)
    return threads, messages


def expected(rows, query):
    """`rows` are (id, status, agents, time), in the list's order."""
    matching = [
        id_
        for id_, status, agents, at in rows
        if query.status in (None, status) and query.agent in (None, *agents) and at >= (query.since or 0)
    ]
    return matching[query.offset : query.offset + query.limit], len(matching)


def queries(statuses, times):
    every = itertools.product(
        [None, *statuses], [None, "a", "console", "nobody"], [None, *times], [(50, 0), (3, 2)]
    )
    return [Query(status=s, agent=a, since=t, limit=page[0], offset=page[1]) for s, a, t, page in every]


def found(page):
    return [item.id for item in page.items], page.total


async def test_every_combination_of_filters_gives_what_a_plain_scan_does(store, monkeypatch):
    monkeypatch.setattr("xmlpipeline.journal.tallies.SPAN", 7)
    async with open_journal(store) as journal:
        threads, messages = await random_history(journal, random.Random(7))
        times = [1, messages[30].at, messages[30].at + 1, messages[-1].at + 1]
        rows = [(t.id, t.status, t.participants, t.created_at) for t in reversed(threads)]
        for query in queries(set(THREAD_STATUSES), times):
            assert found(await journal.threads(query)) == expected(rows, query), query
        rows = [(m.id, m.progress.status, m.agents, m.at) for m in messages]
        for query in queries(set(MESSAGE_STATUSES), times):
            assert found(await journal.messages(query)) == expected(rows[::-1], query), query
            assert found(await journal.thread_messages(threads[10].id, query)) == expected(rows[30:33], query)


async def test_messages_are_filtered_by_their_thread_and_by_its_status(store):
    async with open_journal(store) as journal:
        threads, messages = await random_history(journal, random.Random(7))
        status_of = {thread.id: thread.status for thread in threads}
        for thread_id, status in itertools.product([None, threads[10].id], [None, *set(THREAD_STATUSES)]):
            rows = [
                (m.id, m.progress.status, m.agents, m.at)
                for m in reversed(messages)
                if thread_id in (None, m.thread_id) and status in (None, status_of[m.thread_id])
            ]
            filters = itertools.product([None, "done", "failed"], [None, "a"], [None, messages[30].at])
            for own, agent, since in filters:
                query = Query(
                    status=own, agent=agent, since=since, thread_id=thread_id, thread_status=status, offset=1
                )
                assert found(await journal.messages(query)) == expected(rows, query), query


async def test_a_page_ends_early_when_its_payloads_are_large(store, monkeypatch):
    monkeypatch.setattr("xmlpipeline.journal.reads.PAGE_BYTES", 5)
    async with open_journal(store) as journal:
        await random_history(journal, random.Random(7))
        page = await journal.messages(Query())
        assert (len(page.items), page.total) == (3, 72)


async def test_records_keep_the_order_of_their_first_writing(store):
    async with open_journal(store) as journal:
        first = [Record("k", name, {"v": "\0'"}, parent="p") for name in "zyxw"]
        await commit(journal, lambda batch: batch.apply(Effects(first)))
        second = Effects(
            [Record("k", "z", {"v": 2}, parent="p", status="s"), Record("k", "v", {})], [("k", "x")]
        )
        await commit(journal, lambda batch: batch.apply(second))
        assert [r.id for r in await journal.records("k")] == list("zywv")
        assert [r.id for r in await journal.records("k", parent="p", newest_first=True)] == list("wyz")
        assert [r.data for r in await journal.records("k", statuses=["s"])] == [{"v": 2}]
        assert (await journal.record("k", "y")).data == {"v": "\0'"}
