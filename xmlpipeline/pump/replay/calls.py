"""A handler's call of its Context, while it is under way."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import trio

from xmlpipeline.pump.replay.tasks import Branch, Deadline


@attrs.define(eq=False)
class Operation:
    """One thing that has a memo. `ask_all` is one call of many operations."""

    name: str
    """Says what is done. With a number it is the memo's key."""
    arguments: str = ""
    function: str = ""
    """For a `once`, the id of its function's branch."""
    key: str = ""
    """Its memo's, once it has one."""
    subject: Sequence[Any] = ()
    """For comparing it with a recording: an ask's message or refusal; a `once`'s function and arguments."""


@attrs.define(eq=False)
class Call:
    operations: list[Operation]
    branch: Branch
    ordered: bool
    """Whether a repeat must come by here too. Not so in a built-in agent, or inside a `once`."""
    deadlines: list[Deadline]
    delay: float
    """The seconds since the step's previous outcome."""
    timeout: float | None
    unreleased: set[Operation] = attrs.field(factory=set)
    """The operations whose outcomes the sequencer has yet to release."""
    cancelled: bool = False
    wake: trio.Event | None = None
    """Set when it may go on; None while its task is not waiting for the sequencer."""

    @property
    def expired(self) -> int | None:
        """The outermost of its deadlines that has passed."""
        now = trio.current_time()
        return next((index for index, scope in enumerate(self.deadlines) if scope.deadline <= now), None)

    def expire(self, index: int | None) -> None:
        """Have a deadline pass now, as it had at this point in an earlier run."""
        if index is not None and index < len(self.deadlines):
            scope = self.deadlines[index]
            scope.deadline = min(scope.deadline, trio.current_time())
            scope.cancel()


def name_of(key: str) -> str:
    return key.rpartition(":")[0]


def kind_of(name: str) -> str:
    """`ask`, `once`, `wait`, `sleep` or `publish`, for a name or a key."""
    return name.partition(":")[0]


def describe(name: str) -> str:
    """An operation as a handler's author would know it."""
    kind, _, rest = name.partition(":")
    if kind == "sleep":
        return "sleep()"
    if kind == "ask":
        return f"ask({rest.rpartition(':')[0]!r})"
    if kind == "publish" or rest.startswith("model "):
        return "model()"
    return f"{'wait_for' if kind == 'wait' else kind}({rest!r})"
