"""The journal's format, as the steps that build it. A released step is never edited: add another."""

import json
from collections.abc import Callable, Sequence
from itertools import chain, groupby
from operator import itemgetter

import attrs

from xmlpipeline.journal.driver import Connection, JournalError, change_among, chunks, marks, stream


@attrs.frozen
class Dialect:
    """The things that the databases spell differently."""

    int64: str
    text: str
    clustered: str


_FIRST = """
CREATE TABLE journal_format (version {int64} NOT NULL);

-- One row, which every commit updates first. That puts commits in one order, with rising seq and time.
-- horizon is the newest seq that retention has removed.
CREATE TABLE head (seq {int64} NOT NULL, clock {int64} NOT NULL, horizon {int64} NOT NULL);
INSERT INTO head VALUES (0, 0, 0);

-- The length of each list, whole (agent '') and by agent, within each span of seqs.
CREATE TABLE tallies (
    list {text}, agent {text}, span {int64}, total {int64} NOT NULL, PRIMARY KEY (list, agent, span)
) {clustered};

CREATE TABLE threads (
    seq {int64} PRIMARY KEY, created_at {int64} NOT NULL, last_activity {int64} NOT NULL,
    id {text} NOT NULL UNIQUE, status {text} NOT NULL, outcome {text} NOT NULL, error {text},
    participants {text} NOT NULL, message_count {int64} NOT NULL, messages_spent {int64} NOT NULL,
    tokens_spent {int64} NOT NULL, owner {text}, pinned_to {text}
);
CREATE INDEX threads_by_status ON threads (status, seq) WHERE status <> 'completed';

-- The console is in every thread, and is left out.
CREATE TABLE participants (agent {text}, thread_seq {int64}, PRIMARY KEY (agent, thread_seq)) {clustered};

-- The ask_ columns and shown_xml are '' for none, since NULL is several times slower to pass to SQLite.
CREATE TABLE messages (
    seq {int64} PRIMARY KEY, at {int64} NOT NULL, id {text} NOT NULL, thread_id {text} NOT NULL,
    parent_id {text}, sender {text} NOT NULL, recipient {text} NOT NULL, from_agent {text} NOT NULL,
    to_agent {text} NOT NULL, ask_step {text} NOT NULL, ask_key {text} NOT NULL,
    payload_type {text} NOT NULL, view {text} NOT NULL, shown_xml {text} NOT NULL, xml {text} NOT NULL
);
CREATE INDEX messages_by_thread ON messages (thread_id, seq);
CREATE INDEX messages_by_sender ON messages (from_agent, seq);
CREATE INDEX messages_by_recipient ON messages (to_agent, seq);

-- The progress of every message that is not done. It stays small, and history is never rewritten.
CREATE TABLE deliveries (
    seq {int64} PRIMARY KEY, status {text} NOT NULL, attempt {int64} NOT NULL, failures {int64} NOT NULL,
    strikes {int64} NOT NULL, approved {int64} NOT NULL, error {text}
);
CREATE INDEX deliveries_by_status ON deliveries (status, seq) WHERE status <> 'queued';

-- Journalled events other than messages. The two tables share one sequence.
CREATE TABLE events (
    seq {int64} PRIMARY KEY, at {int64} NOT NULL, kind {text} NOT NULL, thread_id {text},
    agents {text} NOT NULL, fields {text} NOT NULL
);
CREATE INDEX events_by_thread ON events (thread_id, seq);

-- What an unfinished step has done so far: its asks, timers, waits and once results.
CREATE TABLE memos (
    thread_id {text}, step_id {text}, key {text}, value {text} NOT NULL,
    PRIMARY KEY (thread_id, step_id, key)
);
CREATE TABLE states (
    thread_id {text}, actor {text}, value {text} NOT NULL, PRIMARY KEY (thread_id, actor)
);
CREATE TABLE signals (thread_id {text}, name {text}, value {text} NOT NULL, PRIMARY KEY (thread_id, name));

CREATE TABLE records (
    kind {text}, id {text}, parent {text} NOT NULL, status {text} NOT NULL, thread_id {text},
    created_at {int64} NOT NULL, updated_at {int64} NOT NULL, data {text} NOT NULL, PRIMARY KEY (kind, id)
);
CREATE INDEX records_by_kind ON records (kind, created_at);
CREATE INDEX records_by_parent ON records (kind, parent, created_at);
CREATE INDEX records_by_status ON records (kind, status, created_at);
CREATE INDEX records_by_thread ON records (thread_id);

-- The rows with thread_id '' are the totals, which retention leaves alone.
CREATE TABLE usage (
    thread_id {text}, agent {text}, model {text}, input_tokens {int64} NOT NULL,
    output_tokens {int64} NOT NULL, calls {int64} NOT NULL, estimated_calls {int64} NOT NULL,
    PRIMARY KEY (thread_id, agent, model)
) {clustered};

-- The rest stays empty in SQLite. A node has a new id each time it joins.
CREATE TABLE nodes (
    id {text} PRIMARY KEY, name {text} NOT NULL UNIQUE, tag {text} NOT NULL, organism {text} NOT NULL,
    digest {text} NOT NULL, started_at {int64} NOT NULL, seen_at {int64} NOT NULL, expires_at {int64} NOT NULL
);

-- Each thread that is active or in a node's memory. Its owner is a node's id.
CREATE TABLE leases (
    thread_id {text} PRIMARY KEY, seq {int64} NOT NULL, pinned_to {text}, owner {text}, state {text} NOT NULL
);
CREATE INDEX leases_on_offer ON leases (seq) WHERE state <> 'held';

-- Injected messages on their way to the node that holds their thread.
CREATE TABLE arrivals (
    id {text} PRIMARY KEY, thread_id {text} NOT NULL, position {int64} NOT NULL, body {text} NOT NULL
);
CREATE INDEX arrivals_by_thread ON arrivals (thread_id);

-- What one node wants done by another.
CREATE TABLE requests (
    id {text} PRIMARY KEY, sender {text} NOT NULL, recipient {text} NOT NULL, taken {int64} NOT NULL,
    body {text} NOT NULL, answer {text}
);

CREATE TABLE locks (name {text}, holder {text}, ticket {int64} NOT NULL, PRIMARY KEY (name, holder))
"""

