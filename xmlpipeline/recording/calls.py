"""A memo as a call of a recording."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import attrs

from xmlpipeline.errors import Refusal
from xmlpipeline.journal import Message, memos, to_iso
from xmlpipeline.journal.memos import Memo, StoredPayload
from xmlpipeline.journal.steps import Part
from xmlpipeline.models.chat import Completion
from xmlpipeline.models.stored import deserialize
from xmlpipeline.payloads import DocumentType, parse_json
from xmlpipeline.pump import Registry
from xmlpipeline.pump.masking import Masker
from xmlpipeline.pump.replay.calls import name_of
from xmlpipeline.recording.format import (
    RecordedCall,
    RecordedInstructions,
    RecordedOrder,
    RecordedReply,
    RecordedToolCall,
)

MIN_DELAY = 1.0
"""Seconds. Leaving out shorter delays keeps two exports of the same course alike."""

_OF_MODEL_LOOP = re.compile(r"model [0-9a-f]{24}\S* (?=(call|gave up|went on) \d+$)")


def once_name(key: str) -> str:
    """The key of a `once`, without the digest that the model loop makes of a prompt and its secrets."""
    return _OF_MODEL_LOOP.sub("model ", key)


@attrs.define
class Calls:
    """Makes the calls of one thread's steps, and collects their models' instructions."""

    registry: Registry
    mask: Masker
    messages: Mapping[str, Message]
    instructions: list[RecordedInstructions] = attrs.field(factory=list)
    _indexes: dict[str, int] = attrs.field(factory=dict)

    def learn_secrets(self, step_memos: Mapping[str, Memo], parts: Mapping[str, Part]) -> None:
        """A model's answer or call may have a secret field, and never become a message."""
        for key, memo in step_memos.items():
            part = parts.get(name_of(key).partition(":")[2])
            if part is not None and "prompt" in part.objects and isinstance(memo.state, memos.Returned):
                said, prompt = deserialize(Completion, json.loads(memo.state.text)), part.objects["prompt"]
                written = [said.answer, *(call.arguments for call in said.turn.calls)]
                self.mask.learn_written([prompt["tools"], prompt["answer"]], written)

    def make(self, key: str, memo: Memo, ask: Message | None, parts: Mapping[str, Part]) -> RecordedCall:
        kind, _, name = name_of(key).partition(":")
        fields: dict[str, Any] = {"kind": kind, "name": self.mask.text(once_name(name))}
        if kind == "once" and once_name(name) != name and once_name(name).startswith("model call"):
            fields |= self._model_call(memo, parts.get(name))
        else:
            fields |= self._outcome(memo)
        if kind == "sleep":
            fields |= {"name": "", "seconds": None if name == "None" else float(name)}
        elif kind == "ask":
            fields["name"] = address = self.mask.text(name.rpartition(":")[0])
            fields["agent"] = None if fields.get("agent") == address else fields.get("agent")
            fields["edited"] = memo.edited and self.mask.json(memo.edited)
            if ask is not None:
                fields |= {"payload": self.mask.json(ask.view), "message_id": ask.id}
        order = RecordedOrder(
            number=0 if fields["outcome"] == "open" else memo.order,
            task=None if memo.nested else memo.task or None,
            arguments=(kind == "once" and memo.arguments) or None,
            optional=memo.optional or None,
            expired=memo.expired,
            delay=round(memo.delay) if memo.delay >= MIN_DELAY else None,
        )
        return RecordedCall(**fields, nested=memo.nested or None, order=order)

    def _outcome(self, memo: Memo) -> dict[str, Any]:
        match memo.state:
            case memos.Open(until):
                return {"outcome": "open", "wakes_at": until and to_iso(int(min(until, 2.5e11) * 1e6))}
            case memos.Cleared():
                return {"outcome": "open"}
            case memos.Abandoned():
                return {"outcome": "abandoned"}
            case memos.Reply(StoredPayload() as payload, agent, message_id):
                return {"outcome": "returned", "agent": agent, **self._answer(payload, message_id)}
            case memos.Instance(payload):
                return {"outcome": "returned", **self._answer(payload, None)}
            case memos.Value(text) | memos.Returned(text):
                return {"outcome": "returned", "value": self.mask.json(text)}
            case memos.Raised(text):
                exception = self.mask.json(text)
                return {"outcome": "failed", "error": _error_text(exception), "exception": exception}
            case memos.Lost(error):
                return {"outcome": "failed", "error": self.mask.text(error)}
            case memos.Failure(error, reason, agent):
                return {"outcome": "failed", "error": self.mask.text(error), "reason": reason, "agent": agent}
        return {"outcome": "returned"}

    def _answer(self, stored: StoredPayload, message_id: str | None) -> dict[str, Any]:
        payload = self.messages.get(message_id or "", stored)
        is_document = isinstance(self.registry.types.find(stored.ref), DocumentType)
        xml = self.mask.text(payload.xml) if is_document else None
        return {"value": self.mask.json(payload.view or "null"), "type": stored.ref, "xml": xml}

    def _model_call(self, memo: Memo, part: Part | None) -> dict[str, Any]:
        fields: dict[str, Any] = {"kind": "model", "name": ""}
        if isinstance(memo.state, memos.Returned | memos.Value):
            completion = deserialize(Completion, json.loads(memo.state.text))
            fields |= {"outcome": "returned", "name": completion.model, "reply": self._reply(completion)}
            fields |= {"usage": completion.usage.shown(), "seconds": round(completion.seconds, 3)}
        else:
            fields |= self._outcome(memo)
        if part is not None:
            prompt = dict(part.objects["prompt"])
            fields |= {"name": prompt.pop("model"), "turns": self.mask.value(prompt.pop("turns"))}
            fields["instructions"] = self._index_of(prompt)
            fields["request"] = self.mask.value(part.objects.get("request"))
            fields["failures"] = self.mask.value(part.objects["tries"]["failures"]) or None
        return fields

    def _index_of(self, instructions: dict[str, Any]) -> int:
        index = self._indexes.setdefault(json.dumps(instructions), len(self.instructions))
        if index == len(self.instructions):
            self.instructions.append(RecordedInstructions(**self.mask.value(instructions)))
        return index

    def _reply(self, completion: Completion) -> RecordedReply:
        texts = ("reasoning", "meant", "written", "unreadable", "limit")
        return RecordedReply(
            model=completion.model,
            text=self.mask.text(completion.turn.text),
            tool_calls=[
                RecordedToolCall(
                    id=call.id, name=call.name, arguments=self.mask.value(_object(call.arguments))
                )
                for call in completion.turn.calls
            ],
            stop=completion.stop,
            **{name: self.mask.text(getattr(completion, name)) or None for name in texts},
        )


def _object(arguments: str) -> Any:
    with suppress(Refusal):
        if isinstance(parsed := parse_json(arguments, zeros=True), dict):
            return parsed
    return arguments


def _error_text(exception: Any) -> str:
    match exception:
        case {"$py": ["error", {"classes": [str(ref), *_], "text": str(text)}]}:
            name = re.split("[:.]", ref.partition("#")[0])[-1]
            return f"{name}: {text}" if text else name
    return "an exception"
