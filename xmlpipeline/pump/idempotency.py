"""Idempotency keys: a repeat of an inject gets the same ids, and changes nothing."""

from collections.abc import Sequence
from functools import partial
from hashlib import blake2b

import attrs
from lxml import etree

from xmlpipeline.errors import Conflict
from xmlpipeline.journal import Effects, Journal, Record, reads, to_micros
from xmlpipeline.payloads import parse_xml
from xmlpipeline.payloads.parsing import document_text
from xmlpipeline.pump.injection import Injection, Receipt
from xmlpipeline.pump.labels import check_idempotency_key
from xmlpipeline.pump.offloading import is_long, offload
from xmlpipeline.pump.registry import ValidatedMessage
from xmlpipeline.pump.timers import to_seconds

_KIND = "idempotency"


@attrs.frozen
class KeyedRequest:
    """Injects that share an idempotency key. Hold `lock` from before `earlier` until `record` is on disk."""

    key: str = attrs.field(validator=lambda _, __, key: check_idempotency_key(key))
    injections: Sequence[Injection]
    messages: Sequence[ValidatedMessage]

    @property
    def lock(self) -> str:
        return f"{_KIND}:{self._id}"

    @property
    def digest(self) -> str:
        """A webhook's is always the same: a sender's retry need not have the bytes of its first try."""
        if self.injections[0].webhook is not None:
            return ""
        return _digest(self.injections, [message.payload.xml for message in self.messages])

    async def earlier(self, journal: Journal) -> list[Receipt] | None:
        """The receipts of the first request with this key. Raises `Conflict` if it asked something else."""
        if (earlier := await journal.record(_KIND, self._id)) is None:
            return None
        if earlier.data["digest"] != self.digest and not await _means_the_same(
            journal, earlier, self.injections, self.messages
        ):
            raise key_was_used(self.key)
        after = earlier.data["after"]
        return [Receipt(thread_id, message_id, after, False) for thread_id, message_id in earlier.data["ids"]]

    def record(self, ids: Sequence[tuple[str, str]], after: int) -> Effects:
        """`ids` has each message's thread and id, and `after` is a seq from before them."""
        data = {"digest": self.digest, "after": after, "ids": ids}
        return Effects([Record(_KIND, self._id, data, thread_id=ids[0][0])])

    @property
    def _id(self) -> str:
        subject, webhook = self.injections[0].subject, self.injections[0].webhook
        if webhook is not None:
            return f"{webhook}\t{self.key}"
        return f"{subject}\n{self.key}" if subject else self.key


def key_was_used(key: str) -> Conflict:
    return Conflict(f"the idempotency key {key!r} was already used for a different request")


def _digest(injections: Sequence[Injection], texts: Sequence[str]) -> str:
    asked = [(i.to, i.thread_id, xml, *_options(i)) for i, xml in zip(injections, texts, strict=True)]
    return blake2b(repr(asked).encode(), digest_size=16).hexdigest()


def _options(injection: Injection) -> list[tuple[str, object]]:
    """Only those that are given, so that a new option leaves stored digests valid."""
    options = {
        "thread_key": injection.thread_key,
        "tags": sorted(injection.tags.items()),
        "after": injection.after and to_seconds(injection.after),
        "at": injection.at and to_micros(injection.at),
    }
    return [(name, value) for name, value in options.items() if value]


async def _means_the_same(
    journal: Journal, earlier: Record, injections: Sequence[Injection], messages: Sequence[ValidatedMessage]
) -> bool:
    """Whether the stored messages say what these do, though format 1 wrote them otherwise.

    It spelled a dict in a way of its own, and dropped the comments of XML.
    """
    ids, after, stored = earlier.data["ids"], earlier.data["after"], []
    if len(ids) != len(messages):
        return False
    for (thread_id, message_id), injection, message in zip(ids, injections, messages, strict=True):
        if (found := await journal.read(reads.payload_of, thread_id, after, message_id)) is None:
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
