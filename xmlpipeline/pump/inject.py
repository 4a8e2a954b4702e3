"""Messages from outside: checked, given a thread, and acknowledged once they are on disk."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from hashlib import blake2b

import attrs
import trio
from lxml import etree

from xmlpipeline.errors import Conflict, Full, Invalid, Malformed, NotFound, Problem, Refusal
from xmlpipeline.journal import Effects, Message, Record, Thread, agent_of, new_id, reads
from xmlpipeline.payloads import parse_xml
from xmlpipeline.payloads.parsing import document_text
from xmlpipeline.pump.engine import Engine
from xmlpipeline.pump.offloading import is_long, offload
from xmlpipeline.pump.registry import MAX_KEY_LENGTH, Registry, ValidatedMessage
from xmlpipeline.pump.state import LiveThread
from xmlpipeline.settings.specs import CONSOLE

MAX_BATCH_SIZE = 1000

_IDEMPOTENCY = "idempotency"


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


@attrs.frozen
class Receipt:
    """Where an injected message is, once it is on disk."""

    thread_id: str
    message_id: str
    seq: int = attrs.field(default=0, eq=False)
    """The message's seq; or, unless `exact`, one shortly before it."""
    exact: bool = attrs.field(default=True, eq=False)


@attrs.frozen
class _Forwarded:
    """A message for a thread that another node holds, which will give it its seq."""

    thread_id: str
    id: str
    seq: int = 0


def check_all(registry: Registry, injections: Sequence[Injection]) -> list[ValidatedMessage]:
    """Check a batch. The first kind of refusal is raised, with every message that it applies to."""
    messages: list[ValidatedMessage] = []
    refusals: list[tuple[int, Refusal]] = []
    for index, injection in enumerate(injections):
        try:
            messages.append(registry.accept(injection.to, injection.payload, builtin=False))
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
    effects: Effects | None,
) -> list[Receipt]:
    """Commit all the messages or none. A repeat with the same `key` gets the same ids and changes nothing."""
    if key is None:
        receipts = await _commit(engine, injections, messages, effects, None)
    else:
        receipts = await _commit_once(engine, injections, messages, effects, key)
    if unsure := [(r.thread_id, r.message_id) for r in receipts if not r.exact]:
        seqs = await engine.delivered(unsure)
        return [attrs.evolve(r, seq=seqs.get(r.message_id, r.seq)) for r in receipts]
    return receipts


async def _commit_once(
    engine: Engine,
    injections: Sequence[Injection],
    messages: Sequence[ValidatedMessage],
    effects: Effects | None,
    key: str,
) -> list[Receipt]:
    if not (0 < len(key) <= MAX_KEY_LENGTH and key.isprintable()):
        raise Malformed(f"an idempotency key must be 1 to {MAX_KEY_LENGTH} printable characters")
    digest = _digest(injections, [message.payload.xml for message in messages])
    async with engine.journal.exclusive(f"{_IDEMPOTENCY}:{key}"):
        earlier = await engine.journal.record(_IDEMPOTENCY, key)
        if earlier is None:
            # The key is not free again until the commit has ended, even if this request is given up.
            with trio.CancelScope(shield=True):
                return await _commit(engine, injections, messages, effects, (key, digest))
    assert earlier is not None
    if earlier.data["digest"] != digest and not await _means_the_same(engine, earlier, injections, messages):
        raise Conflict("this idempotency key was already used for a different request")
    return [Receipt(thread, message, earlier.data["after"], False) for thread, message in earlier.data["ids"]]


def _digest(injections: Sequence[Injection], texts: Sequence[str]) -> str:
    asked = [(each.to, each.thread_id, xml) for each, xml in zip(injections, texts, strict=True)]
    return blake2b(repr(asked).encode(), digest_size=16).hexdigest()


async def _means_the_same(
    engine: Engine, earlier: Record, injections: Sequence[Injection], messages: Sequence[ValidatedMessage]
) -> bool:
    """Whether the stored messages say what these do, though format 1 wrote them otherwise.

    It spelled a dict in a way of its own, and dropped the comments of XML.
    """
    ids, after, stored = earlier.data["ids"], earlier.data["after"], []
    if len(ids) != len(messages):
        return False
    for (thread_id, message_id), injection, message in zip(ids, injections, messages, strict=True):
        if (found := await engine.journal.read(reads.payload_of, thread_id, after, message_id)) is None:
            return False
        if isinstance(injection.payload, etree._Element):
            same = partial(_same_but_for_comments, found[0], message.payload.xml)
        else:
            same = partial(_same_meaning, message, *found)
        if not (await offload(same) if is_long(found[0]) or is_long(message.payload.xml) else same()):
            return False
        stored.append(found[0])
    return bool(_digest(injections, stored) == earlier.data["digest"])


def _same_but_for_comments(stored: str, xml: str) -> bool:
    return stored in (xml, document_text(parse_xml(xml)))


def _same_meaning(message: ValidatedMessage, xml: str, view: str) -> bool:
    return message.type.meaning(xml, view) == message.type.meaning(message.payload.xml, message.payload.view)


async def _commit(
    engine: Engine,
    injections: Sequence[Injection],
    messages: Sequence[ValidatedMessage],
    effects: Effects | None,
    idempotency: tuple[str, str] | None,
) -> list[Receipt]:
    for name in {i.node for i in injections if i.node not in (None, engine.threads.node)}:
        if name not in [node.name for node in await engine.nodes()]:
            raise NotFound(f"no node named {name!r} is running")
    async with engine.acquire_or_route(
        [i.thread_id for i in injections if i.thread_id is not None]
    ) as threads:
        _require_room(engine, threads.values(), messages)
        batch, after = engine.committer.batch, engine.events.seq
        if effects is not None:
            batch.apply(attrs.evolve(effects, events=()))
        added = [_add(engine, i, message, threads) for i, message in zip(injections, messages, strict=True)]
        if effects is not None:
            batch.apply(Effects(events=effects.events))
        if idempotency is not None:
            key, digest = idempotency
            data = {"digest": digest, "after": after, "ids": [(m.thread_id, m.id) for m in added]}
            batch.apply(Effects([Record(_IDEMPOTENCY, key, data, thread_id=added[0].thread_id)]))
    await batch.committed()
    return [Receipt(m.thread_id, m.id, m.seq or after, m.seq > 0) for m in added]


def _require_room(engine: Engine, threads: Iterable[Thread], messages: Sequence[ValidatedMessage]) -> None:
    for thread in threads:
        if thread.outcome == "killed":
            raise Conflict(f"thread {thread.id} was killed, and cannot be reopened")
    limit = engine.registry.limits.mailbox
    for agent, count in Counter([agent_of(message.to) for message in messages]).items():
        if engine.depth(agent) + count > limit:
            raise Full(f"the mailbox of {agent} is full: limits.mailbox is {limit}")


def _add(
    engine: Engine, injection: Injection, message: ValidatedMessage, threads: Mapping[str, Thread]
) -> Message | _Forwarded:
    if injection.thread_id is None:
        thread = engine.threads.open(
            injection.new_thread_id or new_id(), agent_of(message.to), injection.node
        )
    elif isinstance(found := threads[injection.thread_id], LiveThread):
        engine.threads.renew(thread := found)
    else:
        return _Forwarded(found.id, engine.forward(found.id, message))
    return engine.transitions.post(thread, CONSOLE, message, None)
