"""New nodes on a PostgreSQL journal of format 1."""

import psycopg
import pytest
import trio

from tests.journal import format_1
from tests.support.postgres import run_sql
from tests.support.server import eventually
from xmlpipeline.journal import JournalError, open_journal
from xmlpipeline.journal.migrations import FORMAT
from xmlpipeline.journal.postgres import driver

WAITING = (
    "SELECT 1 FROM pg_stat_activity WHERE application_name LIKE 'xmlpipeline %' AND wait_event_type = 'Lock'"
)


@pytest.fixture
def store(postgres_store):
    format_1.load("1-dead-letters", postgres_store)
    return postgres_store


async def start(store):
    async with open_journal(store):
        pass


async def test_nodes_that_start_at_once_migrate_once_and_after_the_commit_that_is_under_way(store):
    with psycopg.connect(store) as old_node:
        old_node.execute("UPDATE head SET seq = seq")
        async with trio.open_nursery() as nursery:
            for _ in range(4):
                nursery.start_soon(start, store)
            await eventually(lambda: len(run_sql(store, WAITING)) == 4)
            old_node.execute("UPDATE deliveries SET status = 'failed' WHERE status = 'queued'")
            old_node.commit()
    assert run_sql(store, "SELECT version FROM journal_format") == [(FORMAT,)]
    assert run_sql(store, "SELECT DISTINCT status, thread_id IS NULL FROM deliveries") == [("failed", False)]


async def test_a_migration_gives_way_to_a_backup_and_says_so(store, monkeypatch):
    monkeypatch.setattr(driver, "MIGRATION_LOCK_TIMEOUT", 0.05)
    before = format_1.contents(store)
    with psycopg.connect(store) as backup:
        backup.execute("LOCK TABLE deliveries IN ACCESS SHARE MODE")  # As pg_dump does.
        with pytest.raises(JournalError, match="such as a running pg_dump"):
            await start(store)
        assert format_1.contents(store) == before
        monkeypatch.undo()
    await start(store)
    assert run_sql(store, "SELECT version FROM journal_format") == [(FORMAT,)]
