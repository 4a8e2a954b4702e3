"""Which recorded call of a step an operation of today's handler is, and how it differs if it is none."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import attrs

from xmlpipeline.journal.memos import Memo
from xmlpipeline.models.recorded import ModelCallFunction
from xmlpipeline.pump.registry import ValidatedMessage
from xmlpipeline.pump.replay.calls import Operation
from xmlpipeline.pump.replay.matching import Unclaimed
from xmlpipeline.recording.calls import once_name
from xmlpipeline.recording.differences import contrast, difference, matches, shown
from xmlpipeline.recording.format import RecordedCall, RecordedInstructions
from xmlpipeline.recording.outcomes import Unfit, read_payload


def key_of(call: RecordedCall, position: int) -> str:
    """A memo's key, from which the sequencer can describe the call."""
    names = {"ask": f"ask:{call.name}:", "model": "once:model call", "sleep": "sleep:"}
    return f"{names.get(call.kind, f'{call.kind}:{call.name}')}:{position}"


def describe(call: RecordedCall) -> str:
    if call.kind == "sleep":
        return f"sleep({call.seconds})"
    payload = "" if call.payload is None else f", {shown(call.payload)}"
    return f"{'wait_for' if call.kind == 'wait' else call.kind}({call.name!r}{payload})"


def payload_difference(what: str, recorded: Any, today: ValidatedMessage) -> str | None:
    """A field that the type has gained, with its default, is no difference."""
    view = json.loads(today.payload.view)
    if found := difference(what, recorded, view):
        with suppress(Unfit):
            return difference(what, json.loads(read_payload(today.type, recorded).view), view) and found
    return found


@attrs.frozen
class Wanted:
    """An operation in the terms of a recording."""

    kind: str
    name: str
    operation: Operation
    prompt: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, operation: Operation) -> "Wanted":
        kind, _, name = operation.name.partition(":")
        if kind == "once" and isinstance(function := operation.subject[0], ModelCallFunction):
            return cls("model", function.job.model, operation, json.loads(json.dumps(function.prompt())))
        names = {"ask": name.rpartition(":")[0], "sleep": "", "once": once_name(name)}
        return cls(kind, names.get(kind, name), operation)

    @property
    def arguments(self) -> str:
        """What may vary from run to run in a handler that keeps its course."""
        return self.operation.name.partition(":")[2] if self.kind == "sleep" else self.operation.arguments

    def __str__(self) -> str:
        if self.kind == "sleep":
            return f"sleep({self.arguments})"
        sent = self.operation.subject[0] if self.kind == "ask" else None
        payload = f", {shown(json.loads(sent.payload.view))}" if isinstance(sent, ValidatedMessage) else ""
        return f"{'wait_for' if self.kind == 'wait' else self.kind}({self.name!r}{payload})"


class RecordedCalls(Unclaimed):
    """Gives an operation the first recorded call that is the same, of its own task if there is one."""

    def __init__(
        self,
        memos: Mapping[str, Memo],
        calls: Mapping[str, RecordedCall],
        instructions: Sequence[RecordedInstructions],
    ) -> None:
        super().__init__(memos)
        self.left = dict(calls)
        """By key, those that no operation has been given."""
        self.given: dict[Operation, tuple[str, RecordedCall, Wanted]] = {}
        self._instructions = instructions

    def exact(self, operation: Operation, task: str) -> str | None:
        if operation not in self.given:
            wanted = Wanted.of(operation)
            if (key := self._best(wanted, task)) is None:
                return None
            self.given[operation] = key, self.left.pop(key), wanted
        return self.given[operation][0]

    def closest(self, operation: Operation, task: str, at_least: int = 1) -> None:
        return None

    def required(self) -> Iterator[RecordedCall]:
        """The calls that the recorded step is known to have made, and today's has not."""
        return (call for call in self.left.values() if not call.order.optional)

    def why_new(self, operation: Operation, task: str) -> str:
        """How an operation that has no recorded call differs from the one that was due."""
        wanted, due = Wanted.of(operation), [*self.required()]
        due = [call for call in due if (call.order.task or "") == task] or due
        # The tools that a model calls side by side are asked in no fixed order.
        alike = [call for call in due if call.kind == "ask" and matches(call.name, wanted.name)]
        for call in [*alike[: wanted.kind == "ask"], *due[:1]]:
            if call.kind == wanted.kind and (call.kind == "model" or matches(call.name, wanted.name)):
                return self._difference(call, wanted) or str(wanted)
            return contrast("it makes another call", describe(call), str(wanted))
        return contrast("it makes a new call", "no more calls", str(wanted))

    def _best(self, wanted: Wanted, task: str) -> str | None:
        best: tuple[tuple[bool, bool], str] | None = None
        for key, call in self.left.items():
            if call.kind == wanted.kind and (call.kind == "model" or matches(call.name, wanted.name)):
                fit = call.order.arguments in (None, wanted.arguments), (call.order.task or "") == task
                if any(fit) and (best is None or fit > best[0]) and self._difference(call, wanted) is None:
                    best = fit, key
                    if all(fit):
                        break
        return best and best[1]

    def _difference(self, call: RecordedCall, wanted: Wanted) -> str | None:
        if wanted.prompt is not None and call.instructions is not None:
            fixed = self._instructions[call.instructions]
            recorded = {
                "model": call.name,
                "system": fixed.system,
                "tools": [*fixed.tools],
                "answer": fixed.answer,
                "remembers": fixed.remembers,
                "turns": [*(call.turns or ())],
            }
            return difference(f"the prompt of {wanted}", recorded, wanted.prompt)
        if wanted.kind != "ask" or call.payload is None:
            return None
        [sent] = wanted.operation.subject
        if not isinstance(sent, ValidatedMessage):
            return contrast("an ask is refused", describe(call), str(sent))
        return payload_difference(f"what it asks of {wanted.name}", call.payload, sent)