_SECOND = """
-- Who steered the organism, and how.
CREATE TABLE audit (
    at {int64} PRIMARY KEY, actor {text}, action {text} NOT NULL, target {text}, detail {text},
    confirmed {int64} NOT NULL
);
CREATE INDEX audit_by_actor ON audit (actor, at);
CREATE INDEX audit_by_action ON audit (action, at);
CREATE INDEX audit_by_target ON audit (target, at);

-- thread_id is set once a message is more than newly queued. The others are described in Progress.
ALTER TABLE deliveries ADD COLUMN thread_id {text};
ALTER TABLE deliveries ADD COLUMN handled {int64} NOT NULL DEFAULT 0;
ALTER TABLE deliveries ADD COLUMN queued_after {int64} NOT NULL DEFAULT 0;
ALTER TABLE deliveries ADD COLUMN due_at {int64} NOT NULL DEFAULT 0;
UPDATE deliveries SET thread_id = (SELECT thread_id FROM messages m WHERE m.seq = deliveries.seq)
WHERE status IN ('failed', 'held');
CREATE INDEX held_back_by_thread ON deliveries (thread_id, status) WHERE status IN ('held', 'scheduled');
CREATE INDEX dead_letters_by_thread ON deliveries (thread_id) WHERE status = 'failed';

-- The few events that are shown with a thread, however many others it has.
CREATE INDEX notable_events_by_thread ON events (thread_id, kind, seq)
WHERE kind IN ('approval_decided', 'replay_diverged');

-- A thread's tags are in its row as JSON, for reading, and in a table, for finding it.
ALTER TABLE threads ADD COLUMN key {text};
ALTER TABLE threads ADD COLUMN subject {text} NOT NULL DEFAULT '';
ALTER TABLE threads ADD COLUMN tags {text};
CREATE INDEX threads_by_key ON threads (key, subject) WHERE key IS NOT NULL;
CREATE INDEX threads_by_subject ON threads (subject, seq) WHERE subject <> '';
CREATE TABLE tags (
    thread_seq {int64}, name {text}, value {text} NOT NULL, PRIMARY KEY (thread_seq, name)
) {clustered};
CREATE INDEX tags_by_value ON tags (name, value, thread_seq);

-- NULL in a message of format 1 that stems from the first message of its thread.
ALTER TABLE messages ADD COLUMN inject_id {text};
ALTER TABLE messages ADD COLUMN injected_by {text} NOT NULL DEFAULT '';

-- A row goes with the thread that was started, whose chain of starts needs its depth.
CREATE TABLE starts (
    message_id {text} PRIMARY KEY, thread_id {text} NOT NULL, from_thread_id {text} NOT NULL,
    depth {int64} NOT NULL
) {clustered};
CREATE INDEX starts_by_thread ON starts (thread_id, from_thread_id);
CREATE INDEX starts_by_sender ON starts (from_thread_id, thread_id);

-- What a step has recorded, once it has ended. state is '' unless the step looked at its actor's state.
CREATE TABLE recordings (
    thread_id {text}, step_id {text}, at {int64} NOT NULL, actor {text} NOT NULL, state {text} NOT NULL,
    value {text} NOT NULL, PRIMARY KEY (thread_id, step_id)
);
CREATE INDEX recordings_by_age ON recordings (at);
-- A step's failed attempts and model calls. With step_id '', what those of a thread have in common.
CREATE TABLE recording_parts (
    thread_id {text}, step_id {text}, name {text}, at {int64} NOT NULL DEFAULT 0, value {text} NOT NULL,
    PRIMARY KEY (thread_id, step_id, name)
);
-- A step from this time or before may have recorded something that is not kept.
ALTER TABLE head ADD COLUMN recorded_after {int64} NOT NULL DEFAULT 0;
UPDATE head SET recorded_after = clock;

-- The caller's trace, for each inject that came with one while traces were on.
CREATE TABLE trace_contexts (
    inject_id {text} PRIMARY KEY, thread_id {text} NOT NULL, value {text} NOT NULL
) {clustered};
CREATE INDEX trace_contexts_by_thread ON trace_contexts (thread_id);

-- Money is in nanodollars. The calls of format 1 have no price.
CREATE TABLE user_spending (
    day {int64}, subject {text}, nanodollars {int64} NOT NULL, PRIMARY KEY (day, subject)
) {clustered};
ALTER TABLE threads ADD COLUMN nanodollars_spent {int64} NOT NULL DEFAULT 0;
ALTER TABLE usage ADD COLUMN cached_input_tokens {int64} NOT NULL DEFAULT 0;
ALTER TABLE usage ADD COLUMN reasoning_tokens {int64} NOT NULL DEFAULT 0;
ALTER TABLE usage ADD COLUMN nanodollars {int64} NOT NULL DEFAULT 0;
ALTER TABLE usage ADD COLUMN priced_calls {int64} NOT NULL DEFAULT 0
"""

