"""What is kept in memory of unfinished work. All of it can be made again from the journal."""

from __future__ import annotations

from typing import Any

import attrs
import trio

from xmlpipeline.journal import Batch, Message, Progress, Thread
from xmlpipeline.payloads import Payload, PayloadType


@attrs.define(eq=False, weakref_slot=False)
class LiveThread(Thread):
    """A thread that has work, or that a request is about to change."""

    work: dict[str, Delivery] = attrs.field(factory=dict)
    """Its unfinished messages, by id."""
    mailboxes: dict[str, list[Delivery]] = attrs.field(factory=dict)
    """By actor. The first in each has the turn, and keeps it until its step is on disk.

    Most hold one message, for which a deque takes ten times the memory of a list.
    """
    states: dict[str, str] = attrs.field(factory=dict)
    signals: dict[str, list[Any]] = attrs.field(factory=dict)
    """Values that came before anyone waited for them."""
    awaited: list[tuple[str, Delivery, str]] = attrs.field(factory=list)
    """The name, step and memo key of each open `wait_for`, oldest first."""
    secrets: tuple[str, ...] = ()
    tokens_reserved: int = 0
    reservation_ended: trio.Event | None = None
    unsaved: Batch | None = None
    """The batch that has its latest change."""
    holders: int = 0


@attrs.define(eq=False, weakref_slot=False)
class Delivery:
    """A message that still needs its step."""

    message: Message
    thread: LiveThread
    agent: str
    progress: Progress
    payload: Payload | None = None
    """None once a step has had the value, which it may have changed."""
    checked_by: PayloadType | None = None
    asker: Delivery | None = None
    """The step that waits for the answer, under the memo `message.ask_key`."""
    memos: Memos | None = None
    mailbox: list[Delivery] | None = None
    scope: trio.CancelScope | None = None
    """Set while a task has it in hand."""
    queued: bool = False
    """Counts towards its agent's queue depth."""
    ready: bool = False
    """Lacks only a slot."""
    suspect: bool = False
    """May have been running when the process died."""

    @property
    def settled(self) -> bool:
        return self.progress.status not in ("queued", "held")

    def need_memos(self) -> Memos:
        if self.memos is None:
            self.memos = Memos()
        return self.memos


@attrs.define(eq=False, weakref_slot=False)
class Memos:
    """What a step has done so far, for a repeat of it to find. All are by memo key."""

    values: dict[str, str] = attrs.field(factory=dict)
    """JSON objects."""
    owed: dict[str, Delivery] = attrs.field(factory=dict)
    """For each open ask, the message that now carries the duty to answer."""
    wakers: dict[str, trio.Event] = attrs.field(factory=dict)
    unsaved: Batch | None = None


def find_cycle(asker: Delivery, address: str) -> list[str] | None:
    """The actors that would wait on each other for ever if `asker` waited on the actor at `address`."""
    mailboxes = asker.thread.mailboxes
    seen: set[Delivery] = set()
    paths = [(mailboxes[address][0], [asker.message.recipient])] if address in mailboxes else []
    while paths:
        step, path = paths.pop()
        path = [*path, step.message.recipient]
        if step is asker:
            return path
        if step in seen or step.memos is None:
            continue
        seen.add(step)
        for carrier in step.memos.owed.values():
            ahead = mailboxes.get(carrier.message.recipient)
            paths.append((ahead[0] if ahead else carrier, path))
    return None
