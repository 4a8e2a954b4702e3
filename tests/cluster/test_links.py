"""Connections to PostgreSQL that go silent, are slow, are pooled, or may not write."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
import trio
from psycopg.conninfo import conninfo_to_dict

from tests.cluster.rig import acquainted, node, refusal, said, start, start_on
from tests.support.postgres import run_sql
from tests.support.proxy import PostgresProxy
from tests.support.server import eventually
from xmlpipeline.journal import JournalError, open_journal, reads
from xmlpipeline.journal.postgres import driver, session
from xmlpipeline.pump.cluster import pacing

PGBOUNCER = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")


@pytest.fixture
def link(store):
    with PostgresProxy(store) as proxy:
        yield proxy


@pytest.fixture
def impatient(monkeypatch, frequent_checks):
    monkeypatch.setattr(session, "CANCEL_DELAY", 0.1)
    monkeypatch.setattr(session, "SILENCE_TIMEOUT", 0.6)
    monkeypatch.setattr(driver, "SILENCE_TIMEOUT", 1.0)
    monkeypatch.setattr(driver, "QUIET_TIMEOUT", 0.2)


async def sql(store, text):
    return await trio.to_thread.run_sync(run_sql, store, text)


@pytest.mark.parametrize("sent", [b"UPDATE head", b"LISTEN"], ids=["writer", "listener"])
async def test_a_silent_connection_is_reported_and_replaced(sent, impatient, link, world, caplog):
    async with node(link.store, "a", world.config("a")) as a:
        thread_id = await start(a, "waiter")
        assert link.silence(sent) == 1
        await eventually(lambda: "went silent" in caplog.text)
        await a.health_is(200)
        await a.post(f"/threads/{thread_id}/signals/go", {"value": "went"})
        assert await said(a, thread_id) == ["went on a"]


async def test_a_read_on_a_silent_connection_is_repeated_and_leaves_no_backend(impatient, link, store):
    async with open_journal(link.store) as journal:
        [(backend,)] = await journal.read(lambda db: db.execute("SELECT pg_backend_pid()"))
        link.silence()
        assert await journal.read(reads.head) == 0

        async def gone():
            return not await sql(store, f"SELECT 1 FROM pg_stat_activity WHERE pid = {backend}")

        await eventually(gone)


async def test_a_slow_statement_is_not_taken_for_silence_but_has_a_deadline(impatient, store, monkeypatch):
    async with open_journal(store) as journal:
        await journal.write_directly(lambda db: db.execute("SELECT pg_sleep(1)"))
        monkeypatch.setattr(session.Session, "timeout", 0.1)
        await journal.shared.repair()
        with pytest.raises(JournalError, match="no answer to a statement"):
            await journal.write_directly(lambda db: db.execute("SELECT pg_sleep(3)"))


async def test_a_database_that_turns_read_only_is_reported_until_it_takes_writes(impatient, store, world):
    async with node(store, "a", world.config("a")) as a:
        setting = "default_transaction_read_only"
        try:
            await sql(store, f"ALTER SYSTEM SET {setting} = on")
            await sql(store, "SELECT pg_reload_conf()")
            assert "read-only" in await a.health_is(503)
            assert (await refusal(a, "/inject", {"to": "where", "payload": {}}))[0] == 503
            assert (await a.get("/threads"))["total"] == 0
        finally:
            await sql(store, f"ALTER SYSTEM RESET {setting}")
            await sql(store, "SELECT pg_reload_conf()")
        await a.health_is(200)


async def test_a_table_that_cannot_be_written_is_one_outage_though_no_request_comes(impatient, store, world):
    async with node(store, "a", world.config("a")) as a:
        await sql(store, "ALTER TABLE participants RENAME TO away")
        await a.health_is(503)
        await trio.sleep(0.5)
        await sql(store, "ALTER TABLE away RENAME TO participants")
        await a.health_is(200)
        assert a.organism.pump.health.failures == 1


async def test_a_node_with_a_slow_link_gives_way_and_is_passed_no_work(
    link, store, world, monkeypatch, caplog
):
    monkeypatch.setattr(pacing, "FAST_ROUND_TRIP", 0.04)
    monkeypatch.setattr(pacing, "SLOW_ROUND_TRIP", 0.05)
    async with (
        node(link.store, "far", world.config("far")) as far,
        node(store, "near", world.config("near")) as near,
    ):
        await acquainted(far, near)
        link.round_trip = 0.06

        async def gives_way():
            await start(near, "where")
            await start(far, "where")
            return "link to PostgreSQL is slow" in caplog.text

        await eventually(gives_way)
        await eventually(lambda: near.organism.pump._engine.remotes.named("far").link == "slow")
        world.gates["x"].set()
        batch = await near.post("/inject/batch", {"messages": [{"to": "gate", "payload": {"text": "x"}}] * 8})
        assert [await said(near, m["thread_id"]) for m in batch["messages"]] == [["x on near"]] * 8
        assert await said(near, await start_on(near, "far", "where")) == [" 1 on far"]
        link.round_trip = 0
        await eventually(lambda: "no longer slow" in caplog.text)


@contextmanager
def pgbouncer(store, mode):
    """The URL of the store through a PgBouncer, which listens on a socket in a temporary folder."""
    options, user = conninfo_to_dict(store), "nobody" if os.geteuid() == 0 else None
    schema = options["options"].partition("=")[2]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)
        Path(folder, "pooler.ini").write_text(
            f"[databases]\npostgres = host={options['host']} port={options.get('port', 5432)} user=postgres "
            f"connect_query='SET search_path = {schema}'\n"
            f"[pgbouncer]\nunix_socket_dir = {folder}\nauth_type = any\npool_mode = {mode}\n"
            f"server_reset_query = DISCARD TEMP\n"
        )
        with subprocess.Popen([PGBOUNCER, "-q", f"{folder}/pooler.ini"], user=user) as process:
            try:
                yield f"postgresql://postgres@/postgres?host={folder}&port=6432", f"{folder}/.s.PGSQL.6432"
            finally:
                process.kill()


def listens(path):
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(path) == 0


@pytest.mark.skipif(not PGBOUNCER, reason="PgBouncer is not installed")
@pytest.mark.parametrize("mode", ["session", "transaction", "statement"])
async def test_a_pooler_works_in_session_mode_and_is_otherwise_refused_by_name(mode, impatient, store, world):
    with pgbouncer(store, mode) as (pooled, path):
        await eventually(lambda: listens(path))
        if mode != "session":
            with pytest.raises(JournalError, match=f"{mode} (pooling )?mode"):
                async with node(pooled, "a", world.config("a")):
                    pass
            return
        async with node(pooled, "a", world.config("a")) as a, node(store, "b", world.config("b")) as b:
            await acquainted(a, b)
            assert await said(a, await start_on(a, "b", "where")) == [" 1 on b"]
