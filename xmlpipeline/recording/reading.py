"""Reads an export, and refuses one that is cut short, edited wrongly or of a later version."""

import json
import os
from collections.abc import Iterator, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any, NoReturn

from xmlpipeline.errors import Malformed, Refusal
from xmlpipeline.introspection import TypeInfo
from xmlpipeline.journal import changes
from xmlpipeline.journal.steps import MAX_BYTES
from xmlpipeline.payloads import decode_text
from xmlpipeline.pump.failures import describe
from xmlpipeline.recording.format import FORMAT, VERSION, RecordedCall, RecordedStep, ThreadExport
from xmlpipeline.web import json_types
from xmlpipeline.web.codec import Codec

MAX_FILE_BYTES = 4 * MAX_BYTES
"""An export is indented, and may have been saved as UTF-16."""


class _AnyText(json_types.Anything):
    """A model may write a NUL, which a request to the API may not have."""

    def read(self, value: Any, path: str) -> Any:
        return value if isinstance(value, str) else json_types.Text(json_types.Length()).read(value, path)


class _ExportCodec(Codec):
    def _json_type(self, info: TypeInfo) -> json_types.JsonType:
        return _AnyText() if info.cls is str else super()._json_type(info)


_CODEC = _ExportCodec(ignore_unknown=True)


def read_export(source: str | os.PathLike[str] | Mapping[str, Any]) -> ThreadExport:
    """From a file, or from JSON values. Raises `Malformed`."""
    name = "the recording" if isinstance(source, Mapping) else os.fspath(source)
    try:
        return _checked(dict(source) if isinstance(source, Mapping) else _parse(Path(source)))
    except Refusal as refusal:
        raise Malformed(f"{name}: {describe(refusal)}") from None
    except RecursionError:
        raise Malformed(f"{name}: it is nested too deeply") from None


def states_of(export: ThreadExport) -> Iterator[tuple[RecordedStep, dict[str, Any], dict[str, Any]]]:
    """Each step, with its actor's state before it and after it."""
    states: dict[str, dict[str, Any]] = {}
    for index, step in enumerate(export.steps):
        after = before = states.get(step.to, {}) if step.state is None else dict(step.state)
        try:
            if step.state_changes:
                after = changes.applied(deepcopy(before), deepcopy([dict(c) for c in step.state_changes]))
            if not isinstance(after, dict):
                raise ValueError("a state must be an object")
        except ValueError as error:
            raise Malformed(f"steps[{index}].state_changes: {error}") from None
        states[step.to] = after
        yield step, before, after


def _parse(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise Malformed(f"it cannot be read: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise Malformed(f"it is larger than {MAX_FILE_BYTES >> 20} MiB")
    if not (text := decode_text(data)).strip():
        raise Malformed("it is empty")
    try:
        return json.loads(text, parse_constant=_refuse_constant)
    except json.JSONDecodeError as error:
        if text.lstrip().startswith("{") and "\n" not in text[error.pos :].strip() and _is_open(text):
            raise Malformed(f"it is cut short, at line {error.lineno}") from None
        raise Malformed(
            f"it is not JSON: {error.msg}, at line {error.lineno}, column {error.colno}"
        ) from None
    except ValueError as error:
        raise Malformed(f"it is not JSON: {error}") from None


def _is_open(text: str) -> bool:
    return text.count("{") > text.count("}") or not text.rstrip().endswith("}")


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is no number of JSON")


def _checked(values: Any) -> ThreadExport:
    if not isinstance(values, dict) or values.get("format") != FORMAT:
        raise Malformed(f'it is not what `xmlpipeline export` prints: its "format" is not "{FORMAT}"')
    if type(version := values.get("version")) is not int or version < 1:
        raise Malformed("version: must be a whole number, from 1")
    if version > VERSION:
        raise Malformed(f"it has version {version}, and this xmlpipeline reads up to {VERSION}; upgrade it")
    export = _CODEC.read(ThreadExport, values)
    for index, (step, _, _) in enumerate(states_of(export)):
        if step.end == "raised" and step.error is None:
            raise Malformed(f"steps[{index}].error: is required of a step that has raised")
        numbers: set[int] = set()
        for place, call in enumerate(step.calls if step.recorded else ()):
            if problem := _problem_of(call, numbers, len(export.instructions)):
                raise Malformed(f"steps[{index}].calls[{place}].{problem}")
            numbers.add(call.order.number)
    return export


def _problem_of(call: RecordedCall, numbers: set[int], instructions: int) -> str | None:
    if call.outcome != "open" and (not call.order.number or call.order.number in numbers):
        return "order.number: must be above 0, and that of no other call of the step"
    if call.outcome == "failed" and call.error is None:
        return "error: is required of a call that has failed"
    if call.kind == "model" and call.outcome == "returned" and call.reply is None:
        return "reply: is required of a model call that has returned"
    if call.kind == "ask" and call.value is not None and call.type is None:
        return "type: is required with an answer"
    if call.instructions is not None and call.instructions >= instructions:
        return f"instructions: there are only {instructions}"
    return None
