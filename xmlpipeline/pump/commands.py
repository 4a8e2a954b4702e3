"""What people do to work that is under way. Each returns once its change is on disk."""

import json
from typing import Literal

import trio

from xmlpipeline.errors import Conflict, Full, Malformed, NotFound, Refusal
from xmlpipeline.journal import Effects, Event, Record
from xmlpipeline.pump import recovery
from xmlpipeline.pump.engine import PAUSE, Engine
from xmlpipeline.pump.replay import check_name
from xmlpipeline.pump.state import LiveThread
from xmlpipeline.pump.step import to_json
from xmlpipeline.pump.transitions import APPROVAL

Decision = Literal["approve", "deny", "edit"]

UNWIND = 5.0
"""How many seconds a kill gives cancelled steps to clean up. One that takes longer is cut loose."""

MOST_SIGNALS = 1000
"""How many values a thread keeps that nobody has waited for yet."""


class Steering:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    async def kill(self, thread_id: str, effects: Effects | None) -> None:
        async with self.engine.holding([thread_id]) as held:
            thread = held[thread_id]
            _require_active(thread)
            if effects is not None:
                self.engine.committer.batch.apply(effects)
            with self.engine.hub.ending(thread_id) as ended:
                self.engine.ledger.kill(thread)
                with trio.move_on_after(UNWIND, shield=True):
                    await ended.wait()
            for delivery in list(thread.work.values()):
                self.engine.ledger.release(delivery)
            await self.engine.committer.batch.committed()

    async def retry(self, thread_id: str) -> list[str]:
        async with (
            self.engine.journal.exclusive(f"retry:{thread_id!r}"),
            self.engine.holding([thread_id]) as held,
        ):
            thread = held[thread_id]
            await self.engine.committer.batch.committed()
            [stored] = await self.engine.journal.stored([thread_id], ["failed"])
            if thread.outcome == "killed":
                raise Conflict(f"thread {thread_id} was killed, and cannot be retried")
            # Not those whose asker is still at work: it has been told, and may be about to retry them itself.
            askers = {*thread.work, *(message.id for message in stored.messages)}
            letters = [m for m in stored.messages if m.id not in thread.work and m.ask_step not in askers]
            letters = sorted([*letters, *recovery.causes(letters, stored)], key=lambda message: message.seq)
            if not letters:
                raise Conflict(f"thread {thread_id} has no dead letters to retry")
            thread.outcome, thread.error = "completed", None
            self.engine.ledger.renew(thread)
            revived = recovery.revive(self.engine.ledger, thread, stored, letters)
            with trio.CancelScope(shield=True):
                await self.engine.committer.batch.committed()
        return [delivery.message.id for delivery in revived]

    async def set_paused(self, name: str, paused: bool) -> None:
        self.engine.ledger.registry.find(name)
        if "/" in name:
            raise Malformed(f"an agent is paused as a whole: give its name without a key, not {name!r}")
        lane, batch = self.engine.lane(name), self.engine.committer.batch
        if lane.paused != paused:
            lane.paused = paused
            event = Event("agent_updated", None, (name,), {"agent": name, "paused": paused})
            if paused:
                batch.apply(Effects([Record(PAUSE, name, {})], events=[event]))
            else:
                batch.apply(Effects(removed=[(PAUSE, name)], events=[event]))
            batch.after += lane.announce, lane.advance
        await batch.committed()

    async def decide(
        self, message_id: str, decision: Decision, payload: object, reason: str | None, by: str | None
    ) -> str:
        record = await self.engine.journal.record(APPROVAL, message_id)
        if record is None or record.thread_id is None:
            raise NotFound(f"there is no approval {message_id[:100]!r}")
        ledger = self.engine.ledger
        async with self.engine.holding([record.thread_id]) as held:
            thread = held[record.thread_id]
            delivery = thread.work.get(message_id)
            if delivery is None or delivery.progress.status != "held":
                raise Conflict(f"approval {message_id} is no longer pending")
            message = delivery.message
            edited = ledger.registry.accept(message.recipient, payload) if decision == "edit" else None
            ledger.decided(delivery, decision, by and ledger.clean(thread, by))
            if edited is not None:
                ledger.lane(delivery.agent).forget(delivery)
                message = ledger.post(
                    thread, message.sender, edited, message.id, ledger.owed_to(delivery), True
                )
                thread.messages_spent -= 1
                ledger.settle(delivery, "replaced")
            elif decision == "deny":
                ledger.refuse(
                    delivery, "denied", ledger.clean(thread, f"denied: {reason}" if reason else "denied")
                )
            else:
                ledger.advance(delivery, approved=True)
                ledger.readmit(delivery)
            await self.engine.committer.batch.committed()
        return message.id

    async def signal(
        self, thread_id: str, name: str, value: object, awaited: bool, effects: Effects | None
    ) -> bool:
        ledger = self.engine.ledger
        try:
            check_name(name)
        except ValueError as error:
            raise Malformed(str(error)) from None
        value = json.loads(to_json(value, "a signal's value", ledger.registry.limits.max_payload))
        async with self.engine.holding([thread_id]) as held:
            thread = held[thread_id]
            _require_active(thread)
            waiter = next((entry for entry in thread.awaited if entry[0] == name), None)
            if waiter is None and awaited:
                raise Conflict(f"nothing in thread {thread_id} is waiting for {name!r}")
            if waiter is None:
                _require_room(thread, value, ledger.registry.limits.max_payload)
            if effects is not None:
                self.engine.committer.batch.apply(effects)
            if waiter is None:
                thread.signals.setdefault(name, []).append(value)
                ledger.save_signals(thread, name)
            else:
                thread.awaited.remove(waiter)
                ledger.touch(thread)
                ledger.remember(waiter[1], waiter[2], {"value": value})
            await self.engine.committer.batch.committed()
        return waiter is not None

    async def on_other_nodes(self, service: str) -> dict[str, Refusal]:
        """Have every other node run one of the pump's `services`. Returns their refusals, by name."""
        return {}


def _require_active(thread: LiveThread) -> None:
    if thread.status != "active":
        raise Conflict(f"thread {thread.id} has already ended: it is {thread.status}")


def _require_room(thread: LiveThread, value: object, limit: int) -> None:
    kept = [value for values in thread.signals.values() for value in values]
    if kept and (len(kept) >= MOST_SIGNALS or len(json.dumps([*kept, value])) > limit):
        raise Full(f"a thread keeps at most {MOST_SIGNALS} signals, or {limit} bytes, that nobody waits for")
