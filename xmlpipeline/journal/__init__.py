"""The database. What is not in it did not happen."""

from xmlpipeline.journal.batch import Batch
from xmlpipeline.journal.committer import Committer
from xmlpipeline.journal.driver import JournalError
from xmlpipeline.journal.journal import Journal, open_journal
from xmlpipeline.journal.lists import Snapshot, Totals
from xmlpipeline.journal.rows import (
    DONE,
    NO_TAGS,
    QUEUED,
    Effects,
    Event,
    Message,
    MessageStatus,
    Node,
    Page,
    Progress,
    Query,
    Record,
    StoredThread,
    Thread,
    ThreadKey,
    ThreadStatus,
    Usage,
    agent_of,
    new_id,
    now,
    to_iso,
    to_micros,
)

__all__ = [
    "DONE",
    "NO_TAGS",
    "QUEUED",
    "Batch",
    "Committer",
    "Effects",
    "Event",
    "Journal",
    "JournalError",
    "Message",
    "MessageStatus",
    "Node",
    "Page",
    "Progress",
    "Query",
    "Record",
    "Snapshot",
    "StoredThread",
    "Thread",
    "ThreadKey",
    "ThreadStatus",
    "Totals",
    "Usage",
    "agent_of",
    "new_id",
    "now",
    "open_journal",
    "to_iso",
    "to_micros",
]
