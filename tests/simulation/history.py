"""What clients and handlers have done and seen. Unlike the pump's memory, it outlives every crash."""

from collections import defaultdict

import attrs


@attrs.define(eq=False)
class Request:
    """One call of the pump by a client."""

    kind: str
    subject: object
    """The thread, agent, message or `Inject` that it is about."""
    began_at: float
    began_after: int
    """How many commits there had been."""
    details: tuple = ()
    result: object = None
    ended_after: int = 0
    end: str | None = None
    """`acknowledged`, `refused`, or `unsure` after a 503, a crash, or its client's giving up."""

    def may_commit_after(self, commits):
        """One that is given up may have left its change in the open batch, behind the one being written."""
        return self.end is None or self.ended_after + 2 * (self.end == "unsure") > commits


@attrs.define(eq=False, repr=False)
class Inject:
    """Messages that a client wants accepted, in one request or in repeats of it."""

    injections: list
    key: str | None
    receipts: list | None = None
    """Those of its first acknowledgement."""

    def __repr__(self):
        parts = [
            f"{i.payload.job}@{i.to}{(i.thread_id and ' in ' + i.thread_id[-5:]) or ''}"
            for i in self.injections
        ]
        return f"[{', '.join(parts)}] key {self.key}"


def _lists():
    return defaultdict(list)


@attrs.define
class History:
    requests: list[Request] = attrs.field(factory=list)
    versions: list[tuple[float, dict]] = attrs.field(factory=list)
    """The agents' settings, and when each version took effect."""
    runs: dict = attrs.field(factory=_lists)
    """By message id."""
    reached: dict = attrs.field(factory=_lists)
    """By place: when each run got there."""
    effects: dict = attrs.field(factory=_lists)
    """By place: the result of each call of a `once`'s function."""
    notes: dict = attrs.field(factory=lambda: defaultdict(dict))
    """For each check to keep what it has seen, under a name of its own."""

    def requests_for(self, kind, subject):
        return [request for request in self.requests if request.kind == kind and request.subject == subject]
