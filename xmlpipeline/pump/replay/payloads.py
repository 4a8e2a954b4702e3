"""Stored payloads, read under today's classes and schemas."""

import json
import logging
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from hashlib import blake2b
from typing import Any

import trio
from lxml import etree

from xmlpipeline.errors import Refusal
from xmlpipeline.journal import JournalError, Message, agent_of, reads
from xmlpipeline.journal.memos import StoredPayload
from xmlpipeline.payloads import Payload, PayloadType, parse_json, parse_xml
from xmlpipeline.pump.failures import describe
from xmlpipeline.pump.offloading import is_long, offload
from xmlpipeline.pump.registry import Registry
from xmlpipeline.pump.replay.calls import kind_of
from xmlpipeline.pump.replay.replay import Replay
from xmlpipeline.pump.step import Step
from xmlpipeline.serialization import Unreadable

log = logging.getLogger("xmlpipeline")

REREAD_INTERVAL = 0.25


def ask_name(to: str, kind: PayloadType, payload: Payload) -> str:
    meaning = kind.meaning(payload.xml, payload.view)
    return f"ask:{to}:{blake2b(meaning.encode(), digest_size=12).hexdigest()}"


def _name_today(sent: Message, kind: PayloadType) -> str:
    return ask_name(sent.recipient, kind, _read_as(kind, sent.xml, sent.view))


async def reread_asks(replay: Replay) -> None:
    """Find the earlier runs' asks by what they mean today, so that a new field does not make a new ask."""
    step, unclaimed = replay.step, replay.sequencer.unclaimed
    with replay.sequencer.deadlines_stopped(), trio.CancelScope(shield=True):
        if replay.asks_reread is not None:
            await replay.asks_reread.wait()
        elif any(kind_of(key) == "ask" for key in unclaimed):
            replay.asks_reread = trio.Event()
            try:
                names = {}
                for sent in await _sent_asks(step):
                    spec = step.transitions.registry.agents.get(agent_of(sent.recipient))
                    if spec is not None and sent.ask_key is not None and sent.ask_key in unclaimed:
                        with suppress(Refusal):
                            name = partial(_name_today, sent, spec.payload)
                            names[sent.ask_key] = await offload(name) if is_long(sent.xml) else name()
                unclaimed.rename(names)
            finally:
                replay.asks_reread.set()


async def _sent_asks(step: Step) -> Sequence[Message]:
    """A read that fails is tried again: the handler could take its error for an outcome of the ask."""
    while step.live and not step.scope.cancel_called:
        with suppress(JournalError):
            return await step.environment.journal.read(reads.asks_of, step.delivery.message)
        await trio.sleep(REREAD_INTERVAL)
    return ()


def read_stored(registry: Registry, stored: StoredPayload, agent: str | None, format_1: bool) -> Any:
    """A payload as its class, or if that is gone as what the agent answers today. Raises `Unreadable`."""
    spec = registry.agents.get(agent_of(agent or ""))
    kind = registry.types.find(stored.ref)
    if kind is None and spec is not None:
        same_name = stored.ref.rpartition(":")[2] == spec.payload.name
        kind = spec.reply or (spec.payload if same_name else None)
    try:
        if kind is not None:
            return _read_as(kind, stored.xml, stored.view).value
        why = "that class is gone; declare the agent's `reply`, or bring the class back"
    except Refusal as refusal:
        why = f"it does not fit today's class: {describe(refusal)}"
    problem = f"a stored {stored.ref} cannot be read: {why}"
    if not format_1:
        raise Unreadable(problem)
    log.warning("%s. The step is given a dict", registry.redact(problem))
    return json.loads(stored.view)


def _read_as(kind: PayloadType, xml: str, view: str) -> Payload:
    """Read it even if its class has another name, or its fields another order."""
    with suppress(Refusal):
        return kind.from_xml(xml)
    root = parse_xml(xml)
    root.tag = etree.QName(etree.QName(root).namespace, kind.name).text
    try:
        return kind.from_xml(root)
    except Refusal:
        with suppress(Refusal):
            # The view has secret fields masked, so it will do only where there are none.
            if not (payload := kind.from_json(parse_json(view, zeros=True))).secrets:
                return payload
        raise
