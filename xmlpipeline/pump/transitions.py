"""Every change to a thread, made in memory and put into the open batch in the same breath.

Nothing here awaits, so what one call changes is always one transaction. Memory runs ahead of the disk,
but steps begin and watchers hear only after the commit. If a commit fails nothing is rolled back: the
whole ledger is thrown away and made again from the journal, as after a crash.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs

from xmlpipeline.journal import (
    DONE,
    QUEUED,
    Batch,
    Committer,
    Effects,
    Event,
    Message,
    MessageStatus,
    Progress,
    Record,
    agent_of,
    new_id,
)
from xmlpipeline.pump.failures import Reason, storable
from xmlpipeline.pump.registry import Parcel, Registry, stored_form
from xmlpipeline.pump.scheduler import Lane
from xmlpipeline.pump.state import Delivery, LiveThread
from xmlpipeline.settings.specs import CONSOLE

APPROVAL = "approval"
"""The kind of record that says what became of a request for approval."""


class Ledger:
    def __init__(
        self, committer: Committer, registry: Registry, node: str, lane: Callable[[str], Lane]
    ) -> None:
        self.committer = committer
        self.registry = registry
        self.node = node
        self.lane = lane
        self.threads: dict[str, LiveThread] = {}

    # Threads

    def open_thread(self, thread_id: str, first: str) -> LiveThread:
        """A new thread, whose first message will be for the agent `first`."""
        participants = [CONSOLE, first]
        thread = self.threads[thread_id] = LiveThread(
            thread_id, participants=[*participants], owner=self.node
        )
        created = Event("thread_created", thread_id, participants, {"participants": participants})
        batch = thread.unsaved = self.committer.batch
        batch.events.append(created)
        batch.threads[thread] = created
        batch.joined.append((first, thread))
        return thread

    def renew(self, thread: LiveThread) -> None:
        """Give the thread fresh budgets, and reopen it if it has ended."""
        thread.messages_spent = thread.tokens_spent = 0
        self.touch(thread)
        if thread.status != "active":
            thread.status, thread.outcome, thread.error = "active", "completed", None
            thread.owner = self.node
            self._announce(thread)

    def blame(self, thread: LiveThread, error: str) -> None:
        """See that the thread ends as `error`. The first reason stays."""
        if thread.outcome == "completed":
            thread.outcome, thread.error = "error", error
            self.touch(thread)

    def kill(self, thread: LiveThread) -> None:
        """Drop all its work. It is `killed` once the running steps have unwound."""
        thread.outcome = "killed"
        self.touch(thread)
        for delivery in list(thread.work.values()):
            self.settle(delivery, "dropped", "the thread was killed")

    def afford(self, delivery: Delivery, messages: int) -> bool:
        """Whether a step may add so many messages. If not, all of the thread's work becomes dead letters."""
        thread, limit = delivery.thread, self.registry.limits.max_messages
        if thread.messages_spent + messages <= limit:
            return True
        error = f"the thread reached limits.max_messages ({limit})"
        thread.outcome, thread.error = "error", error
        self._report(delivery, error)
        # Asks stay open in their memos, so that a retry of the thread takes up where this leaves off.
        for other in thread.work.values():
            if other.memos:
                other.memos.owed.clear()
        for other in list(thread.work.values()):
            self.settle(other, "failed", error)
        return False

    def conclude(self, thread: LiveThread) -> None:
        if not thread.work and thread.status == "active":
            thread.status, thread.owner = thread.outcome, None
            self._announce(thread)

    def touch(self, thread: LiveThread) -> Batch:
        batch = self.committer.batch
        if thread.unsaved is not batch:
            thread.unsaved = batch
            batch.threads[thread] = None
        return batch

    def evict(self, thread: LiveThread) -> None:
        """Forget the thread, if it has no work and the journal knows all about it."""
        if thread.unsaved is not None and thread.unsaved.ended:
            thread.unsaved = None
        if not thread.work and not thread.holders and thread.unsaved is None:
            self.threads.pop(thread.id, None)

    # Messages

    def post(
        self,
        thread: LiveThread,
        sender: str,
        parcel: Parcel,
        parent_id: str | None,
        ask: tuple[Delivery, str] | None = None,
        approved: bool = False,
        message_id: str | None = None,
    ) -> Message:
        """Add a message, and queue it unless it is for the console. `ask` is who is owed its answer."""
        if parcel.to == CONSOLE:
            return self.note(thread, sender, parcel, parent_id, DONE)
        progress = Progress("queued", approved=True) if approved else QUEUED
        message = self.note(thread, sender, parcel, parent_id, progress, message_id)
        delivery = Delivery(message, thread, agent_of(parcel.to), progress, parcel.payload, parcel.type)
        if ask is not None:
            delivery.asker, message.ask_key = ask
            message.ask_step = ask[0].message.id
            ask[0].need_memos().owed[ask[1]] = delivery
        self.admit(delivery)
        return message

    def note(
        self,
        thread: LiveThread,
        sender: str,
        parcel: Parcel,
        parent_id: str | None,
        progress: Progress,
        message_id: str | None = None,
    ) -> Message:
        """Add a message to the history, and no more."""
        payload = parcel.payload
        message = Message(
            message_id or new_id(), thread.id, parent_id, sender, parcel.to,
            payload.type_name, payload.view, payload.xml, payload.shown_xml, progress,
        )  # fmt: skip
        batch = self.touch(thread)
        batch.events.append(message)
        thread.message_count += 1
        thread.messages_spent += 1
        if payload.secrets:
            thread.secrets = tuple({*thread.secrets, *payload.secrets})
        if (agent := agent_of(parcel.to)) not in thread.participants:
            thread.participants.append(agent)
            batch.joined.append((agent, thread))
        return message

    def admit(self, delivery: Delivery) -> None:
        """Take a message on as work. Unless it must be approved, it is in its mailbox after the commit."""
        lane, spec = self.lane(delivery.agent), self.registry.agents.get(delivery.agent)
        delivery.thread.work[delivery.message.id] = delivery
        lane.expect(delivery)
        # One that is already in the journal was let in before, perhaps under a higher limit.
        if lane.depth > self.registry.limits.mailbox and not delivery.message.seq:
            self.fail(delivery, f"its mailbox is full: limits.mailbox is {self.registry.limits.mailbox}")
        elif delivery.progress.status == "held":
            pass
        elif spec is not None and spec.approval and not delivery.progress.approved:
            self._hold(delivery)
        else:
            self.committer.batch.then(self._dispatch, delivery)

    def readmit(self, delivery: Delivery) -> None:
        """Take a message whose step has not begun out of the queues, and let it in under today's rules."""
        self.lane(delivery.agent).forget(delivery)
        self._vacate(delivery)
        self.admit(delivery)

    def advance(self, delivery: Delivery, **changes: Any) -> Batch:
        """Change the progress of a message that stays unfinished."""
        batch = self.committer.batch
        delivery.progress = batch.progress[delivery.message] = attrs.evolve(delivery.progress, **changes)
        return batch

    def finish(
        self,
        delivery: Delivery,
        sent: Sequence[Parcel],
        last: Parcel | None,
        forward: bool,
        state: str | None,
    ) -> None:
        """The step succeeded. `last` is its answer, or what it forwards."""
        thread, message = delivery.thread, delivery.message
        batch = self.touch(thread)
        if state is not None:
            thread.states[message.recipient] = batch.states[thread.id, message.recipient] = state
        for parcel in sent:
            self.post(thread, message.recipient, parcel, message.id)
        ask = self.owed_to(delivery)
        if last is None:
            self._answer(delivery, {"reply": None})
        elif forward and last.to != CONSOLE:
            self.post(thread, message.recipient, last, message.id, ask)
        else:
            self.note(thread, message.recipient, last, message.id, DONE)
            if ask is not None:
                self._answer(delivery, {"reply": None if forward else stored_form(last)})
        self.settle(delivery, "done")

    def fail(self, delivery: Delivery, error: str) -> None:
        """Make it a dead letter, and tell its asker; with none, the thread will end as `error`."""
        error = self.clean(delivery.thread, error)
        self._report(delivery, error)
        if self.owed_to(delivery) is None:
            self.blame(delivery.thread, f"{delivery.message.recipient}: {error}")
        self.refuse(delivery, "failed", error)

    def refuse(self, delivery: Delivery, reason: Reason, error: str) -> None:
        """End it as `failed` or `denied`, which is also what its asker is told."""
        self._answer(delivery, {"error": error, "reason": reason, "agent": delivery.message.recipient})
        self.settle(delivery, "denied" if reason == "denied" else "failed", error)

    def settle(self, delivery: Delivery, status: MessageStatus, error: str | None = None) -> None:
        """End a message, cancel its step, withdraw what that had asked, and so on down."""
        ending = [(delivery, status, error)]
        while ending:
            delivery, status, error = ending.pop()
            if delivery.settled:
                continue
            if delivery.progress.status == "held":
                self.decided(delivery, "withdrawn")
            delivery.progress = (
                DONE if status == "done" else attrs.evolve(delivery.progress, status=status, error=error)
            )
            self.touch(delivery.thread).progress[delivery.message] = delivery.progress
            if delivery.memos is not None:
                ending += [(c, "dropped", "its asker stopped waiting") for c in delivery.memos.owed.values()]
                self._close_memos(delivery)
            if delivery.scope is None:
                self.release(delivery)
            else:
                delivery.scope.cancel()

    def release(self, delivery: Delivery) -> None:
        """A settled message is no longer work: no task has it, or its task is given up on."""
        thread = delivery.thread
        if thread.work.get(delivery.message.id) is not delivery:
            return
        del thread.work[delivery.message.id]
        if delivery.queued:
            self.lane(delivery.agent).forget(delivery)
        self._vacate(delivery)
        self.conclude(thread)

    # Approvals

    def decided(self, delivery: Delivery, decision: str, by: str | None = None) -> None:
        """Record the end of a wait for approval. The message is left `queued`, for the caller to move on."""
        self.advance(delivery, status="queued")
        self._approval(delivery, "approval_decided", decision, {"decision": decision, "by": by})

    def _hold(self, delivery: Delivery) -> None:
        message = delivery.message
        self.advance(delivery, status="held")
        if not message.seq:
            message.progress = delivery.progress
        fields = {"from": message.sender, "payload_type": message.payload_type}
        self._approval(delivery, "approval_requested", "pending", fields)

    def _approval(self, delivery: Delivery, kind: str, status: str, fields: Mapping[str, Any]) -> None:
        message = delivery.message
        record = Record(APPROVAL, message.id, fields, status=status, thread_id=message.thread_id)
        self.committer.batch.apply(Effects([record]))
        self.tell(delivery, kind, {"id": message.id, **fields})

    # Memos

    def remember(self, delivery: Delivery, key: str, memo: Mapping[str, Any] | str | None) -> None:
        """Write a memo, or with None remove it, and wake the step if it waits for that one."""
        memos = delivery.need_memos()
        text = memo if memo is None or isinstance(memo, str) else json.dumps(memo)
        if text is None:
            memos.values.pop(key, None)
        else:
            memos.values[key] = text
        memos.unsaved = self.committer.batch
        memos.unsaved.memos[delivery.thread.id, delivery.message.id, key] = text
        if (waker := memos.wakers.pop(key, None)) is not None:
            waker.set()

    def withdraw(self, asker: Delivery, key: str, memo: Mapping[str, Any] | None, why: str) -> None:
        """Close an ask or a `wait_for` that is still open, leaving `memo` in its place."""
        thread = asker.thread
        thread.awaited = [entry for entry in thread.awaited if entry[1:] != (asker, key)]
        self.remember(asker, key, memo)
        if carrier := asker.need_memos().owed.pop(key, None):
            self.settle(carrier, "dropped", why)

    def owed_to(self, delivery: Delivery) -> tuple[Delivery, str] | None:
        """The step and memo that wait for this message's answer, if any still does."""
        asker, key = delivery.asker, delivery.message.ask_key
        if asker is None or key is None or asker.need_memos().owed.get(key) is not delivery:
            return None
        return asker, key

    def save_signals(self, thread: LiveThread, name: str) -> None:
        if not thread.signals.get(name):
            thread.signals.pop(name, None)
        text = json.dumps(thread.signals[name]) if name in thread.signals else None
        self.touch(thread).signals[thread.id, name] = text

    def _answer(self, delivery: Delivery, memo: Mapping[str, Any]) -> None:
        if ask := self.owed_to(delivery):
            del ask[0].need_memos().owed[ask[1]]
            self.remember(*ask, memo)

    def _close_memos(self, delivery: Delivery) -> None:
        """A dead letter keeps what its step had got, for a retry. Any other settled message keeps nothing."""
        memos, thread = delivery.need_memos(), delivery.thread
        thread.awaited = [entry for entry in thread.awaited if entry[1] is not delivery]
        memos.wakers.clear()
        for key in list(memos.owed if delivery.progress.status == "failed" else memos.values):
            self.remember(delivery, key, None)
        memos.owed.clear()

    # Events

    def tell(self, delivery: Delivery, kind: str, fields: Mapping[str, Any]) -> None:
        """Journal an event about a message's step."""
        event = Event(kind, delivery.thread.id, (delivery.agent,), {"agent": delivery.agent, **fields})
        self.committer.batch.events.append(event)

    def clean(self, thread: LiveThread, text: str) -> str:
        """Text from a handler, made fit to store and to show."""
        redact = self.registry.redact
        return storable((redact.including(thread.secrets) if thread.secrets else redact)(text))

    def _report(self, delivery: Delivery, error: str) -> None:
        self.tell(delivery, "error", {"error": error, "message_id": delivery.message.id})

    def _announce(self, thread: LiveThread) -> None:
        fields = {"status": thread.status, "message_count": thread.message_count, "error": thread.error}
        self.touch(thread).events.append(
            Event("thread_updated", thread.id, tuple(thread.participants), fields)
        )

    # Mailboxes

    def _dispatch(self, delivery: Delivery) -> None:
        if delivery.progress.status != "queued" or delivery.ready or delivery.mailbox or not delivery.queued:
            return
        spec = self.registry.agents.get(delivery.agent)
        if spec is None or not spec.stateless:
            mailbox = delivery.mailbox = delivery.thread.mailboxes.setdefault(delivery.message.recipient, [])
            mailbox.append(delivery)
            if len(mailbox) > 1:
                return
        self.lane(delivery.agent).offer(delivery)

    def _vacate(self, delivery: Delivery) -> None:
        mailbox, delivery.mailbox = delivery.mailbox, None
        if mailbox is None:
            return
        if mailbox[0] is delivery:
            self.committer.batch.then(self._pass_turn, mailbox)
        else:
            mailbox.remove(delivery)

    def _pass_turn(self, mailbox: list[Delivery]) -> None:
        gone = mailbox.pop(0)
        if mailbox:
            self.lane(gone.agent).offer(mailbox[0])
        else:
            del gone.thread.mailboxes[gone.message.recipient]
