"""Messages from outside: checked, given a thread, and acknowledged once they are on disk."""

from collections import Counter
from collections.abc import Callable, Sequence

import attrs
import trio

from xmlpipeline.errors import Full, Invalid, NotFound, Problem, Refusal
from xmlpipeline.journal import Effects, agent_of, new_id
from xmlpipeline.pump.destinations import destinations
from xmlpipeline.pump.engine import Engine
from xmlpipeline.pump.health import MIN_PROBE_SIZE, require_disk_space
from xmlpipeline.pump.idempotency import KeyedRequest
from xmlpipeline.pump.injection import InjectHeader, Injection, Receipt
from xmlpipeline.pump.registry import Registry, ValidatedMessage

MAX_BATCH_SIZE = 1000

Note = Callable[[Sequence[tuple[str, str]]], Effects]
"""Makes records from the thread's id and the message's id of each inject, for the same commit."""


def check_all(registry: Registry, injections: Sequence[Injection]) -> list[ValidatedMessage]:
    """Check a batch. The first kind of refusal is raised, with every message that it applies to."""
    messages: list[ValidatedMessage] = []
    refusals: list[tuple[int, Refusal]] = []
    for index, injection in enumerate(injections):
        try:
            messages.append(injection.check(registry))
        except Refusal as refusal:
            refusals.append((index, refusal))
    if not refusals:
        return messages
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
    messages: Sequence[ValidatedMessage],
    key: str | None,
    effects: Effects | Note | None,
) -> list[Receipt]:
    """Commit all the messages or none. A repeat with the same `key` gets the same ids and changes nothing."""
    if key is None:
        receipts = await _commit(engine, injections, messages, effects, None)
    else:
        receipts = await _commit_once(engine, KeyedRequest(key, injections, messages), effects)
    if unsure := [(r.thread_id, r.message_id) for r in receipts if not r.exact]:
        seqs = await engine.delivered(unsure)
        return [attrs.evolve(r, seq=seqs.get(r.message_id, r.seq)) for r in receipts]
    return receipts


async def _commit_once(
    engine: Engine, request: KeyedRequest, effects: Effects | Note | None
) -> list[Receipt]:
    async with engine.journal.exclusive(request.lock):
        if (receipts := await request.earlier(engine.journal)) is None:
            # The key is not free again until the commit has ended, even if this request is given up.
            with trio.CancelScope(shield=True):
                receipts = await _commit(engine, request.injections, request.messages, effects, request)
    assert receipts is not None
    return receipts


async def _commit(
    engine: Engine,
    injections: Sequence[Injection],
    messages: Sequence[ValidatedMessage],
    effects: Effects | Note | None,
    keyed: KeyedRequest | None,
) -> list[Receipt]:
    if (size := sum([len(m.payload.xml) + len(m.payload.view) for m in messages])) > MIN_PROBE_SIZE:
        await require_disk_space(engine.journal, size)
    for name in {i.node for i in injections if i.node not in (None, engine.threads.node)}:
        if name not in [node.name for node in await engine.nodes()]:
            raise NotFound(f"no node named {name!r} is running")
    async with destinations(engine, injections) as threads:
        threads.check(injections)
        _require_room(engine, messages)
        batch, after = engine.committer.batch, engine.events.seq
        if isinstance(effects, Effects):
            batch.apply(attrs.evolve(effects, events=()))
        added = [
            threads.add(injection, message, InjectHeader(new_id(), tags=injection.tags))
            for injection, message in zip(injections, messages, strict=True)
        ]
        if isinstance(effects, Effects):
            batch.apply(Effects(events=effects.events))
        elif effects is not None:
            batch.apply(effects([(m.thread_id, m.id) for m in added]))
        if keyed is not None:
            batch.apply(keyed.record([(m.thread_id, m.id) for m in added], after))
    await batch.committed()
    return [Receipt(m.thread_id, m.id, m.seq or after, m.seq > 0) for m in added]


def _require_room(engine: Engine, messages: Sequence[ValidatedMessage]) -> None:
    limit = engine.registry.limits.mailbox
    for agent, count in Counter([agent_of(message.to) for message in messages]).items():
        if engine.depth(agent) + count > limit:
            raise Full(f"the mailbox of {agent} is full: limits.mailbox is {limit}")
