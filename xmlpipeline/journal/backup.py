"""Copies a SQLite journal while it is in use."""

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from xmlpipeline.errors import Conflict, NotFound
from xmlpipeline.journal.driver import JournalError, number


def back_up(source: Path, target: Path) -> int:
    """Write one snapshot of the journal to a new file, whole or not at all. Returns its number of threads.

    It blocks, but holds up no writer. The copy is checked, and is on disk before it gets its name.
    """
    if not os.path.isfile(source):
        raise NotFound(f"there is no journal at {source}")
    # SQLite would apply a log that another database has left there to this one.
    for taken in (target, Path(f"{target}-wal")):
        if os.path.lexists(taken):
            raise Conflict(f"{taken} exists already; name a new file")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f".{target.name}.", dir=target.parent) as folder:
            (partial := Path(folder, target.name)).touch(mode=0o600)
            threads = _copy(source, partial)
            _sync(partial)
            partial.rename(target)
        if os.name == "posix":
            _sync(target.parent)
    except (sqlite3.Error, OSError) as error:
        raise JournalError(f"cannot back up {source} to {target}: {error}") from None
    return threads


def _copy(source: Path, target: Path) -> int:
    with (
        closing(sqlite3.connect(f"{source.resolve().as_uri()}?mode=ro", uri=True)) as original,
        closing(sqlite3.connect(target)) as copy,
    ):
        if not number(original, "SELECT 1 FROM sqlite_master WHERE name = 'journal_format'"):
            raise sqlite3.DatabaseError("it is not a journal")
        original.backup(copy)  # In one step, since each commit would make a copy in several begin again.
        copy.execute("PRAGMA journal_mode = DELETE").fetchall()  # So that it is one file.
        [(verdict,)] = copy.execute("PRAGMA integrity_check(1)")
        if verdict != "ok":
            raise sqlite3.DatabaseError(f"it is damaged: {verdict}")
        return number(copy, "SELECT COUNT(*) FROM threads")


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
