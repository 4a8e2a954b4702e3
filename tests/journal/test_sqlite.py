import sqlite3
from contextlib import closing

import pytest

from xmlpipeline.journal import JournalError, open_journal


async def refusal(path):
    with pytest.raises(JournalError) as caught:
        async with open_journal(str(path)):
            pass
    return caught.value.message


def run(path, sql):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(sql).fetchall()


async def test_commits_are_synced_to_a_write_ahead_log_that_only_its_owner_can_read(tmp_path):
    async with open_journal(str(tmp_path / "new" / "j.db")) as journal:
        sql = "SELECT * FROM pragma_synchronous, pragma_journal_mode"
        assert await journal._driver.write(lambda db: db.execute(sql).fetchall()) == [(2, "wal")]
        assert (tmp_path / "new" / "j.db").stat().st_mode & 0o077 == 0


async def test_a_file_that_is_in_use_is_refused_by_any_name(tmp_path):
    async with open_journal(str(tmp_path / "j.db")):
        (tmp_path / "link.db").symlink_to(tmp_path / "j.db")
        assert "in use by another process" in await refusal(tmp_path / "link.db")
    async with open_journal(str(tmp_path / "link.db")):
        pass


async def test_a_newer_format_is_refused_untouched(tmp_path):
    path = tmp_path / "j.db"
    async with open_journal(str(path)):
        pass
    run(path, "UPDATE journal_format SET version = 99")
    before = path.read_bytes()
    assert "format 99" in await refusal(path)
    assert path.read_bytes() == before


async def test_what_is_not_a_journal_is_refused_untouched(tmp_path):
    run(tmp_path / "other.db", "CREATE TABLE mine (x)")
    (tmp_path / "notes.txt").write_text("not a database " * 20)
    for name, reason in [("other.db", "some other program"), ("notes.txt", "not a database")]:
        before = (tmp_path / name).read_bytes()
        assert reason in await refusal(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