_ASKED_DEAD_LETTERS = """
SELECT m.seq, m.thread_id, m.id, m.ask_step,
    (SELECT value FROM memos WHERE thread_id = m.thread_id AND step_id = m.ask_step AND key = m.ask_key)
FROM deliveries d CROSS JOIN messages m
WHERE m.seq = d.seq AND d.status = 'failed' AND m.ask_step <> '' ORDER BY d.seq"""


def _derive_handled(db: Connection) -> None:
    """Mark the dead letters whose asker has ended or dealt with the failure, and their causes."""
    handled: dict[tuple[str, str], int] = {}
    for seq, thread_id, message_id, asker, memo in stream(db, _ASKED_DEAD_LETTERS, []):  # Askers come first.
        if memo is None or (thread_id, asker) in handled or json.loads(memo).get("dealt_with"):
            handled[thread_id, message_id] = seq
    change_among(db, "UPDATE deliveries SET handled = 1 WHERE seq IN {keys}", list(handled.values()))


_OF_THREADS_INJECTED_AGAIN = """
SELECT thread_id, seq, id, parent_id FROM messages WHERE thread_id IN (
    SELECT thread_id FROM messages WHERE from_agent = 'console' GROUP BY thread_id HAVING COUNT(*) > 1)
ORDER BY thread_id, seq"""


def _derive_inject_ids(db: Connection) -> None:
    """Fill in `inject_id` where a thread has had several injects. The rest of history is not rewritten."""
    seqs: dict[str, list[int]] = {}
    for _, messages in groupby(stream(db, _OF_THREADS_INJECTED_AGAIN, []), itemgetter(0)):
        injects: dict[str, str] = {}
        for _, seq, message_id, parent_id in messages:
            inject_id = injects[message_id] = injects.get(parent_id) or message_id
            seqs.setdefault(inject_id, []).append(seq)
    for inject_id, caused in seqs.items():
        for chunk in chunks(caused):
            sql = f"UPDATE messages SET inject_id = ? WHERE seq IN {marks(len(chunk))}"
            db.execute(sql, [inject_id, *chunk])


STEPS: Sequence[Sequence[str | Callable[[Connection], None]]] = (
    [_FIRST],
    # Memos of format 1 stay as they are, and `memos` reads both.
    [_SECOND, _derive_handled, _derive_inject_ids],
)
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
    if version:
        db.execute("UPDATE head SET seq = seq")  # As every commit does first, so that none is under way.
    for part in chain.from_iterable(STEPS[version:]):
        if callable(part):
            part(db)
        else:
            for statement in part.format(**attrs.asdict(dialect)).split(";\n"):
                db.execute(statement)
    db.execute("DELETE FROM journal_format")
    db.execute("INSERT INTO journal_format VALUES (?)", [FORMAT])
