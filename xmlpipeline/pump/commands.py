"""What people do to work that is under way. Each command returns once its change is on disk."""

import json
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Literal

import trio

from xmlpipeline.errors import Conflict, Full, Malformed, NotFound, Refusal
from xmlpipeline.journal import Effects, Event, Message, Record, StoredThread, reads
from xmlpipeline.pump import cancellation, decisions, retries
from xmlpipeline.pump.engine import PAUSE, Engine
from xmlpipeline.pump.offloading import is_large, is_long, offload
from xmlpipeline.pump.registry import ValidatedMessage, check_name
from xmlpipeline.pump.state import Delivery, LiveThread
from xmlpipeline.pump.stored_json import to_json
from xmlpipeline.pump.transitions import APPROVAL

Decision = Literal["approve", "deny", "edit"]

MAX_SIGNALS = 1000
"""How many values a thread keeps that nobody has waited for yet."""


class Commands:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._transitions = engine.transitions
        self._committer = engine.committer

    async def kill(self, thread_id: str, effects: Effects | None) -> None:
        async with self.engine.acquire(thread_id) as thread:
            _require_active(thread)
            if effects is not None:
                self._committer.batch.apply(effects)
            with self.engine.events.thread_end(thread_id) as ended:
                self._transitions.kill(thread)
                with trio.move_on_after(retries.UNWIND_TIMEOUT, shield=True):
                    await ended.wait()
            for delivery in list(thread.work.values()):
                self._transitions.end(delivery)
            await self._committer.batch.committed()

    async def cancel(self, thread_id: str, by: str | None) -> list[str]:
        async with self.engine.acquire(thread_id) as thread:
            return await cancellation.cancel(self.engine.environment, thread, by)

    async def retry(self, thread_id: str, message_ids: Sequence[str] | None) -> list[str]:
        async with self._dead_letters(thread_id) as (thread, stored):
            if thread.outcome == "killed":
                raise Conflict(f"thread {thread_id} was killed, and cannot be retried")
            if not (letters := retries.to_retry(thread, stored, message_ids)):
                handled = any(letter.progress.handled for letter in stored.messages)
                hint = "; those whose asker went on are retried only if message_ids names them" * handled
                raise Conflict(f"thread {thread_id} has no dead letters to retry{hint}")
            ids = [letter.id for letter in retries.with_causes(stored, letters)]
            self.engine.threads.renew(thread, retried=True)
            if left := [m for m in retries.to_retry(thread, stored, None) if m.id not in ids]:
                self.engine.threads.mark_error(thread, f"{left[0].recipient}: {left[0].progress.error}")
            retries.revive_all(self._transitions, thread, stored, letters)
        return ids

    async def dismiss(self, thread_id: str, message_ids: Sequence[str] | None) -> list[str]:
        async with self._dead_letters(thread_id) as (thread, stored):
            if not (letters := retries.with_causes(stored, retries.named(thread, stored, message_ids))):
                raise Conflict(f"thread {thread_id} has no dead letters to dismiss")
            decisions.dismiss(self._transitions, thread, stored, letters)
        return [letter.id for letter in letters]

    @asynccontextmanager
    async def _dead_letters(self, thread_id: str) -> AsyncIterator[tuple[LiveThread, StoredThread]]:
        """A thread with its dead letters, which nobody else changes until the block's own commit."""
        async with (
            self.engine.acquire(thread_id) as thread,
            retries.dead_letters(self._transitions, self.engine.journal, thread) as stored,
        ):
            yield thread, stored

    async def unschedule(self, thread_id: str, message_id: str) -> None:
        async with self.engine.acquire(thread_id) as thread:
            delivery = thread.work.get(message_id)
            if delivery is not None and delivery.phase == "scheduled":
                self._transitions.settle(delivery, "dropped", "it was cancelled before it was due")
                await self._committer.batch.committed()
                return
        if message_id.isprintable() and await self.engine.journal.read(
            reads.has_message, thread_id, message_id
        ):
            raise Conflict(f"message {message_id} is not scheduled, so it cannot be cancelled")
        raise NotFound(f"thread {thread_id} has no message {message_id[:100]!r}")

    async def set_paused(self, name: str, paused: bool) -> None:
        self._transitions.registry.find(name)
        if "/" in name:
            raise Malformed(f"an agent is paused as a whole: give its name without a key, not {name!r}")
        queue, batch = self.engine.scheduler.queue(name), self._committer.batch
        if queue.paused != paused:
            queue.paused = paused
            event = Event("agent_updated", None, (name,), {"agent": name, "paused": paused})
            if paused:
                batch.apply(Effects([Record(PAUSE, name, {})], events=[event]))
            else:
                batch.apply(Effects(removed=[(PAUSE, name)], events=[event]))
                queue.unsaved_resumes += 1
                batch.callbacks.append(queue.resume_saved)
            batch.callbacks.insert(0, queue.announce)
        await batch.committed()

    async def decide(
        self, message_id: str, decision: Decision, payload: object, reason: str | None, by: str | None
    ) -> str:
        record = await self.engine.journal.record(APPROVAL, message_id)
        if record is None or record.thread_id is None:
            raise NotFound(f"there is no approval {message_id[:100]!r}")
        async with self.engine.acquire(record.thread_id) as thread:
            delivery = _held(thread, message_id)
            if decision == "edit":
                edited = await self._check_edit(delivery.message, payload)
                delivery = _held(thread, message_id)  # Again, since time has passed.
                message_id = decisions.replace(self._transitions, delivery, edited, reason, by).id
            elif decision == "deny":
                decisions.deny(self._transitions, delivery, reason, by)
            else:
                decisions.approve(self._transitions, delivery, reason, by)
            await self._committer.batch.committed()
        return message_id

    async def _check_edit(self, held: Message, payload: object) -> ValidatedMessage:
        check = partial(self._transitions.registry.accept_edit, held, payload)
        return await offload(check) if is_long(held.xml) or is_large(payload) else check()

    async def signal(
        self, thread_id: str, name: str, value: object, awaited: bool, effects: Effects | None
    ) -> bool:
        limit = self._transitions.registry.limits.max_payload
        try:
            check_name(name)
        except ValueError as error:
            raise Malformed(str(error)) from None
        value = json.loads(to_json(value, "a signal's value", limit))
        async with self.engine.acquire(thread_id) as thread:
            _require_active(thread)
            if not (delivered := name in thread.waits):
                if awaited:
                    raise Conflict(f"nothing in thread {thread_id} is waiting for {name!r}")
                _require_room(thread, value, limit)
            if effects is not None:
                self._committer.batch.apply(effects)
            self._transitions.memos.signal(thread, name, value)
            await self._committer.batch.committed()
        return delivered

    async def on_other_nodes(self, service: str) -> dict[str, Refusal]:
        """Have every other node run one of the pump's `services`. Returns their refusals, by name."""
        return {}


def _held(thread: LiveThread, message_id: str) -> Delivery:
    delivery = thread.work.get(message_id)
    if delivery is None or delivery.phase != "held":
        raise Conflict(f"approval {message_id} is no longer pending")
    return delivery


def _require_active(thread: LiveThread) -> None:
    if thread.status != "active":
        raise Conflict(f"thread {thread.id} has already ended: it is {thread.status}")


def _require_room(thread: LiveThread, value: object, limit: int) -> None:
    kept = [value for values in thread.signals.values() for value in values]
    if kept and (len(kept) >= MAX_SIGNALS or len(json.dumps([*kept, value])) > limit):
        raise Full(f"a thread keeps at most {MAX_SIGNALS} signals, or {limit} bytes, that nobody waits for")
