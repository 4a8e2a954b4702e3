"""What clients and handlers have done and seen. Unlike the pump's memory, it outlives every crash."""

from collections import defaultdict

import attrs
import trio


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
            + "".join(
                f" {name} {value}" for name, value in (("named", i.thread_key), ("after", i.after)) if value
            )
            + f" or {i.if_busy}" * (i.if_busy != "queue")
            for i in self.injections
        ]
        return f"[{', '.join(parts)}] key {self.key}"


@attrs.define(eq=False, repr=False)
class Call:
    """One call of the Context whose outcome is recorded, in one run."""

    run: object
    operation: object
    notes: str
    """What an ask's payload says of the path so far."""
    inside: "Call | None"
    """The `once` whose function made it."""
    seen_before: int
    """How long the run's path was when it began."""
    handling: BaseException | None
    index: int = 0
    """Its place in an `ask_all`, whose outcomes are given together."""
    called: bool = False
    """Whether the function of a `once` was."""
    result: object = None
    """What it returned or raised."""

    @property
    def place(self):
        return self.run.message_id, self.operation.label

    @property
    def identity(self):
        """The same for the same call in each run of a step."""
        return self.operation.label, self.notes

    @property
    def end(self):
        if isinstance(self.result, trio.Cancelled):
            return "cancelled"
        return "raised" if isinstance(self.result, Exception) else "returned"

    @property
    def outcome(self):
        if self.end == "raised":
            return f"{type(self.result).__name__}: {self.result}"
        return "a cancellation" if self.end == "cancelled" else repr(self.result)

    def __repr__(self):
        return f"{type(self.operation).__name__} {self.operation.label}"


@attrs.define(repr=False)
class Seen:
    """The latest outcome that a step was given for a call."""

    call: Call
    followed: bool = False
    """Some run was given a success after it."""
    retried: bool = False
    """The step has failed since."""
    after_retry: str = "same"
    """Whether the next run must get the `same`, must try it `afresh`, or may do `either`."""
    since: tuple = ()
    """The commit and the time of that failure."""

    def __repr__(self):
        return f"{self.call.run} got {self.call.outcome}"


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
    """By place, which is a message id and an operation's label: when each run got there."""
    effects: dict = attrs.field(factory=_lists)
    """By place: a token for each call of a `once`'s function."""
    paths: dict = attrs.field(factory=_lists)
    """By message id: the calls whose outcomes the next run must get first, in this order."""
    seen: dict = attrs.field(factory=lambda: defaultdict(dict))
    """By message id, then by a call's identity."""
    notes: dict = attrs.field(factory=lambda: defaultdict(dict))
    """For each check to keep what it has seen, under a name of its own."""

    def requests_for(self, kind, subject):
        return [request for request in self.requests if request.kind == kind and request.subject == subject]
