"""The lengths of the lists, kept for each span of seqs, so that no total has to count more than one span."""

from collections import defaultdict
from collections.abc import Iterable

from xmlpipeline.journal.driver import Connection, Row, insert, number

SPAN = 4096
"""Part of the journal's format."""

_ADD = """
INSERT INTO tallies (list, agent, span, total) VALUES {rows}
ON CONFLICT (list, agent, span) DO UPDATE SET total = tallies.total + excluded.total"""


class Tallies:
    """Rows that one transaction adds, or removes. The agent '' stands for the whole list."""

    def __init__(self) -> None:
        self._counts: defaultdict[tuple[str, str, int], int] = defaultdict(int)

    def threads(self, entries: Iterable[tuple[str, int]]) -> None:
        """Each is an agent and its thread's seq."""
        for agent, seq in entries:
            self._counts["threads", agent, seq // SPAN] += 1

    def messages(self, entries: Iterable[Row]) -> None:
        """Each is a seq and two agents, and counts once for each agent that it concerns."""
        routes: defaultdict[tuple[int, str, str], int] = defaultdict(int)
        for seq, sender, to in entries:
            routes[seq // SPAN, sender, to] += 1
        for (span, *route), count in routes.items():
            for agent in {"", *route}:
                self._counts["messages", agent, span] += count

    def add(self, db: Connection) -> None:
        insert(db, _ADD, [(*key, count) for key, count in self._counts.items()])

    def subtract(self, db: Connection) -> None:
        insert(db, _ADD, [(*key, -count) for key, count in self._counts.items()])
        for key in self._counts:
            db.execute("DELETE FROM tallies WHERE list = ? AND agent = ? AND span = ? AND total = 0", key)


def next_span(seq: int) -> int:
    """The first seq, at or after this one, with which a span begins."""
    return -(-seq // SPAN) * SPAN


def total(db: Connection, name: str, agent: str | None = None, first: int = 0) -> int:
    """How many rows of the list there are from `next_span(first)` on."""
    if agent == "":
        return 0
    sql = "SELECT SUM(total) FROM tallies WHERE list = ? AND agent = ? AND span >= ?"
    return number(db, sql, [name, agent or "", next_span(first) // SPAN])
