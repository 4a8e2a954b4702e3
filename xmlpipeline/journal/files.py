"""Whether the files that SQLite has open are still the ones at the journal's path.

A file that has been deleted or moved takes writes as before, and they are lost when the process ends.
"""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from xmlpipeline.journal.driver import JournalError

DATABASE, LOG, INDEX, LOCK = "", "-wal", "-shm", "-lock"
"""What each file has after the journal's name."""
ALL = DATABASE, LOG, INDEX, LOCK


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


class OpenFiles:
    """The files as they were when the journal was opened. Close it only after the connections."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._names = {suffix: str(beside(path, suffix)) for suffix in ALL}
        self._opened = {suffix: os.stat(name) for suffix, name in self._names.items()}
        self._size = self._opened[DATABASE].st_size
        self.closed = False
        self.shrunk = False
        """Whether the database has been seen to get smaller, which only a scrub should do."""
        # Closing any other kind of descriptor would drop the process's locks on the file.
        self._descriptor = os.open(path, getattr(os, "O_PATH", os.O_RDONLY))

    def close(self) -> None:
        self.closed = True
        os.close(self._descriptor)

    def accept(self, suffix: str) -> None:
        """Take the file that is there now for the open one."""
        self._opened[suffix] = os.stat(self._names[suffix])

    def accept_size(self) -> None:
        """Take the database's size for the right one, after a scrub."""
        self._size = os.stat(self._names[DATABASE]).st_size

    @property
    def deleted(self) -> bool:
        """Whether the database has no name left, so that it ends with this process."""
        return os.fstat(self._descriptor).st_nlink == 0

    def change(self, suffix: str) -> str | None:
        """What has happened to one of the files, if anything has."""
        try:
            found = os.stat(self._names[suffix])
        except FileNotFoundError:
            return "deleted or moved"
        except OSError as error:
            return f"out of reach ({error.strerror})"
        if not os.path.samestat(found, self._opened[suffix]):
            return "replaced by another file"
        if suffix == DATABASE:
            self.shrunk, self._size = self.shrunk or found.st_size < self._size, found.st_size
            return "cut short" if self.shrunk else None
        return None

    def require(self, *suffixes: str) -> None:
        for suffix in suffixes:
            if change := self.change(suffix):
                raise JournalError(f"the journal failed: '{self._names[suffix]}' was {change}")

    def free_bytes(self) -> int:
        """The room on the disk, with that which the log has taken and uses again."""
        return shutil.disk_usage(self._path.parent).free + os.stat(self._names[LOG]).st_size

    def write_back(self, db: sqlite3.Connection) -> None:
        """Put a deleted database at its path again, from a connection that still has it open."""
        copy = beside(self._path, "-restoring")
        copy.unlink(missing_ok=True)
        try:
            copy.touch(mode=0o600)
            with closing(sqlite3.connect(copy)) as target:
                target.execute("PRAGMA journal_mode = OFF")
                db.backup(target)
            # SQLite would apply the old file's log to the copy.
            for suffix in (LOG, INDEX):
                beside(self._path, suffix).unlink(missing_ok=True)
            copy.rename(self._path)
        finally:
            copy.unlink(missing_ok=True)
