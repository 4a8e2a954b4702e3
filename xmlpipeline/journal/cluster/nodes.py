"""Who is in the cluster. A node has a new id each time it joins, and may commit while its row is there."""

from collections.abc import Sequence

import attrs

from xmlpipeline.journal.cluster import rpc
from xmlpipeline.journal.driver import Connection, number
from xmlpipeline.journal.migrations import FORMAT
from xmlpipeline.journal.rows import Node

LOST = "this node has lost its lease"
OUTDATED = "a later version of xmlpipeline has migrated the journal; upgrade this node"

_FENCE = f"""DO $$ BEGIN
IF NOT EXISTS (SELECT FROM nodes WHERE id = ?) THEN RAISE '{LOST}'; END IF;
IF (SELECT version FROM journal_format) > {FORMAT} THEN RAISE '{OUTDATED}'; END IF;
END $$"""

LATE = "micros() - seen_at > 0.3 * (expires_at - seen_at)"

# A node that was last seen before PostgreSQL came up went silent for that reason, and no handler's.
_DIED = "seen_at > extract(epoch FROM pg_postmaster_start_time()) * 1000000"

# A backup that is restored to another database of the server has the tags of the original's nodes.
_SESSIONS = "pg_stat_activity JOIN nodes ON tag = application_name AND datname = current_database()"


@attrs.frozen
class Member:
    """A node's row in the cluster."""

    id: str
    name: str
    tag: str
    """The name under which PostgreSQL lists its process's connections."""
    organism: str
    seen_at: int
    late: bool
    """It has missed a few renewals, so it may be dead though its lease lasts."""
    expired: bool


@attrs.frozen
class Applicant:
    """What a node says of itself as it joins."""

    name: str
    tag: str
    organism: str
    started_at: int
    digest: str
    lease: float


def fence(db: Connection, me: str) -> None:
    """Fail the transaction unless the node is a member. It costs no round trip."""
    db.execute(_FENCE, [me])


def members(db: Connection) -> list[Member]:
    sql = f"SELECT id, name, tag, organism, seen_at, {LATE}, expires_at < micros() FROM nodes"
    return [Member(*row) for row in db.execute(sql)]


def connected(db: Connection) -> set[str]:
    """The tags of the members whose process has a connection. One that has none is not working."""
    return {tag for (tag,) in db.execute(f"SELECT tag FROM {_SESSIONS}")}


def listed(db: Connection, me: str) -> list[Node]:
    sql = """SELECT n.name, n.started_at, n.seen_at, n.digest,
            (SELECT COUNT(*) FROM leases l JOIN threads t ON t.id = l.thread_id
                WHERE l.owner = n.id AND t.status = 'active'), n.id = ?
        FROM nodes n WHERE n.expires_at >= micros() OR n.id = ? ORDER BY n.name"""
    return [Node(*row) for row in db.execute(sql, [me, me])]


def join(db: Connection, me: str, applicant: Applicant, replacing: Sequence[str]) -> int | None:
    """Not a job. Put out the given members and the process's own earlier selves, and take their place.

    Returns the newest seq, or None if the name has been taken meanwhile.
    """
    a = applicant
    seq = number(db, "SELECT seq FROM head FOR UPDATE")
    _expel(db, "tag = ?", [a.tag], "'cut'")
    for other in replacing:
        _expel(db, "id = ?", [other])
    sql = """INSERT INTO nodes (id, name, tag, organism, started_at, digest, seen_at, expires_at)
        VALUES (?, ?, ?, ?, ?, ?, micros(), micros() + ?) ON CONFLICT DO NOTHING RETURNING id"""
    values = [me, a.name, a.tag, a.organism, a.started_at, a.digest, int(a.lease * 1e6)]
    if not list(db.execute(sql, values)):
        return None
    fence(db, me)
    return seq


def renew(db: Connection, me: str, lease: float) -> list[Member]:
    """Not a job. Returns the members, which do not include a node that has been put out."""
    sql = "UPDATE nodes SET seen_at = micros(), expires_at = micros() + ? WHERE id = ?"
    db.execute(sql, [int(lease * 1e6), me])
    return members(db)


def disconnect_expired(db: Connection) -> None:
    """Not a job. A node that froze in the middle of a commit would otherwise hold up all others."""
    # A connection that was made after the lease ended belongs to its attempt to join again.
    db.execute(f"""SELECT pg_terminate_backend(pid) FROM {_SESSIONS}
        WHERE expires_at < micros() AND backend_start < to_timestamp(expires_at / 1e6)
        AND usename = current_user AND application_name <> current_setting('application_name')""")


def expel_expired(db: Connection, me: str, _: Sequence[None]) -> None:
    _expel(db, "expires_at < micros() AND id <> ?", [me])


def leave(db: Connection, me: str) -> None:
    _expel(db, "id = ?", [me], "'clean'")


def set_digest(db: Connection, me: str, digests: Sequence[str]) -> None:
    db.execute("UPDATE nodes SET digest = ? WHERE id = ?", [digests[-1], me])


def _expel(
    db: Connection,
    which: str,
    values: Sequence[str],
    state: str = f"CASE WHEN {_DIED} THEN 'died' ELSE 'cut' END",
) -> None:
    """Remove nodes, and put their threads on offer in the given state."""
    gone = list(db.execute(f"DELETE FROM nodes WHERE {which} RETURNING id, {state}", values))
    for node, left_in in gone:
        sql = """UPDATE leases SET owner = NULL, state = CASE state WHEN 'held' THEN ? ELSE state END
            WHERE owner = ?"""
        db.execute(sql, [left_in, node])
    if gone:
        db.execute("""DELETE FROM leases l USING threads t
            WHERE t.id = l.thread_id AND l.owner IS NULL AND t.status <> 'active'""")
        rpc.remove_orphans(db)
