"""What goes wrong. A fault is a function that blocks while it lasts, and leaves every server running."""

import os
import random
import shutil
import signal
import sqlite3
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path

import attrs
import psycopg

from benchmarks.crash.client import TIMEOUT
from benchmarks.server import Server
from tests.support.postgres import Postgres, run_sql
from tests.support.proxy import Proxy

LEASE = 2.0
"""As in organisms/crash.yaml."""


@attrs.frozen
class Target:
    """One server, and what it depends on."""

    server: Server
    link: Proxy
    """Between a node and PostgreSQL. With SQLite, which has no link, between the clients and the server."""
    store: str
    postgres: Postgres | None = None
    disk: Path | None = None
    """A folder on the small file system that holds the database."""


Fault = Callable[[Target, random.Random], None]


def kill(target: Target, rng: random.Random) -> None:
    target.server.kill()
    if rng.random() < 0.2:  # And once more, while it is starting or recovering.
        target.server.spawn()
        time.sleep(rng.uniform(0.3, 1.0))
        target.server.kill()
    target.server.start()


def kill_for_long(target: Target, rng: random.Random) -> None:
    target.server.kill()
    _outlast_lease(rng)
    target.server.start()


def freeze(target: Target, rng: random.Random) -> None:
    target.server.process.send_signal(signal.SIGSTOP)
    _outlast_lease(rng)
    target.server.process.send_signal(signal.SIGCONT)


def stop(target: Target, rng: random.Random) -> None:
    target.server.process.terminate()
    target.server.process.wait(TIMEOUT)
    target.server.start()


def restart_postgres(target: Target, rng: random.Random) -> None:
    assert target.postgres is not None
    target.postgres.stop()
    time.sleep(rng.uniform(0, LEASE))
    target.postgres.start()


def silence_some(target: Target, rng: random.Random) -> None:
    """Some connections never carry anything again, and nobody closes them."""
    for flow in target.link.flows.copy():
        flow.silent |= rng.random() < 0.4
    time.sleep(rng.uniform(0, 4 * LEASE))


def silence_all(target: Target, rng: random.Random) -> None:
    """So it is with all of them, and for a while with new ones too."""
    target.link.silent = True
    target.link.silence()
    _outlast_lease(rng)
    target.link.silent = False


def slow_link(target: Target, rng: random.Random) -> None:
    target.link.round_trip = rng.choice([0.05, 0.15, 0.3, 1.0])
    time.sleep(rng.uniform(1, 3) * LEASE)
    target.link.round_trip = 0


def fill_disk(target: Target, rng: random.Random) -> None:
    assert target.disk is not None
    filler, until = target.disk / "filler", time.monotonic() + rng.uniform(1, 2) * LEASE
    try:
        with filler.open("wb", buffering=0) as file:
            while time.monotonic() < until:  # Again and again, since the database gives some room back.
                with suppress(OSError):
                    size = os.fstat(file.fileno()).st_size + shutil.disk_usage(filler).free
                    os.posix_fallocate(file.fileno(), 0, size)
                time.sleep(rng.uniform(0, 0.5))
    finally:
        filler.unlink()
    if target.postgres is not None:
        _revive(target.postgres, target.store)


def lock_journal(target: Target, rng: random.Random) -> None:
    """Another program holds SQLite's lock, for less or more than the server waits for it."""
    with closing(sqlite3.connect(f"file:{target.store}?mode=rw", timeout=TIMEOUT, uri=True)) as db:
        db.execute("BEGIN IMMEDIATE")
        time.sleep(rng.uniform(1, 7))


def delete_file(target: Target, rng: random.Random) -> None:
    """It lasts until the server has put the file back. A kill before that would be a second fault."""
    path = Path(target.store + rng.choice(["", "-wal"]))
    path.unlink()
    deadline = time.monotonic() + TIMEOUT
    while not path.exists():
        assert time.monotonic() < deadline, f"{path} was not put back"
        time.sleep(0.05)


_ON_BOTH = silence_some, slow_link, silence_all, fill_disk, stop
ON_SQLITE: Sequence[Fault] = (kill, freeze, lock_journal, delete_file, *_ON_BOTH)
ON_POSTGRES: Sequence[Fault] = (kill, freeze, restart_postgres, kill_for_long, *_ON_BOTH)


def _outlast_lease(rng: random.Random) -> None:
    time.sleep(rng.uniform(1.2, 1.6) * LEASE)


def _revive(postgres: Postgres, store: str) -> None:
    """PostgreSQL exits if it has no room for its log. Do as its supervisor would."""
    deadline = time.monotonic() + TIMEOUT
    while time.monotonic() < deadline:
        with suppress(psycopg.OperationalError):
            run_sql(store, "CHECKPOINT")
            return
        with suppress(AssertionError):  # It may be running still, and recovering.
            postgres.start()
        time.sleep(0.2)
    raise RuntimeError("PostgreSQL has not come back")
