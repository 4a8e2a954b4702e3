"""The journal's format, as the steps that build it. A released step is never edited: add another."""

import attrs

from xmlpipeline.journal.driver import Connection, JournalError


@attrs.frozen
class Dialect:
    """The two things that the databases spell differently."""

    int64: str
    clustered: str


_FIRST = """
CREATE TABLE journal_format (version {int64} NOT NULL);

-- One row, which every commit updates first. That puts commits in one order, with rising seq and time.
-- horizon is the newest seq that retention has removed.
CREATE TABLE head (seq {int64} NOT NULL, clock {int64} NOT NULL, horizon {int64} NOT NULL);
INSERT INTO head VALUES (0, 0, 0);

-- The length of each list, whole (agent '') and by agent, so that a total costs the same at any size.
CREATE TABLE tallies (
    list TEXT, agent TEXT, total {int64} NOT NULL, PRIMARY KEY (list, agent)
) {clustered};

CREATE TABLE threads (
    seq {int64} PRIMARY KEY, created_at {int64} NOT NULL, last_activity {int64} NOT NULL,
    id TEXT NOT NULL UNIQUE, status TEXT NOT NULL, outcome TEXT NOT NULL, error TEXT,
    participants TEXT NOT NULL, message_count {int64} NOT NULL,
    messages_spent {int64} NOT NULL, tokens_spent {int64} NOT NULL, owner TEXT
);
CREATE INDEX threads_by_status ON threads (status, seq) WHERE status <> 'completed';

CREATE TABLE participants (agent TEXT, thread_seq {int64}, PRIMARY KEY (agent, thread_seq)) {clustered};

CREATE TABLE messages (
    seq {int64} PRIMARY KEY, at {int64} NOT NULL, id TEXT NOT NULL, thread_id TEXT NOT NULL,
    parent_id TEXT, sender TEXT NOT NULL, recipient TEXT NOT NULL,
    from_agent TEXT NOT NULL, to_agent TEXT NOT NULL, ask_step TEXT, ask_key TEXT,
    payload_type TEXT NOT NULL, view TEXT NOT NULL, shown_xml TEXT, xml TEXT NOT NULL
);
CREATE INDEX messages_by_thread ON messages (thread_id, seq);
CREATE INDEX messages_by_sender ON messages (from_agent, seq);
CREATE INDEX messages_by_recipient ON messages (to_agent, seq);

-- The progress of every message that is not done. It stays small, and history is never rewritten.
CREATE TABLE deliveries (
    seq {int64} PRIMARY KEY, status TEXT NOT NULL, attempt {int64} NOT NULL, failures {int64} NOT NULL,
    strikes {int64} NOT NULL, approved {int64} NOT NULL, error TEXT
);
CREATE INDEX deliveries_by_status ON deliveries (status, seq);

-- Journalled events other than messages. The two tables share one sequence.
CREATE TABLE events (
    seq {int64} PRIMARY KEY, at {int64} NOT NULL, kind TEXT NOT NULL, thread_id TEXT,
    agents TEXT NOT NULL, fields TEXT NOT NULL
);
CREATE INDEX events_by_thread ON events (thread_id, seq);

-- What an unfinished step has done so far: its asks, timers, waits and once results.
CREATE TABLE memos (
    thread_id TEXT, step_id TEXT, key TEXT, value TEXT NOT NULL, PRIMARY KEY (thread_id, step_id, key)
);
CREATE TABLE states (thread_id TEXT, actor TEXT, value TEXT NOT NULL, PRIMARY KEY (thread_id, actor));
CREATE TABLE signals (thread_id TEXT, name TEXT, value TEXT NOT NULL, PRIMARY KEY (thread_id, name));

CREATE TABLE records (
    kind TEXT, id TEXT, parent TEXT NOT NULL, status TEXT NOT NULL, thread_id TEXT,
    created_at {int64} NOT NULL, updated_at {int64} NOT NULL, data TEXT NOT NULL, PRIMARY KEY (kind, id)
);
CREATE INDEX records_by_kind ON records (kind, created_at);
CREATE INDEX records_by_parent ON records (kind, parent, created_at);
CREATE INDEX records_by_status ON records (kind, status, created_at);
CREATE INDEX records_by_thread ON records (thread_id);

-- The rows with thread_id '' are the totals, which retention leaves alone.
CREATE TABLE usage (
    thread_id TEXT, agent TEXT, model TEXT, input_tokens {int64} NOT NULL, output_tokens {int64} NOT NULL,
    calls {int64} NOT NULL, estimated_calls {int64} NOT NULL, PRIMARY KEY (thread_id, agent, model)
) {clustered}
"""

STEPS = (_FIRST,)
FORMAT = len(STEPS)


def refuse_newer(version: int) -> None:
    if version > FORMAT:
        raise JournalError(
            f"the journal has format {version} and this xmlpipeline reads up to {FORMAT}; "
            "it was left as it is. Upgrade xmlpipeline to open it"
        )


def migrate(db: Connection, dialect: Dialect, version: int) -> None:
    """Bring a journal from `version` (0 for an empty database) to `FORMAT`, in the caller's transaction."""
    refuse_newer(version)
    if version == FORMAT:
        return
    for step in STEPS[version:]:
        for statement in step.format(int64=dialect.int64, clustered=dialect.clustered).split(";\n"):
            db.execute(statement)
    db.execute("DELETE FROM journal_format")
    db.execute("INSERT INTO journal_format VALUES (?)", [FORMAT])
