"""The SQL of dead letters: which are handled, because their asker went on, and how many are not."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from xmlpipeline.journal import memos
from xmlpipeline.journal.driver import Connection, among, change_among, number, one

# SQLite uses a partial index only where it sees that index's own condition. The first is of the index by
# thread, and the second of the one by status, along which the dead letters of all threads are read.
_FAILED = "d.status = 'failed'"
_ALL_FAILED = f"deliveries d WHERE {_FAILED} AND d.status <> 'queued'"

_OF_THREAD = f"""SELECT m.seq, m.id, m.ask_step, m.ask_key FROM deliveries d CROSS JOIN messages m
WHERE m.seq = d.seq AND d.thread_id = ? AND {_FAILED} ORDER BY m.seq"""


class _Letter(NamedTuple):
    seq: int
    id: str
    ask_step: str
    ask_key: str


def unhandled_counts(db: Connection, thread_ids: Sequence[str]) -> dict[str, int]:
    """How many dead letters that are not handled each thread has. One with none is left out."""
    sql = f"""SELECT d.thread_id, COUNT(*) FROM deliveries d
        WHERE d.thread_id IN {{keys}} AND {_FAILED} AND d.handled = 0 GROUP BY d.thread_id"""
    return {row[0]: row[1] for row in among(db, sql, thread_ids)}


def total(db: Connection, *, handled: bool) -> int:
    """How many dead letters all threads have that are handled, or that are not."""
    return number(db, f"SELECT COUNT(*) FROM {_ALL_FAILED} AND d.handled = ?", [int(handled)])


def set_handled(db: Connection, thread_id: str, asks: Mapping[tuple[str, str], bool]) -> None:
    """Mark the dead letters of these asks, given by step and memo key, and those that made them fail."""
    letters = _letters(db, thread_id)
    for handled in (True, False):
        named = [each for each in letters if asks.get((each.ask_step, each.ask_key)) is handled]
        _mark(db, _with_causes(db, thread_id, letters, named), handled)


def _letters(db: Connection, thread_id: str) -> list[_Letter]:
    return [_Letter(*row) for row in db.execute(_OF_THREAD, [thread_id])]


def _with_causes(
    db: Connection, thread_id: str, letters: Iterable[_Letter], named: Iterable[_Letter]
) -> list[_Letter]:
    asked_by = defaultdict(list)
    for letter in letters:
        asked_by[letter.ask_step].append(letter)
    found = list(named)
    for letter in found:
        found += [each for each in asked_by.pop(letter.id, ()) if not _asker_went_on(db, thread_id, each)]
    return found


def _asker_went_on(db: Connection, thread_id: str, letter: _Letter) -> bool:
    sql = "SELECT value FROM memos WHERE thread_id = ? AND step_id = ? AND key = ?"
    row = one(db, sql, [thread_id, letter.ask_step, letter.ask_key])
    return row is None or memos.decode(letter.ask_key, row[0]).handled


def _mark(db: Connection, letters: Iterable[_Letter], handled: bool) -> None:
    sql = f"UPDATE deliveries SET handled = {int(handled)} WHERE seq IN {{keys}}"
    change_among(db, sql, [letter.seq for letter in letters])
