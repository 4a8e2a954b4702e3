"""Puts what a step has recorded into the open batch. `xmlpipeline.recording` reads it."""

import json
from collections.abc import Mapping
from typing import Any

from xmlpipeline.journal import Committer
from xmlpipeline.journal.memos import Memo
from xmlpipeline.journal.recordings import ATTEMPT, NewPart, NewRecording, Recording, calls_among
from xmlpipeline.pump.failures import storable
from xmlpipeline.pump.injection import Injection
from xmlpipeline.pump.registry import Registry, ValidatedMessage
from xmlpipeline.pump.state import Delivery
from xmlpipeline.pump.timers import to_seconds
from xmlpipeline.pump.tracebacks import format_traceback

_EVIDENT = (
    Recording({}, end="returned"),
    Recording({}, end="returned", asked=True, answered=True),
)
"""These say no more than the history does."""


class Recorder:
    """For one step. It does nothing for an agent with `record: false`."""

    def __init__(self, committer: Committer, registry: Registry, delivery: Delivery) -> None:
        self._committer = committer
        self._registry = registry
        self._delivery = delivery
        spec = registry.agents.get(delivery.agent)
        self._wanted = spec is None or spec.record

    def step(
        self,
        *,
        memos: Mapping[str, Memo] | None = None,
        saw_state: bool,
        new_state: str | None = None,
        **fields: Any,
    ) -> None:
        """Keep its recording, with these `fields`. Called before its state is saved and its memos go."""
        if not self._wanted:
            return
        delivery, message = self._delivery, self._delivery.message
        if memos is None:
            memos = delivery.memos.values if delivery.memos else {}
        state = delivery.thread.states.get(message.recipient, "{}")
        recording = Recording(calls_among(memos), delivery.progress.attempt, **fields)
        if saw_state or recording not in _EVIDENT:
            states = (state, new_state or state) if saw_state else None
            new = NewRecording(recording, states, self._registry.redact.in_json)
            self._committer.batch.recordings[message] = new

    def failure(self, text: str, error: BaseException | None) -> None:
        """Keep why the present attempt has failed. `text` has its secrets masked."""
        traceback = None
        if self._wanted and error is not None and error.__traceback__ is not None:
            files = {vars(module).get("__file__", "") for module in [*self._registry.spec.modules.values()]}
            redact = self._registry.redact.including(self._delivery.thread.secrets)
            own, whole = (storable(redact(part)) for part in format_traceback(error, files))
            traceback = f"In your code (most recent call first):\n{own}\n\n{whole}" if own else whole
        self.part(
            f"{ATTEMPT}{self._delivery.progress.attempt}", failure={"error": text, "traceback": traceback}
        )

    def part(self, name: str, **objects: Mapping[str, Any] | bytes) -> None:
        """Keep JSON objects, or their texts, in place of any earlier part of this name."""
        message = self._delivery.message
        if self._wanted and self._delivery.phase != "ended":
            part = NewPart(objects, self._registry.redact.in_json)
            self._committer.batch.recording_parts[message.thread_id, message.id, name] = part


def recorded_start(injection: Injection, message: ValidatedMessage) -> dict[str, Any]:
    return {
        "to": message.to,
        "payload": json.loads(message.payload.view),
        "thread_key": injection.thread_key,
        "tags": dict(injection.tags) or None,
        "idempotency_key": injection.idempotency_key,
        "after": None if injection.after is None else to_seconds(injection.after),
    }
