"""The SQL that finds the messages and the values from which the secrets of a thread are learnt."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from xmlpipeline.journal import memos, reads, recordings
from xmlpipeline.journal.driver import Connection, among, stream
from xmlpipeline.journal.memos import Memo, Raised, Returned, Value
from xmlpipeline.journal.rows import Message


def messages_by_thread(db: Connection, thread_ids: Sequence[str]) -> dict[str, list[Message]]:
    """For each of these threads that still exists, its messages that have a secret field."""
    found: dict[str, list[Message]] = {
        id_: [] for (id_,) in among(db, "SELECT id FROM threads WHERE id IN {keys}", list(set(thread_ids)))
    }
    sql = f"""{reads.message_columns(xml=True)} FROM {reads.WITH_PROGRESS}
        WHERE m.thread_id IN {{keys}} AND m.shown_xml <> ''"""
    for message in map(reads.to_message, among(db, sql, list(found))):
        found[message.thread_id].append(message)
    return found


def stored_values(db: Connection, thread_id: str, room: int) -> tuple[list[str], int]:
    """A thread's states, signals and results of `once` as JSON, and how much of `room` they have left.

    That is negative if they did not all fit. The oldest are then left out.
    """
    values: list[str] = []
    sources: tuple[tuple[str, Callable[..., Iterable[str]]], ...] = (
        ("SELECT value FROM states WHERE thread_id = ?", lambda text: [text]),
        ("SELECT value, key FROM memos WHERE thread_id = ?", _in_memo),
        ("SELECT value FROM recordings WHERE thread_id = ? ORDER BY at DESC", _in_recording),
    )
    for sql, read in sources:
        for row in stream(db, sql, [thread_id]):
            if (room := room - len(row[0])) < 0:
                return values, room
            values += read(*row)
    return values, room


def results_in(step_memos: Mapping[str, Memo]) -> Iterator[str]:
    """The signals, and the results and exceptions of `once`, as JSON."""
    states = (memo.state for memo in recordings.calls_among(step_memos).values())
    return (state.text for state in states if isinstance(state, Returned | Raised | Value))


def _in_memo(text: str, key: str) -> Iterator[str]:
    return results_in({key: memos.decode(key, text)})


def _in_recording(text: str) -> Iterator[str]:
    return results_in(recordings.decode(text).memos)
