"""SQLite's files are deleted, moved or replaced, its disk fills up, or its writer hangs."""

import os
import shutil
import sqlite3
import threading
from contextlib import closing

import pytest
import trio

from tests.server.test_metrics import scrape
from tests.support.kernel import agent, echo, ended, hang, in_state, running, said, start, until
from tests.support.server import serving
from xmlpipeline.errors import Unavailable
from xmlpipeline.journal import JournalError, sqlite
from xmlpipeline.pump import health

pytestmark = pytest.mark.usefixtures("frequent_checks")


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite, "FULL_CHECK_INTERVAL", 0)
    return tmp_path / "home" / "j.db"


def stored(path):
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return {thread_id for (thread_id,) in db.execute("SELECT id FROM threads")}


def after_a_crash(path, tmp_path):
    """The threads that another process would find if this one died now."""
    return stored(shutil.copytree(path.parent, tmp_path / "copy") / path.name)


async def recovered(organism):
    await until(lambda: organism.pump.health.failures and not organism.pump.trouble)


@pytest.mark.parametrize("what", ["j.db", "j.db-wal", "j.db-shm", "j.db-lock", "the folder"])
async def test_nothing_is_acknowledged_into_a_deleted_file_and_it_is_put_back_whole(
    what, path, tmp_path, caplog
):
    async with running(str(path), agent("echo", echo)) as organism:
        before = (await ended(organism, await start(organism, "echo"))).id
        shutil.rmtree(path.parent) if what == "the folder" else path.with_name(what).unlink()
        with pytest.raises(Unavailable, match="was deleted or moved"):
            await start(organism, "echo")
        await recovered(organism)
        after = (await ended(organism, await start(organism, "echo"))).id
        assert {before, after} <= after_a_crash(path, tmp_path)
        assert path.stat().st_mode & 0o077 == 0
        with pytest.raises(JournalError, match="in use by another process"):
            sqlite.FileDriver(path)
    assert "was deleted or moved" in caplog.text


async def test_a_stop_puts_a_deleted_journal_back_too(path):
    async with running(str(path), agent("echo", echo)) as organism:
        thread_id = await start(organism, "echo")
        shutil.rmtree(path.parent)
    assert stored(path) == {thread_id}


async def test_health_says_unprompted_that_it_was_moved_and_no_second_journal_is_made(path, tmp_path):
    async with running(str(path), agent("echo", echo)) as organism, serving(organism) as server:
        path.parent.rename(tmp_path / "away")
        message = await server.health_is(503)
        assert "deleted or moved" in message
        assert "j.db" not in message
        await until(lambda: "Put it back" in organism.pump.trouble)
        (tmp_path / "away").rename(path.parent)
        await server.health_is(200)
        assert (await scrape(server))["journal_failures_total",] == 1


async def test_a_file_that_is_put_in_its_place_is_neither_used_nor_spoiled(path, tmp_path):
    async with running(str(tmp_path / "other.db"), agent("echo", echo)) as other:
        theirs = await start(other, "echo")
    async with running(str(path), agent("echo", echo)) as organism:
        await start(organism, "echo")
        (tmp_path / "other.db").rename(path)
        await until(lambda: "replaced by another file. Put it back" in (organism.pump.trouble or ""))
    assert stored(path) == {theirs}


async def test_a_file_that_is_cut_short_is_a_failure_and_one_that_is_vacuumed_goes_on(path):
    async with running(str(path), agent("echo", echo)) as organism:
        with closing(sqlite3.connect(path, isolation_level=None, timeout=30)) as db:
            grow = "CREATE TABLE filler AS SELECT zeroblob(1000000)"
            db.executescript(f"{grow}; DROP TABLE filler; PRAGMA wal_checkpoint(TRUNCATE)")
            await ended(organism, await start(organism, "echo"))
            db.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")
        await recovered(organism)
        await ended(organism, await start(organism, "echo"))
        os.truncate(path, 8192)
        with pytest.raises(Unavailable):
            await start(organism, "echo")


