"""Messages from outside: checked, given a thread, and acknowledged once they are on disk."""

from collections import Counter
from collections.abc import Sequence
from hashlib import blake2b

import attrs
import trio

from xmlpipeline.config.specs import CONSOLE
from xmlpipeline.errors import Conflict, Full, Invalid, Malformed, NotFound, Problem, Refusal
from xmlpipeline.journal import Effects, Message, Record, agent_of, new_id
from xmlpipeline.pump.engine import Engine
from xmlpipeline.pump.roster import LONGEST_KEY, Parcel, Roster

LARGEST_BATCH = 1000

_IDEMPOTENCY = "idempotency"


@attrs.frozen
class Injection:
    to: str
    payload: object
    """An instance, a dict, or an XML element."""
    thread_id: str | None = None
    """The thread to add it to; None for a new one."""
    new_thread_id: str | None = None
    """The id for the new thread, from `new_id`, where records must name it beforehand."""
    node: str | None = None
    """The name of the one node that may ever run the new thread. `NotFound` unless it is running."""


@attrs.frozen
class Receipt:
    thread_id: str
    message_id: str
    seq: int = attrs.field(default=0, eq=False)
    """The message's seq; or, in the answer to a repeated request, one just before it."""


def check_all(roster: Roster, injections: Sequence[Injection], builtin: bool) -> list[Parcel]:
    """Check a batch. The first kind of refusal is raised, with every message that it applies to."""
    parcels: list[Parcel] = []
    refusals: list[tuple[int, Refusal]] = []
    for index, injection in enumerate(injections):
        try:
            parcels.append(roster.accept(injection.to, injection.payload, builtin=builtin))
        except Refusal as refusal:
            refusals.append((index, refusal))
    if not refusals:
        return parcels
    index, first = refusals[0]
    details = [problem for i, r in refusals if type(r) is type(first) for problem in _located(i, r)]
    raise type(first)(f"messages[{index}]: {first.message}", details)


def _located(index: int, refusal: Refusal) -> list[Problem]:
    if not isinstance(refusal, Invalid) or not refusal.details:
        return [Problem(f"messages[{index}]", refusal.message)]
    return [Problem(f"messages[{index}].payload.{p.path}".rstrip("."), p.problem) for p in refusal.details]


async def inject(
    engine: Engine,
    injections: Sequence[Injection],
    parcels: Sequence[Parcel],
    key: str | None,
    effects: Effects | None,
) -> list[Receipt]:
    """Commit all the messages or none. A repeat with the same `key` gets the same ids and changes nothing."""
    if key is None:
        return await _commit(engine, injections, parcels, effects, None)
    if not (0 < len(key) <= LONGEST_KEY and key.isprintable()):
        raise Malformed(f"an idempotency key must be 1 to {LONGEST_KEY} printable characters")
    asked = [(i.to, i.thread_id, p.payload.xml) for i, p in zip(injections, parcels, strict=True)]
    digest = blake2b(repr(asked).encode(), digest_size=16).hexdigest()
    async with engine.journal.exclusive(f"{_IDEMPOTENCY}:{key}"):
        earlier = await engine.journal.record(_IDEMPOTENCY, key)
        if earlier is None:
            # The key is not free again until the commit has ended, even if this request is given up.
            with trio.CancelScope(shield=True):
                return await _commit(engine, injections, parcels, effects, (key, digest))
    assert earlier is not None
    if earlier.data["digest"] != digest:
        raise Conflict("this idempotency key was already used for a different request")
    return [Receipt(thread, message, earlier.data["after"]) for thread, message in earlier.data["ids"]]


async def _commit(
    engine: Engine,
    injections: Sequence[Injection],
    parcels: Sequence[Parcel],
    effects: Effects | None,
    idempotency: tuple[str, str] | None,
) -> list[Receipt]:
    ledger = engine.ledger
    for injection in injections:
        if injection.node not in (None, ledger.node):
            raise NotFound(f"no node named {injection.node!r} is running")
    async with engine.holding([i.thread_id for i in injections if i.thread_id is not None]) as threads:
        for thread in threads.values():
            if thread.outcome == "killed":
                raise Conflict(f"thread {thread.id} was killed, and cannot be reopened")
        limit = ledger.roster.limits.mailbox
        for agent, count in Counter([agent_of(parcel.to) for parcel in parcels]).items():
            if engine.lane(agent).depth + count > limit:
                raise Full(f"the mailbox of {agent} is full: limits.mailbox is {limit}")

        batch = engine.committer.batch
        if effects is not None:
            batch.apply(attrs.evolve(effects, events=()))
        messages: list[Message] = []
        for injection, parcel in zip(injections, parcels, strict=True):
            if injection.thread_id is None:
                thread = ledger.open_thread(injection.new_thread_id or new_id(), agent_of(parcel.to))
            else:
                thread = threads[injection.thread_id]
                ledger.renew(thread)
            messages.append(ledger.post(thread, CONSOLE, parcel, None))
        if effects is not None:
            batch.apply(Effects(events=effects.events))
        if idempotency is not None:
            key, digest = idempotency
            data = {"digest": digest, "after": engine.hub.seq, "ids": [(m.thread_id, m.id) for m in messages]}
            batch.apply(Effects([Record(_IDEMPOTENCY, key, data, thread_id=messages[0].thread_id)]))
    await batch.committed()
    return [Receipt(message.thread_id, message.id, message.seq) for message in messages]
