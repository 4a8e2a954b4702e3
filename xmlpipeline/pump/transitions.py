"""Every change to a delivery, made in memory and put into the open batch at once.

Nothing here awaits, so what one call changes is always one transaction. Memory runs ahead of the disk,
but steps begin and watchers hear only after the commit. If a commit fails nothing is rolled back: all that
is in memory is thrown away and made again from the journal, as after a crash.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import trio

from xmlpipeline.journal import (
    DONE,
    QUEUED,
    Batch,
    Effects,
    Event,
    Message,
    MessageStatus,
    Progress,
    Record,
    agent_of,
)
from xmlpipeline.journal.memos import Cleared, Failure, Outcome, Reply
from xmlpipeline.pump.failures import agent_is_gone, storable, too_many_scheduled
from xmlpipeline.pump.injection import InjectHeader
from xmlpipeline.pump.memos import Ask, Memos
from xmlpipeline.pump.recorder import Recorder
from xmlpipeline.pump.registry import Registry, ValidatedMessage
from xmlpipeline.pump.scheduler import Scheduler
from xmlpipeline.pump.state import Delivery, LiveThread, Phase
from xmlpipeline.pump.threads import Threads
from xmlpipeline.settings.specs import CONSOLE

APPROVAL = "approval"
"""The kind of record that says what became of a request for approval."""


class Transitions:
    def __init__(self, threads: Threads, scheduler: Scheduler, registry: Registry) -> None:
        self.committer = threads.committer
        self.threads = threads
        self.memos = Memos(threads)
        self.scheduler = scheduler
        self.registry = registry
        self.swapped = trio.lowlevel.ParkingLot()
        """Woken when `registry` is replaced."""

    # The way in

    def receive(self, thread: LiveThread, sent: ValidatedMessage, header: InjectHeader) -> Message:
        """Add an injected message, which gives the thread fresh budgets and reopens it if it has ended."""
        self.threads.renew(thread)
        if header.tags:
            self.threads.tag(thread, header.tags)
        progress = self._due(header.due_at) if header.due_at else QUEUED
        message = self.post(thread, header.sender, sent, None, None, progress, header.message_id)
        message.by = header.by
        return message

    def post_later(self, delivery: Delivery, sent: ValidatedMessage, seconds: float) -> None:
        """Add a message from this one's step, to be queued after a delay."""
        step, progress = delivery.message, self._due(self.scheduler.timers.due_after(seconds))
        self.post(delivery.thread, step.recipient, sent, step, None, progress)

    def _due(self, at: int) -> Progress:
        return Progress("scheduled", due_at=at) if at > self.scheduler.timers.now() else QUEUED

    def release(self, delivery: Delivery) -> None:
        """Queue a delayed message that is due, even if the mailbox is full. An inject's budgets begin now."""
        if delivery.message.parent_id is None:
            self.threads.renew(delivery.thread)
        self.scheduler.queue(delivery.agent).move(delivery, "new")
        # The event's seq is also what tells its place in the mailbox after a restart.
        self.record_event(delivery, "message_due", {"message_id": delivery.message.id})
        self.requeue(delivery, due_at=0)

    def post(
        self,
        thread: LiveThread,
        sender: str,
        sent: ValidatedMessage,
        parent: Message | None,
        ask: Ask | None = None,
        progress: Progress = QUEUED,
        message_id: str | None = None,
    ) -> Message:
        """Add a message, and queue it unless it is for the console. `ask` is who waits for its answer."""
        if sent.to == CONSOLE:
            return self.threads.append_history(thread, sender, sent, parent, DONE)
        message = self.threads.append_history(thread, sender, sent, parent, progress, message_id)
        delivery = Delivery(message, thread, agent_of(sent.to), progress, sent.payload, sent.type)
        if ask is not None:
            message.ask_step, message.ask_key = ask[0].message.id, ask[1]
            self.memos.link(*ask, delivery)
        if sent.exempt:
            self.update(delivery, exempt=True)
        limits = self.registry.limits
        known = delivery.agent in self.registry.agents or self.registry.unlisted.server_of(delivery.agent)
        if not known:  # A reload has come since it was checked.
            self._refuse(delivery, agent_is_gone(delivery.agent))
        elif progress.due_at and self.scheduler.timers.count >= limits.max_scheduled:
            self._refuse(delivery, too_many_scheduled(limits.max_scheduled))
        elif self.scheduler.queue(delivery.agent).depth >= limits.mailbox and progress is QUEUED:
            self._refuse(delivery, f"its mailbox is full: limits.mailbox is {limits.mailbox}")
        else:
            self.admit(delivery)
            message.progress = delivery.progress
        return message

    def _refuse(self, delivery: Delivery, error: str) -> None:
        self.threads.add_work(delivery)
        self.fail(delivery, error)

    def admit(self, delivery: Delivery) -> None:
        """Take a message on as work. Unless it is held or delayed, it is in its mailbox after the commit."""
        self.threads.add_work(delivery)
        progress, queue = delivery.progress, self.scheduler.queue(delivery.agent)
        if progress.status == "held":
            queue.move(delivery, "held")
        elif progress.due_at:
            queue.move(delivery, "scheduled")
            delivery.payload = None  # Its step reads the XML again, which saves memory meanwhile.
            self.scheduler.timers.add(delivery)
        elif self.registry.need_approval and self.needs_approval(delivery):
            self.hold(delivery)
        else:
            queue.move(delivery, "committing")
            if self.threads.runs_here(delivery.thread):
                self.committer.batch.after_commit(self.scheduler.enqueue, delivery)

    def requeue(self, delivery: Delivery, **changes: Any) -> None:
        """Admit a message that is already in the journal. It joins the queue now, also after a restart."""
        # One that failed before it was due still waits for its time.
        status = "scheduled" if changes.get("due_at", delivery.progress.due_at) else "queued"
        batch = self.update(delivery, status=status, handled=False, **changes)
        batch.requeued[delivery.message] = len(batch.events)
        self.admit(delivery)

    def update(self, delivery: Delivery, **changes: Any) -> Batch:
        """Change the progress of a message that stays unfinished."""
        batch = self.committer.batch
        delivery.progress = batch.progress[delivery.message] = attrs.evolve(delivery.progress, **changes)
        return batch

    def require_budget(self, delivery: Delivery, messages: int) -> bool:
        """Fail the whole thread, and return False, unless its budget has room for so many more messages."""
        thread, limit = delivery.thread, self.registry.limits.max_messages
        if thread.messages_spent + messages <= limit:
            return True
        error = f"the thread reached limits.max_messages ({limit})"
        self.threads.mark_error(thread, error, replace=True)
        self._record_error(delivery, error)
        # Asks stay open in their memos, so that a retry of the thread takes up where this leaves off.
        for other in thread.work.values():
            if other.memos:
                other.memos.asked.clear()
        for other in list(thread.work.values()):
            self.settle(other, "failed", error)
        return False

    # The ways out

    def finish(
        self,
        delivery: Delivery,
        sent: Sequence[ValidatedMessage],
        last: ValidatedMessage | None,
        forward: bool,
        state: str | None,
    ) -> None:
        """The step succeeded. `last` is its answer, or what it forwards."""
        thread, message = delivery.thread, delivery.message
        if state is not None:
            self.threads.save_state(thread, message.recipient, state)
        for each in sent:
            self.post(thread, message.recipient, each, message)
        ask = None if delivery.asker is None else self.memos.ask_of(delivery)
        if last is not None and forward and last.to != CONSOLE:
            self.post(thread, message.recipient, last, message, ask)
        else:
            answer_id = None
            if last is not None:
                answer_id = self.threads.append_history(thread, message.recipient, last, message, DONE).id
            if ask is not None:
                payload = None if last is None or forward else last.stored()
                self.memos.answer(ask, Reply(payload, delivery.agent, answer_id))
        self.settle(delivery, "done")

    def fail(self, delivery: Delivery, error: str) -> None:
        """Make it a dead letter, and tell its asker; with none, the thread will end as `error`."""
        error, recipient = self.sanitize(delivery.thread, error), delivery.message.recipient
        self._record_error(delivery, error)
        if ask := self.memos.ask_of(delivery):
            self.memos.answer(ask, Failure(error, "failed", recipient))
        else:
            self.threads.mark_error(delivery.thread, f"{recipient}: {error}")
        self.settle(delivery, "failed", error)

    def kill(self, thread: LiveThread) -> None:
        """Drop all its work. It is `killed` once the running steps have unwound."""
        self.threads.mark_killed(thread)
        for delivery in list(thread.work.values()):
            self.settle(delivery, "dropped", "the thread was killed")

    def withdraw(self, asker: Delivery, key: str, outcome: Outcome | None, why: str) -> None:
        """End a wait with this outcome, or with None so that it is done afresh, and drop what it asked."""
        if outcome is None:
            self.memos.change(asker, key, state=Cleared(), order=0)
        else:
            self.memos.record_outcome(asker, key, outcome)
        if asked := asker.need_memos().asked.pop(key, None):
            self.settle(asked, "dropped", why)

    def settle(self, delivery: Delivery, status: MessageStatus, error: str | None = None) -> None:
        """Give a message its final status, cancel its step, withdraw what that had asked, and so on down."""
        ending = [(delivery, status, error)]
        while ending:
            delivery, status, error = ending.pop()
            if delivery.settled:
                continue
            if delivery.progress.status == "held":
                self.record_decision(delivery, "withdrawn", None)
            delivery.progress = (
                DONE if status == "done" else attrs.evolve(delivery.progress, status=status, error=error)
            )
            self.threads.touch(delivery.thread).progress[delivery.message] = delivery.progress
            if status != "done" and (delivery.memos is not None or delivery.progress.attempt > 1):
                self._record_stopped(delivery)
            if delivery.memos is not None:
                ending += [(d, "dropped", "its asker stopped waiting") for d in delivery.memos.asked.values()]
                self.memos.close(delivery)
            if delivery.phase in ("running", "backoff"):
                self.scheduler.queues[delivery.agent].move(delivery, "ending")
                if delivery.scope is not None:
                    delivery.scope.cancel()
            else:
                self.end(delivery)

    def end(self, delivery: Delivery) -> None:
        """A settled message is no longer work: no worker has it, or its worker is given up on."""
        if delivery.phase != "ended":
            self._unschedule(delivery, "ended")
            self.threads.remove_work(delivery)

    def _unschedule(self, delivery: Delivery, phase: Phase) -> None:
        if self.scheduler.remove(delivery, phase):
            self.committer.batch.after_commit(self.scheduler.pass_turn, delivery)

    # Approvals

    def needs_approval(self, delivery: Delivery) -> bool:
        if delivery.agent not in self.registry.need_approval or delivery.progress.approved:
            return False
        # A function's verdict lapses once its agent asks for approval of every message.
        return not (delivery.progress.exempt and delivery.agent in self.registry.approval_functions)

    def hold(self, delivery: Delivery) -> None:
        """Ask for approval of a message whose step has not begun."""
        message = delivery.message
        self._unschedule(delivery, "held")
        self.update(delivery, status="held")
        fields = {"from": message.sender, "payload_type": message.payload_type}
        self._record_approval(delivery, "approval_requested", "pending", fields)

    def record_decision(
        self, delivery: Delivery, decision: str, by: str | None, reason: str | None = None
    ) -> None:
        """Say what became of a request for approval. The caller then queues or settles the message."""
        self.update(delivery, status="queued")
        fields = {"decision": decision, "by": by and self.sanitize(delivery.thread, by)}
        if reason:
            fields["reason"] = self.sanitize(delivery.thread, reason)
        self._record_approval(delivery, "approval_decided", decision, fields)

    def _record_approval(self, delivery: Delivery, kind: str, status: str, fields: Mapping[str, Any]) -> None:
        message = delivery.message
        record = Record(APPROVAL, message.id, fields, status=status, thread_id=message.thread_id)
        self.committer.batch.apply(Effects([record]))
        self.record_event(delivery, kind, {"id": message.id, **fields})

    # Events and recordings

    def recorder(self, delivery: Delivery) -> Recorder:
        return Recorder(self.committer, self.registry, delivery)

    def _record_stopped(self, delivery: Delivery) -> None:
        """Keep the recording of a step that has not ended by itself."""
        if delivery.message not in self.committer.batch.recordings:
            self.recorder(delivery).step(saw_state=delivery.message.recipient in delivery.thread.states)

    def record_event(self, delivery: Delivery, kind: str, fields: Mapping[str, Any]) -> None:
        """Journal an event about a message's step."""
        event = Event(kind, delivery.thread.id, (delivery.agent,), {"agent": delivery.agent, **fields})
        self.committer.batch.events.append(event)

    def sanitize(self, thread: LiveThread, text: str) -> str:
        """Text from a handler, with secrets masked, fit to store and to show."""
        redact = self.registry.redact
        return storable((redact.including(thread.secrets) if thread.secrets else redact)(text))

    def _record_error(self, delivery: Delivery, error: str) -> None:
        self.record_event(delivery, "error", {"error": error, "message_id": delivery.message.id})
