"""Which node has which thread.

A thread that is in a node's memory is `held` by that node. Any other active thread is on offer, to one node
or to all, in a state that says how it was left: `clean`, `cut` off by the journal, or by a node that `died`.
"""

from collections.abc import Mapping, Sequence
from typing import Literal

import attrs
import orjson

from xmlpipeline.journal.cluster.nodes import LATE
from xmlpipeline.journal.driver import Connection, among, chunks, insert, marks
from xmlpipeline.journal.rows import Thread, ThreadStatus

State = Literal["held", "clean", "cut", "died"]

_HOLD = """INSERT INTO leases (thread_id, seq, pinned_to, owner, state) VALUES {rows}
ON CONFLICT (thread_id) DO UPDATE SET owner = excluded.owner, state = excluded.state"""


@attrs.frozen
class Claim:
    """What a node learns when it tries to take a thread."""

    holder: str
    """The node that has the thread now."""
    state: State
    """As it was before the claim."""
    outcome: ThreadStatus
    tags: Mapping[str, str]


def begin(db: Connection, me: str, threads: Sequence[Thread]) -> None:
    insert(db, _HOLD, [(t.id, t.seq, t.pinned_to, me, "held") for t in threads])


def claim(db: Connection, me: str, ids: Sequence[str]) -> dict[str, Claim]:
    """Take those of the threads that no other node holds. One that does not exist is left out."""
    sql = """SELECT t.id, t.seq, t.pinned_to, t.outcome, t.tags, l.owner, COALESCE(l.state, 'clean')
        FROM threads t LEFT JOIN leases l ON l.thread_id = t.id WHERE t.id IN {keys}"""
    claims, taken = {}, []
    for thread_id, seq, pinned_to, outcome, tags, owner, state in list(among(db, sql, list(set(ids)))):
        claims[thread_id] = Claim(
            owner if state == "held" else me, state, outcome, orjson.loads(tags or "{}")
        )
        if state != "held":
            taken.append((thread_id, seq, pinned_to, me, "held"))
    insert(db, _HOLD, taken)
    return claims


def release(db: Connection, me: str, ids: Sequence[str]) -> None:
    """Let go of threads that have ended."""
    for chunk in chunks(ids):
        db.execute(f"DELETE FROM leases WHERE owner = ? AND thread_id IN {marks(len(chunk))}", [me, *chunk])


def hand_off(db: Connection, me: str, handoffs: Sequence[tuple[str, str | None]]) -> None:
    """Offer each thread to the node with the given id; to all if there is none such."""
    for node in {node for _, node in handoffs}:
        for chunk in chunks([thread_id for thread_id, to in handoffs if to == node]):
            sql = f"""UPDATE leases SET state = 'clean', owner = (SELECT id FROM nodes WHERE id = ?)
                WHERE owner = ? AND thread_id IN {marks(len(chunk))}"""
            db.execute(sql, [node, me, *chunk])


def offered(db: Connection, me: str, name: str, limit: int, only_mine: bool) -> list[str]:
    """A query: the oldest threads that are offered to this node, to all, or to one that may be dead."""
    others = "" if only_mine else f"OR owner IS NULL OR owner IN (SELECT id FROM nodes WHERE {LATE})"
    sql = f"""SELECT thread_id FROM leases WHERE state <> 'held'
        AND (owner = ? {others}) AND (pinned_to = ? OR pinned_to IS NULL) ORDER BY seq LIMIT ?"""
    return [thread_id for (thread_id,) in db.execute(sql, [me, name, limit])]
