"""Unfinished work as it is kept in memory, and the two tables that say how its states may change.

All of it can be made again from the journal.
"""

from __future__ import annotations

from collections import OrderedDict, deque
from collections.abc import Mapping
from typing import Any, Literal

import attrs
import trio

from xmlpipeline.journal import Batch, Message, Progress, Thread, ThreadStatus
from xmlpipeline.journal.memos import Memo, Open
from xmlpipeline.payloads import Payload, PayloadType

Phase = Literal[
    "new", "scheduled", "held", "committing", "queued", "ready", "running", "backoff", "interrupted",
    "ending", "ended", "unloaded",
]  # fmt: skip

DELIVERY_TRANSITIONS: Mapping[Phase, set[Phase]] = {
    # Just made, just read from the journal, or just due.
    "new": {"scheduled", "held", "committing", "ended"},
    # Waits for its time, in no mailbox.
    "scheduled": {"new", "ended", "unloaded"},
    # Waits for a person's approval.
    "held": {"committing", "ended", "unloaded"},
    # Waits for the commit that lets it in. The next three are held again if a reload asks for approval.
    "committing": {"queued", "ready", "held", "ended", "unloaded"},
    # In its actor's mailbox, behind another message.
    "queued": {"ready", "held", "ended", "unloaded"},
    # Has its actor's turn, and waits for one of its agent's slots.
    "ready": {"running", "held", "ended", "unloaded"},
    # A worker has it. Its step gives up the slot while it waits, and keeps the turn. It is ready again
    # if its agent is paused while the step prepares to call the handler, and held if a reload has asked
    # for approval before that.
    "running": {"ready", "held", "backoff", "interrupted", "ending"},
    # Its step has failed, and will run again.
    "backoff": {"ready", "held", "interrupted", "ending"},
    # The pump is stopping. Its step will run again after the next start.
    "interrupted": {"ended"},
    # Has its final status, and its worker has yet to let go of it.
    "ending": {"ended"},
    "ended": set(),
    # Left in the journal for another node.
    "unloaded": set(),
}

NOT_BEGUN: set[Phase] = {"held", "committing", "queued", "ready"}
"""These make up an agent's queue depth."""
HAS_TURN: set[Phase] = {"ready", "running", "backoff", "interrupted", "ending"}

ThreadState = Literal["active", "failing", "killing", "completed", "error", "killed"]

THREAD_TRANSITIONS: Mapping[ThreadState, set[ThreadState]] = {
    "active": {"failing", "killing", "completed"},
    # Has work, and will end as `error` unless it is retried first.
    "failing": {"active", "killing", "error"},
    # Its cancelled steps are unwinding.
    "killing": {"killed"},
    # An inject or a retry reopens these two.
    "completed": {"active"},
    "error": {"active"},
    "killed": set(),
}

_WHILE_ACTIVE: Mapping[ThreadStatus, ThreadState] = {
    "completed": "active",
    "error": "failing",
    "killed": "killing",
}
"""The journal keeps these states as the status `active`, with the outcome that is to follow."""
_OUTCOMES = {state: outcome for outcome, state in _WHILE_ACTIVE.items()}


class IllegalTransition(RuntimeError):
    """A change of state that its table does not list. It is always a fault of the pump."""


@attrs.define(eq=False, weakref_slot=False)
class LiveThread(Thread):
    """A thread that has work, or that a request is about to change. Only `threads.Threads` changes it."""

    work: dict[str, Delivery] = attrs.field(factory=dict)
    """Its unfinished messages, by id."""
    states: dict[str, str] = attrs.field(factory=dict)
    signals: dict[str, list[Any]] = attrs.field(factory=dict)
    """Values that came before anyone waited for them."""
    waits: dict[str, OrderedDict[tuple[Delivery, str], None]] = attrs.field(factory=dict)
    """By signal, the step and memo key of each open `wait_for`, oldest first."""
    secrets: tuple[str, ...] = ()
    tokens_reserved: int = 0
    nanodollars_reserved: int = 0
    reservation_ended: trio.Event | None = None
    unsaved: Batch | None = None
    """The batch that has its latest change."""
    letter_changes: int = 0
    """How often, while in memory, it has got a dead letter or one has changed between handled and not."""
    references: int = 0
    """How many requests are keeping it in memory."""

    @property
    def state(self) -> ThreadState:
        return _WHILE_ACTIVE[self.outcome] if self.status == "active" else self.status

    def enter(self, state: ThreadState) -> None:
        if state not in THREAD_TRANSITIONS[self.state]:
            raise IllegalTransition(f"thread {self.id} cannot go from {self.state} to {state}")
        if state in _OUTCOMES:
            self.status, self.outcome = "active", _OUTCOMES[state]
        else:
            self.status = self.outcome


@attrs.define(eq=False, weakref_slot=False)
class Delivery:
    """A message that still needs its step. Its phase is changed through its agent's queue."""

    message: Message
    thread: LiveThread
    agent: str
    progress: Progress
    """What the journal keeps of how far it has got."""
    payload: Payload | None = None
    """None once a step has had the value, which it may have changed."""
    checked_by: PayloadType | None = None
    phase: Phase = "new"
    asker: Delivery | None = None
    """The step that waits for the answer, under the memo `message.ask_key`."""
    memos: StepMemos | None = None
    scope: trio.CancelScope | None = None
    """Cancels its step, or the backoff after it."""
    maybe_crashed: bool = False
    """Its step may have been running when the process died."""

    @property
    def settled(self) -> bool:
        """Whether it has its final status."""
        return self.phase in ("ending", "ended")

    def enter(self, phase: Phase) -> None:
        if phase not in DELIVERY_TRANSITIONS[self.phase]:
            raise IllegalTransition(f"message {self.message.id} cannot go from {self.phase} to {phase}")
        self.phase = phase

    def need_memos(self) -> StepMemos:
        if self.memos is None:
            self.memos = StepMemos()
        return self.memos


@attrs.define(eq=False, weakref_slot=False)
class StepMemos:
    """What a step has done so far, for a repeat of it to find. All are by memo key."""

    values: dict[str, Memo] = attrs.field(factory=dict)
    asked: dict[str, Delivery] = attrs.field(factory=dict)
    """For each open ask, the message that now has the duty to answer."""
    last_order: int = 0
    """The number of the latest outcome."""
    outcomes: deque[tuple[int, str]] | None = None
    """While the step runs, the number and key of each outcome that it has yet to be given."""
    unsaved: dict[str, Batch] = attrs.field(factory=dict)
    """The batch of each outcome that may not be on disk yet."""
    renumbered: Batch | None = None
    """The latest batch that takes an outcome out of its place in the order, if it may not be on disk.

    No outcome is released until it is, since a repeat would be given that one first."""
    unreceived: dict[str, None] = attrs.field(factory=dict)
    """The waits that have a signal which the step is known not to have been given."""
    changed: trio.lowlevel.ParkingLot = attrs.field(factory=trio.lowlevel.ParkingLot)

    def awaits_dead_letter(self, key: str, memo: Memo) -> bool:
        """Whether this is an open ask whose message has failed together with its asker."""
        return isinstance(memo.state, Open) and key.startswith("ask:") and key not in self.asked
