"""Journals of format 1 on either database, and a process that is killed while it migrates one."""

import itertools
import os
import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import attrs
import psycopg
import trio

from tests.support.postgres import run_sql
from xmlpipeline.journal import migrations, open_journal, sqlite
from xmlpipeline.journal.postgres import driver

FORMATS = Path(__file__).with_name("formats")

_MICROS = """CREATE FUNCTION micros() RETURNS BIGINT LANGUAGE SQL
AS 'SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::BIGINT'"""
_LEASES = """INSERT INTO leases (thread_id, seq, pinned_to, state)
SELECT id, seq, pinned_to, 'died' FROM threads WHERE status = 'active'"""


def is_postgres(store):
    return store.startswith("postgresql:")


def load(name, store):
    """Put a stored journal into the store, still in format 1, as if its process had been killed there."""
    source = FORMATS / name / "journal.db"
    if not is_postgres(store):
        shutil.copy(source, store)
        select(store, "PRAGMA journal_mode = WAL")
        return
    [tables] = migrations.STEPS[0]
    with closing(sqlite3.connect(source)) as old, psycopg.connect(store) as new:
        new.execute(_MICROS)
        new.execute(tables.format(**attrs.asdict(driver.DIALECT)))
        new.execute("DELETE FROM head")
        for (table,) in old.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
            with new.cursor().copy(f"COPY {table} FROM STDIN") as copy:
                for row in old.execute(f"SELECT * FROM {table}"):
                    copy.write_row(row)
        new.execute(_LEASES)


def select(store, sql):
    if is_postgres(store):
        return run_sql(store, sql)
    with closing(sqlite3.connect(store, isolation_level=None)) as db:
        return db.execute(sql).fetchall()


def contents(store):
    """Every table's rows, and the names of the indexes."""
    if is_postgres(store):
        sql = (
            "SELECT relname, relkind = 'r' FROM pg_class WHERE relnamespace = current_schema()::regnamespace"
        )
        opened = psycopg.connect(store, autocommit=True)
    else:
        sql, opened = "SELECT name, type = 'table' FROM sqlite_master", sqlite3.connect(store)
    with closing(opened) as db:
        return {
            name: sorted(db.execute(f"SELECT * FROM {name}"), key=repr) if is_table else "an index"
            for name, is_table in db.execute(sql).fetchall()
        }


def die_while_migrating(store, statements):
    """Open the journal, and SIGKILL this process after so many statements of the migration.

    If there are fewer, it dies just after the commit, with the journal open.
    """
    numbers = itertools.count(1)

    def migrate(db, dialect, version):
        if not is_postgres(store):
            db.execute("PRAGMA cache_size = 0")  # So that uncommitted pages are written to the log.

        class Dying:
            def execute(self, sql, parameters=()):
                rows = list(db.execute(sql, parameters))
                if next(numbers) == statements:
                    db.execute("SELECT 1")  # PostgreSQL's driver keeps statements back until a query.
                    os.kill(os.getpid(), signal.SIGKILL)
                return rows

        migrations.migrate(Dying(), dialect, version)

    async def main():
        async with open_journal(store):
            os.kill(os.getpid(), signal.SIGKILL)

    sqlite.migrate = driver.migrate = migrate
    trio.run(main)
