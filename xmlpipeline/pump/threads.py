"""The threads that are in memory, and every change to one.

A change is made in memory and put into the open batch at once. Nothing here awaits, so what a caller
changes between two checkpoints is always one transaction.
"""

import json
import math
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import attrs
import trio

from xmlpipeline.journal import (
    NO_TAGS,
    Batch,
    Committer,
    Event,
    Message,
    Progress,
    StoredThread,
    Thread,
    Usage,
    agent_of,
    new_id,
    writes,
)
from xmlpipeline.pump.registry import ValidatedMessage
from xmlpipeline.pump.state import Delivery, LiveThread
from xmlpipeline.settings.specs import CONSOLE

CACHED_TOKENS_PER_TOKEN = 10
"""So many tokens read from a provider's cache count as one against `limits.max_tokens`."""


class Threads:
    def __init__(self, committer: Committer, node: str) -> None:
        self.committer = committer
        self.node = node
        self.live: dict[str, LiveThread] = {}

    # Into memory and out of it

    def open(
        self,
        thread_id: str,
        first: str,
        pinned_to: str | None,
        subject: str = "",
        key: str | None = None,
        tags: Mapping[str, str] = NO_TAGS,
    ) -> LiveThread:
        """A new thread, whose first message will be for the agent `first`."""
        participants = [CONSOLE, first]
        thread = LiveThread(thread_id, participants=[*participants], owner=self.node, pinned_to=pinned_to)
        thread.subject, thread.key = subject, key
        self.live[thread_id] = thread
        fields: dict[str, object] = {"participants": participants}
        created = Event("thread_created", thread_id, participants, fields)
        batch = thread.unsaved = self.committer.batch
        batch.events.append(created)
        batch.threads[thread] = created
        batch.joined.append((first, thread))
        if key is not None or tags:
            self._save_tags(thread, tags)
            fields |= {"key": key, "tags": thread.tags}
        if subject:
            fields["user"] = subject
        if pinned_to is not None:
            batch.jobs.append(partial(writes.pin, thread_id=thread_id, node=pinned_to))
        return thread

    def load(self, stored: StoredThread) -> LiveThread:
        """Put a stored thread into memory, as yet without its work."""
        row = {field.name: getattr(stored.thread, field.name) for field in attrs.fields(Thread)}
        thread = self.live[row["id"]] = LiveThread(**row, states=stored.states, signals=stored.signals)
        if thread.status == "active":
            thread.owner = self.node
        return thread

    def retain(self, thread: LiveThread) -> LiveThread:
        """Keep it in memory until `release`."""
        thread.references += 1
        return thread

    def release(self, thread: LiveThread) -> None:
        thread.references -= 1
        self.evict(thread)

    def evict(self, thread: LiveThread) -> None:
        """Forget the thread, if it has no work and the journal knows all about it."""
        if thread.unsaved is not None and thread.unsaved.ended:
            thread.unsaved = None
        if not thread.work and not thread.references and thread.unsaved is None:
            self.live.pop(thread.id, None)

    def runs_here(self, thread: LiveThread) -> bool:
        """Whether this node may run its steps."""
        return True

    def touch(self, thread: LiveThread) -> Batch:
        """The open batch, which will write the thread's row."""
        batch = self.committer.batch
        if thread.unsaved is not batch:
            thread.unsaved = batch
            batch.threads[thread] = None
        return batch

    # Its state

    def renew(self, thread: LiveThread, *, retried: bool = False) -> None:
        """Give it fresh budgets, and reopen it if it has ended. A retry also clears an error to come."""
        thread.messages_spent = thread.tokens_spent = thread.nanodollars_spent = 0
        self.touch(thread)
        ended = thread.status != "active"
        if ended or (retried and thread.state == "failing"):
            thread.enter("active")
            thread.error, thread.owner = None, self.node
        if ended or retried:
            self.announce(thread)

    def mark_error(self, thread: LiveThread, error: str, *, replace: bool = False) -> None:
        """See that it ends as `error`. The first reason stays, unless this one is to replace it."""
        if thread.state == "active":
            thread.enter("failing")
        elif not (replace and thread.state == "failing"):
            return
        thread.error = error
        self.touch(thread)

    def mark_killed(self, thread: LiveThread) -> None:
        if thread.state != "killing":
            thread.enter("killing")
            self.touch(thread)

    def add_work(self, delivery: Delivery) -> None:
        delivery.thread.work[delivery.message.id] = delivery

    def remove_work(self, delivery: Delivery) -> None:
        thread = delivery.thread
        del thread.work[delivery.message.id]
        thread.letter_changes += delivery.progress.status == "failed"
        if not thread.work:
            self.end_if_idle(thread)

    def set_handled(self, thread: LiveThread, step: str, key: str, handled: bool) -> None:
        """Say whether the dead letter of an ask, given by its step and memo key, is handled."""
        self.committer.batch.handled.setdefault(thread.id, {})[step, key] = handled
        thread.letter_changes += 1

    def end_if_idle(self, thread: LiveThread) -> None:
        if not thread.work and thread.status == "active":
            thread.enter(thread.outcome)
            thread.owner = None
            self.announce(thread)

    def announce(self, thread: LiveThread, **more: object) -> None:
        fields = {"status": thread.status, "message_count": thread.message_count, "error": thread.error}
        if thread.subject:
            fields["user"] = thread.subject
        self.touch(thread).events.append(
            Event("thread_updated", thread.id, tuple(thread.participants), fields | more if more else fields)
        )

    def tag(self, thread: LiveThread, tags: Mapping[str, str | None]) -> None:
        """Set these tags, and remove those whose value is None."""
        if changes := {name: value for name, value in tags.items() if thread.tags.get(name) != value}:
            self._save_tags(thread, changes)
            self.announce(thread, tags=thread.tags)

    def _save_tags(self, thread: LiveThread, changes: Mapping[str, str | None]) -> None:
        thread.tags = {name: value for name, value in {**thread.tags, **changes}.items() if value is not None}
        self.touch(thread).tags.update(((thread, name), value) for name, value in changes.items())

    # Its history and its actors' state

    def append_history(
        self,
        thread: LiveThread,
        sender: str,
        sent: ValidatedMessage,
        parent: Message | None,
        progress: Progress,
        message_id: str | None = None,
    ) -> Message:
        """Add a message to the history, without queueing it. An edit replaces one, and so costs no budget."""
        payload = sent.payload
        message = Message(
            message_id or new_id(), thread.id, parent.id if parent else None, sender, sent.to,
            payload.type_name, payload.view, payload.xml, payload.shown_xml, progress,
        )  # fmt: skip
        message.inject_id = message.id if parent is None else parent.inject_id
        if parent is not None and parent.by and parent.sender != CONSOLE:
            message.by = parent.by
        batch = self.touch(thread)
        batch.events.append(message)
        thread.message_count += 1
        thread.messages_spent += not progress.approved
        if payload.secrets:
            self.add_secrets(thread, payload.secrets)
        if (agent := agent_of(sent.to)) not in thread.participants:
            thread.participants.append(agent)
            batch.joined.append((agent, thread))
        return message

    def count_starts(self, thread: LiveThread, count: int) -> None:
        """They are in other threads' histories, and on this one's budget."""
        thread.messages_spent += count
        self.touch(thread)

    def add_secrets(self, thread: LiveThread, secrets: Iterable[str]) -> None:
        thread.secrets = tuple({*thread.secrets, *secrets})

    def save_state(self, thread: LiveThread, actor: str, state: str) -> None:
        thread.states[actor] = self.touch(thread).states[thread.id, actor] = state

    # Its tokens and its money

    def charge(self, thread: LiveThread, usage: Usage) -> None:
        cached = usage.cached_input_tokens
        thread.tokens_spent += usage.input_tokens - cached + usage.output_tokens
        thread.tokens_spent += math.ceil(cached / CACHED_TOKENS_PER_TOKEN)
        thread.nanodollars_spent += usage.nanodollars
        self.touch(thread).usage.append((thread.id, usage))

    def reserve(self, thread: LiveThread, tokens: int, nanodollars: int) -> None:
        thread.tokens_reserved += tokens
        thread.nanodollars_reserved += nanodollars

    def unreserve(self, thread: LiveThread, tokens: int, nanodollars: int) -> None:
        thread.tokens_reserved -= tokens
        thread.nanodollars_reserved -= nanodollars
        if thread.reservation_ended is not None:
            thread.reservation_ended.set()
            thread.reservation_ended = None

    def next_unreserve(self, thread: LiveThread) -> trio.Event:
        if thread.reservation_ended is None:
            thread.reservation_ended = trio.Event()
        return thread.reservation_ended

    # Its signals

    def keep_signal(self, thread: LiveThread, name: str, value: object, first: bool) -> None:
        """Keep a value for a later `wait_for`: after the others, or with `first` before them."""
        kept = thread.signals.setdefault(name, [])
        kept.insert(0 if first else len(kept), value)
        self._save_signals(thread, name)

    def take_signal(self, thread: LiveThread, name: str) -> Any:
        value = thread.signals[name].pop(0)
        if not thread.signals[name]:
            del thread.signals[name]
        self._save_signals(thread, name)
        return value

    def add_wait(self, name: str, delivery: Delivery, key: str) -> None:
        delivery.thread.waits.setdefault(name, OrderedDict())[delivery, key] = None

    def remove_wait(self, name: str, delivery: Delivery, key: str) -> None:
        waits = delivery.thread.waits
        if name in waits:
            waits[name].pop((delivery, key), None)
            if not waits[name]:
                del waits[name]

    def _save_signals(self, thread: LiveThread, name: str) -> None:
        text = json.dumps(thread.signals[name]) if name in thread.signals else None
        self.touch(thread).signals[thread.id, name] = text
