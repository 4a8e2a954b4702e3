"""What people do to work that is under way. Each returns once its change is on disk."""

import json
from typing import Literal

import trio

from xmlpipeline.errors import Conflict, Full, Malformed, NotFound
from xmlpipeline.journal import Effects, Event, Record
from xmlpipeline.pump import recovery
from xmlpipeline.pump.engine import PAUSE, Engine
from xmlpipeline.pump.ledger import APPROVAL
from xmlpipeline.pump.memos import check_name
from xmlpipeline.pump.step import to_json
from xmlpipeline.pump.work import LiveThread

Decision = Literal["approve", "deny", "edit"]

UNWIND = 5.0
"""How many seconds a kill gives cancelled steps to clean up. One that takes longer is cut loose."""

MOST_SIGNALS = 1000
"""How many values a thread keeps that nobody has waited for yet."""


async def kill(engine: Engine, thread_id: str, effects: Effects | None) -> None:
    async with engine.holding([thread_id]) as held:
        thread = held[thread_id]
        _require_active(thread)
        if effects is not None:
            engine.committer.batch.apply(effects)
        with engine.hub.ending(thread_id) as ended:
            engine.ledger.kill(thread)
            with trio.move_on_after(UNWIND, shield=True):
                await ended.wait()
        for delivery in list(thread.work.values()):
            engine.ledger.release(delivery)
        await engine.committer.batch.committed()


async def retry(engine: Engine, thread_id: str) -> list[str]:
    async with engine.journal.exclusive(f"retry:{thread_id!r}"), engine.holding([thread_id]) as held:
        thread = held[thread_id]
        await engine.committer.batch.committed()
        [stored] = await engine.journal.stored([thread_id], ["failed"])
        if thread.outcome == "killed":
            raise Conflict(f"thread {thread_id} was killed, and cannot be retried")
        # Not those whose asker is still at work: it has been told, and may be about to retry them itself.
        askers = {*thread.work, *(message.id for message in stored.messages)}
        letters = [m for m in stored.messages if m.id not in thread.work and m.ask_step not in askers]
        letters = sorted([*letters, *recovery.causes(letters, stored)], key=lambda message: message.seq)
        if not letters:
            raise Conflict(f"thread {thread_id} has no dead letters to retry")
        thread.outcome, thread.error = "completed", None
        engine.ledger.renew(thread)
        revived = recovery.revive(engine.ledger, thread, stored, letters)
        with trio.CancelScope(shield=True):
            await engine.committer.batch.committed()
    return [delivery.message.id for delivery in revived]


async def set_paused(engine: Engine, name: str, paused: bool) -> None:
    engine.ledger.roster.find(name)
    if "/" in name:
        raise Malformed(f"an agent is paused as a whole: give its name without a key, not {name!r}")
    lane, batch = engine.lane(name), engine.committer.batch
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
    engine: Engine, message_id: str, decision: Decision, payload: object, reason: str | None, by: str | None
) -> str:
    record = await engine.journal.record(APPROVAL, message_id)
    if record is None or record.thread_id is None:
        raise NotFound(f"there is no approval {message_id[:100]!r}")
    ledger = engine.ledger
    async with engine.holding([record.thread_id]) as held:
        thread = held[record.thread_id]
        delivery = thread.work.get(message_id)
        if delivery is None or delivery.progress.status != "held":
            raise Conflict(f"approval {message_id} is no longer pending")
        message = delivery.message
        edited = ledger.roster.accept(message.recipient, payload) if decision == "edit" else None
        ledger.decided(delivery, decision, by and ledger.clean(thread, by))
        if edited is not None:
            ledger.lane(delivery.agent).forget(delivery)
            message = ledger.post(thread, message.sender, edited, message.id, ledger.owed_to(delivery), True)
            thread.messages_spent -= 1
            ledger.settle(delivery, "replaced")
        elif decision == "deny":
            ledger.refuse(
                delivery, "denied", ledger.clean(thread, f"denied: {reason}" if reason else "denied")
            )
        else:
            ledger.advance(delivery, approved=True)
            ledger.readmit(delivery)
        await engine.committer.batch.committed()
    return message.id


async def signal(
    engine: Engine, thread_id: str, name: str, value: object, awaited: bool, effects: Effects | None
) -> bool:
    ledger = engine.ledger
    try:
        check_name(name)
    except ValueError as error:
        raise Malformed(str(error)) from None
    value = json.loads(to_json(value, "a signal's value", ledger.roster.limits.max_payload))
    async with engine.holding([thread_id]) as held:
        thread = held[thread_id]
        _require_active(thread)
        waiter = next((entry for entry in thread.awaited if entry[0] == name), None)
        if waiter is None and awaited:
            raise Conflict(f"nothing in thread {thread_id} is waiting for {name!r}")
        if waiter is None:
            _require_room(thread, value, ledger.roster.limits.max_payload)
        if effects is not None:
            engine.committer.batch.apply(effects)
        if waiter is None:
            thread.signals.setdefault(name, []).append(value)
            ledger.save_signals(thread, name)
        else:
            thread.awaited.remove(waiter)
            ledger.touch(thread)
            ledger.remember(waiter[1], waiter[2], {"value": value})
        await engine.committer.batch.committed()
    return waiter is not None


def _require_active(thread: LiveThread) -> None:
    if thread.status != "active":
        raise Conflict(f"thread {thread.id} has already ended: it is {thread.status}")


def _require_room(thread: LiveThread, value: object, limit: int) -> None:
    kept = [value for values in thread.signals.values() for value in values]
    if kept and (len(kept) >= MOST_SIGNALS or len(json.dumps([*kept, value])) > limit):
        raise Full(f"a thread keeps at most {MOST_SIGNALS} signals, or {limit} bytes, that nobody waits for")
