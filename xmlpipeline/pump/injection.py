"""An inject as it is asked for, as it reaches its thread, and as it is acknowledged."""

import time
from collections.abc import Mapping
from datetime import datetime
from typing import Literal, get_args

import attrs

from xmlpipeline.errors import Malformed
from xmlpipeline.journal import NO_TAGS, ThreadKey, to_micros
from xmlpipeline.pump import labels
from xmlpipeline.pump.registry import Registry, ValidatedMessage
from xmlpipeline.pump.timers import MAX_DELAY, Delay, Timers, to_seconds
from xmlpipeline.settings.specs import CONSOLE

WaitUntil = Literal["end", "reply"]
IfBusy = Literal["queue", "cancel", "refuse"]


@attrs.frozen
class Injection:
    """A message from outside, not yet checked."""

    to: str
    payload: object
    """An instance, a dict, or an XML element."""
    thread_id: str | None = None
    """The thread to add it to; None for a new one."""
    new_thread_id: str | None = None
    """The id for the new thread, from `new_id`, where records must name it beforehand."""
    node: str | None = None
    """The name of the one node that may ever run the new thread. `NotFound` unless it is running."""
    thread_key: str | None = attrs.field(default=None, kw_only=True)
    """The caller's own name for the thread, which is found or made."""
    tags: Mapping[str, str] = attrs.field(default=NO_TAGS, kw_only=True)
    """Added to the thread's tags."""
    subject: str = attrs.field(default="", kw_only=True)
    """The end user who sends it, whose own its thread and its keys are. All others share the empty one."""
    idempotency_key: str | None = attrs.field(default=None, kw_only=True)
    """Makes a repeat of this one message harmless, whatever others come with it."""
    webhook: str | None = attrs.field(default=None, kw_only=True)
    """The webhook that it came through. Its idempotency keys are its own, and its repeats may differ."""
    after: Delay | None = attrs.field(default=None, kw_only=True)
    at: datetime | None = attrs.field(default=None, kw_only=True)
    """When it is due. A time that has passed means now."""
    by: str | None = attrs.field(default=None, kw_only=True)
    """Who sent it: a key's name, or a token's subject."""
    if_busy: IfBusy = attrs.field(default="queue", kw_only=True)
    """What to do if its thread has work that is held, queued or running."""

    @property
    def key(self) -> ThreadKey | None:
        return None if self.thread_key is None else ThreadKey(self.subject, self.thread_key)

    def due_at(self, timers: Timers) -> int:
        """0 if it is not delayed."""
        if self.after is not None:
            return timers.due_after(to_seconds(self.after))
        return 0 if self.at is None else to_micros(self.at)

    def check(self, registry: Registry, *, builtin: bool = False) -> ValidatedMessage:
        """Raises a `Refusal`."""
        self.check_options()
        return registry.accept(self.to, self.payload, builtin=builtin)

    def check_options(self) -> None:
        if self.thread_key is not None:
            labels.check_thread_key(self.thread_key)
            if self.thread_id is not None:
                raise Malformed("give thread_id or thread_key, not both")
        if self.tags is not NO_TAGS:
            labels.check_tags(self.tags)
        if self.idempotency_key is not None:
            labels.check_idempotency_key(self.idempotency_key)
        if self.if_busy != "queue":
            if self.if_busy not in get_args(IfBusy):
                raise Malformed(f"if_busy is 'queue', 'cancel' or 'refuse', not {self.if_busy!r}")
            if self.after is not None or self.at is not None:
                raise Malformed("a delayed message always queues: give if_busy, or after or at, not both")
        if self.after is not None:
            to_seconds(self.after)
        if self.at is not None:
            if self.after is not None:
                raise Malformed("give after or at, not both")
            if not isinstance(self.at, datetime) or self.at.utcoffset() is None:
                raise Malformed("at: must be a datetime with a time zone")
            if self.at.timestamp() > time.time() + MAX_DELAY:
                raise Malformed("at: must be within 100 years from now")


@attrs.define(weakref_slot=False)
class InjectHeader:
    """What a thread is told of an inject, beside its message. All are JSON values, to reach any node."""

    message_id: str
    sender: str = CONSOLE
    tags: Mapping[str, str] = NO_TAGS
    due_at: int = 0
    by: str = ""
    cancels: bool = False
    """Whether the thread's present work is to be cancelled."""


@attrs.frozen
class Receipt:
    """Where an injected message is, once it is on disk."""

    thread_id: str
    message_id: str
    seq: int = attrs.field(default=0, eq=False)
    """The message's seq; or, unless `exact`, one shortly before it."""
    exact: bool = attrs.field(default=True, eq=False)
