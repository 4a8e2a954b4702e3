"""The span of each note: its name, its place in the trace and its attributes."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import attrs

from xmlpipeline.journal import Message, agent_of, reads, secret_fields, traces
from xmlpipeline.journal.driver import Connection
from xmlpipeline.payloads.secret import TypedDicts
from xmlpipeline.pump import Registry
from xmlpipeline.pump.masking import Masker
from xmlpipeline.pump.tracing import Note, span_id
from xmlpipeline.trace_context import TraceContext

MAX_TEXT_LENGTH = 4000
"""Of an error, a payload, and each text of a prompt or a reply."""

_ERROR_CLASS = re.compile(r"[A-Z]\w{0,60}(Error|Exception|Timeout|Exit)(?=:|$)", re.ASCII)

SpanKind = Literal["INTERNAL", "CLIENT", "PRODUCER", "CONSUMER"]


@attrs.frozen
class Span:
    name: str
    kind: SpanKind
    id: int
    parent: TraceContext
    start: int
    end: int
    attributes: Mapping[str, Any]
    error: str | None


@attrs.define
class Lookups:
    """What some notes' spans need from the journal. The first two are by message id."""

    first_of_ask: dict[str, tuple[str, int, str] | None] = attrs.field(factory=dict)
    was_dead_letter: dict[tuple[str, int], bool] = attrs.field(factory=dict)
    """By the time of the ending, too."""
    with_secrets: dict[str, tuple[list[Message], list[str]]] = attrs.field(factory=dict)
    """By thread, its messages that have secrets, and its stored values. Only if content has been asked for.

    A thread is left out if it has been erased, or if its values are too large to be searched.
    """


def look_up(db: Connection, notes: Sequence[Note], with_content: bool) -> Lookups:
    found = Lookups()
    for note in notes:
        if note.kind == "ask" and note.details["asker"] != note.parent_id:
            found.first_of_ask[note.message_id] = traces.first_of_ask(db, note.thread_id, note.seq)
        elif note.kind == "step" and note.details["retried"] is None:
            failed = traces.was_dead_letter(db, note.thread_id, note.message_id, note.seq, note.end)
            found.was_dead_letter[note.message_id, note.end] = failed
    if with_content:
        room = reads.PAGE_BYTES
        for id_, messages in secret_fields.messages_by_thread(db, [note.thread_id for note in notes]).items():
            values, left = secret_fields.stored_values(db, id_, room)
            if left >= 0:
                found.with_secrets[id_], room = (messages, values), left
    return found


class SpanMaker:
    """Makes the spans of one batch of notes. It blocks, so it is for a worker thread."""

    def __init__(self, registry: Registry, node: str, lookups: Lookups) -> None:
        self._registry = registry
        self._node = node
        self._lookups = lookups
        self._maskers: dict[str, Masker] = {}
        typed_dicts = TypedDicts()
        for id_, (messages, values) in lookups.with_secrets.items():
            self._maskers[id_] = mask = Masker(registry, messages, typed_dicts)
            for text in values:
                mask.learn(json.loads(text))

    def make(self, note: Note, trace: TraceContext) -> Span:
        """`trace` has the span that the note's inject goes under."""
        details, id_, agent = note.details, note.message_id, agent_of(note.recipient)
        step, start = span_id("step", id_), note.start
        attributes: dict[str, Any] = {}
        kind: SpanKind = "INTERNAL"
        match note.kind:
            case "inject":
                name, kind, own, parent = f"inject {agent}", "PRODUCER", span_id("inject", id_), trace.span_id
                attributes["xmlpipeline.from"] = agent_of(details["sender"])
            case "step":
                name, kind, own, parent = f"step {agent}", "CONSUMER", step, self._above_step(note)
                if self._is_retry(note):
                    own, parent = span_id("step", id_, note.end), step
                attributes = self._of_step(note, agent)
            case "ask":
                first, start, agent = self._lookups.first_of_ask.get(id_) or (id_, start, agent)
                name, kind, parent = f"ask {agent}", "CLIENT", span_id("step", details["asker"])
                own = span_id("ask", first, note.end) if self._is_retry(note) else span_id("ask", first)
            case "attempt":
                name, own, parent = f"retry {agent}", span_id("attempt", id_, note.end), step
                attributes["xmlpipeline.attempt"] = details["attempt"]
            case "approval":
                name, own, parent = f"approval {agent}", span_id("approval", id_, note.end), step
                attributes["xmlpipeline.decision"] = details["decision"]
            case "model":
                name, kind, parent = f"chat {details['gen_ai.request.model']}", "CLIENT", step
                own = span_id("model", id_, note.start, note.end)
                attributes = {**details, "gen_ai.conversation.id": note.thread_id}
        attributes |= {
            "xmlpipeline.agent": agent,
            "xmlpipeline.thread.id": note.thread_id,
            "xmlpipeline.message.id": id_,
            "xmlpipeline.node": self._node,
        }
        error = None
        if note.error is not None:
            error = attributes.setdefault("error.type", _error_type(note.error, details.get("status")))
        # A thread whose secrets are not known has no masker, and so shows no content.
        if (mask := self._maskers.get(note.thread_id)) is not None:
            mask.learn(note.error)
            error = note.error and _shortened(mask.text(note.error))
            attributes |= _content(note, mask)
        redact = self._registry.redact
        attributes = {
            k: redact(v) if isinstance(v, str) else v for k, v in attributes.items() if v is not None
        }
        parent_context = trace._replace(span_id=parent)
        return Span(redact(name), kind, own, parent_context, start, max(start, note.end), attributes, error)

    def _is_retry(self, note: Note) -> bool:
        """Whether it has ended before, as a dead letter. That ending has the span which others go under."""
        return note.details["retried"] or self._lookups.was_dead_letter.get(
            (note.message_id, note.end), False
        )

    def _above_step(self, note: Note) -> int:
        if note.parent_id is None:
            return span_id("inject", note.message_id)
        if note.details["asker"] == note.parent_id:
            return span_id("ask", note.message_id)
        return span_id("step", note.parent_id)

    def _of_step(self, note: Note, agent: str) -> dict[str, Any]:
        attributes = {
            "xmlpipeline.status": note.details["status"],
            "xmlpipeline.payload.type": note.details["payload_type"],
        }
        if (spec := self._registry.agents.get(agent)) is not None and spec.driven_by is not None:
            attributes |= {"gen_ai.agent.name": agent, "gen_ai.conversation.id": note.thread_id}
        return attributes


def _error_type(text: str, status: str | None) -> str:
    """The exception's class. Its text may quote a payload, and so is shown only with content."""
    if status not in (None, "failed"):
        return str(status)
    return found[0] if (found := _ERROR_CLASS.match(text)) else "_OTHER"


def _content(note: Note, mask: Masker) -> dict[str, str]:
    if note.kind == "step":
        payload = mask.json(note.content["payload"])
        return {"xmlpipeline.payload": _shortened(json.dumps(payload, ensure_ascii=False))}
    return {
        name: json.dumps(_with_short_texts(mask.value(value)), ensure_ascii=False)
        for name, value in note.content.items()
    }


def _with_short_texts(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_short_texts(member) for key, member in value.items()}
    if isinstance(value, list):
        return list(map(_with_short_texts, value))
    return _shortened(value) if isinstance(value, str) else value


def _shortened(text: str) -> str:
    """Masking comes first, because half a secret would not be recognised."""
    short = text if len(text) <= MAX_TEXT_LENGTH else f"{text[:MAX_TEXT_LENGTH]}..."
    return short.encode(errors="backslashreplace").decode()