async def test_a_writer_that_hangs_is_reported_then_given_up_and_work_goes_on_when_it_ends(path, monkeypatch):
    monkeypatch.setattr(health, "STALL_TIMEOUT", 0.3)
    async with running(str(path), agent("echo", echo)) as organism, serving(organism) as server:
        monkeypatch.setattr(sqlite, "WRITE_TIMEOUT", 1.5)
        disk = threading.Event()
        try:
            organism.pump._engine.committer.batch.jobs.append(lambda db: disk.wait(60))
            with pytest.raises(Unavailable, match=r"did not answer within 1\.5s"):
                await start(organism, "echo")
            assert "did not answer" in await server.health_is(503)
        finally:
            disk.set()
        await server.health_is(200)
        assert await said(organism, (await ended(organism, await start(organism, "echo", "x"))).id) == ["x"]


async def test_a_stall_refuses_injects_and_cancels_no_step(path, monkeypatch):
    monkeypatch.setattr(health, "STALL_TIMEOUT", 0.3)
    async with running(str(path), agent("hang", hang)) as organism, serving(organism) as server:
        engine, disk = organism.pump._engine, threading.Event()
        try:
            engine.committer.batch.jobs.append(lambda db: disk.wait(60))
            assert "has not answered for 0.3s" in await server.health_is(503)
            with pytest.raises(Unavailable, match="has not answered"):
                await start(organism, "hang")
        finally:
            disk.set()
        await server.health_is(200)
        assert organism.pump._engine is engine


async def test_a_journal_that_cannot_be_read_is_unhealthy_and_the_node_s_metrics_say_so(path, monkeypatch):
    def fail(*_):
        raise JournalError("the journal failed: disk I/O error")

    async with running(str(path), agent("echo", echo)) as organism, serving(organism) as server:
        with monkeypatch.context() as patch:
            patch.setattr(sqlite.FileDriver, "_read", fail)
            assert "disk I/O error" in await server.health_is(503)
            values = await scrape(server)
            assert (values["healthy",], ("messages",) in values) == (0, False)
        await server.health_is(200)


async def leave_room(organism, size):
    """Have SQLite find the disk full once the journal has grown by so many bytes."""

    def cap(db):
        [(pages,)] = db.execute("PRAGMA page_count")
        db.execute(f"PRAGMA max_page_count = {pages + size // 4096}").fetchall()

    await organism.journal.write_directly(cap)


async def test_an_inject_that_the_disk_has_no_room_for_is_refused_and_that_is_all(path, monkeypatch):
    async with running(str(path), agent("echo", echo), agent("hang", hang)) as organism:
        await start(organism, "hang")
        await in_state(organism, "hang", "processing")
        monkeypatch.setattr(
            shutil, "disk_usage", lambda _, usage=shutil.disk_usage: usage(_)._replace(free=0)
        )
        with pytest.raises(Unavailable, match="disk is too full"):
            await start(organism, "echo", "x" * 1_000_000)
        await ended(organism, await start(organism, "echo"))
        assert organism.pump.health.failures == 0


async def test_an_inject_whose_commit_finds_the_disk_full_does_not_keep_it_down(path):
    async with running(str(path), agent("echo", echo)) as organism:
        await leave_room(organism, 500_000)
        with pytest.raises(Unavailable, match="disk is full"):
            await start(organism, "echo", "x" * 1_000_000)
        await recovered(organism)
        await ended(organism, await start(organism, "echo"))


async def test_a_step_whose_answer_does_not_fit_runs_again_only_once_retention_has_made_room(
    path, monkeypatch
):
    attempts = []

    async def large(payload, ctx):
        attempts.append(ctx.attempt)
        return {"text": "x" * 100_000}

    agents = agent("echo", echo), agent("large", large)
    async with running(str(path), *agents, retention={"finished_threads": "1h"}) as organism:
        await ended(organism, await start(organism, "echo", "x" * 200_000))
        await leave_room(organism, 50_000)
        thread_id = await start(organism, "large")
        await until(lambda: organism.pump.trouble)
        await trio.sleep(5 * health.PROBE_INTERVAL)
        assert attempts == [1]
        monkeypatch.setattr(organism.journal, "now", lambda now=organism.journal.now: now() + 7200 * 10**6)
        assert (await ended(organism, thread_id)).status == "completed"
        assert attempts == [1, 2]
