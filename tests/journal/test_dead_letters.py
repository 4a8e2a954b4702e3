from contextlib import closing
from sqlite3 import connect

from tests.journal.test_lists import commit
from xmlpipeline.journal import Event, Message, Progress, Thread, new_id, open_journal
from xmlpipeline.journal.dead_letters import unhandled_counts


async def add_failed_threads(store, count):
    threads = [Thread(new_id(), "error", participants=["console"]) for _ in range(count)]

    def fill(batch):
        for thread in threads:
            batch.threads[thread] = Event("thread_created", thread.id, (), {})
            letter = Message(new_id(), thread.id, None, "a", "b", "T", "{}", "<T/>", None, Progress("failed"))
            batch.events += [batch.threads[thread], letter]

    async with open_journal(store) as journal:
        await commit(journal, fill)
    return [thread.id for thread in threads]


def instructions_to_count(store, ids):
    ticks = []
    with closing(connect(store)) as db:
        unhandled_counts(db, ids)  # The first statement also reads the schema.
        db.set_progress_handler(lambda: ticks.append(1), 1)
        assert unhandled_counts(db, ids) == dict.fromkeys(ids, 1)
    return len(ticks)


async def test_counting_the_letters_of_some_threads_does_not_read_those_of_others(sqlite_store):
    ids = await add_failed_threads(sqlite_store, 50)
    before = [instructions_to_count(sqlite_store, some) for some in (ids[:1], ids)]
    await add_failed_threads(sqlite_store, 1000)
    after = [instructions_to_count(sqlite_store, some) for some in (ids[:1], ids)]
    assert all(late < 1.5 * early for early, late in zip(before, after, strict=True)), (before, after)
