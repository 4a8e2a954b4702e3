"""The SQL that finds the messages from which a thread's secrets are learnt, in order to mask them."""

from collections.abc import Sequence

from xmlpipeline.journal import reads
from xmlpipeline.journal.driver import Connection, among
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
