"""Payload types whose fields may be absent, which is not the same as null; and the reply of a tool."""

from collections.abc import Mapping
from contextlib import suppress
from json.encoder import encode_basestring
from operator import itemgetter
from typing import Any

from xmlpipeline.errors import Malformed, Problem
from xmlpipeline.payloads import parse_json
from xmlpipeline.payloads.classes import class_type
from xmlpipeline.payloads.compiled import StructPayloadType
from xmlpipeline.payloads.containers import AnyJson, ListOf
from xmlpipeline.payloads.file import File
from xmlpipeline.payloads.problems import Mismatch
from xmlpipeline.payloads.scalars import Boolean, Text
from xmlpipeline.payloads.shape import NIL, Shape
from xmlpipeline.payloads.structs import Field, Fields, Struct


class SparseStruct(Struct):
    """A struct that writes only the fields which its value has."""

    def __init__(self, name: str, required: dict[str, Shape], optional: dict[str, Shape]) -> None:
        super().__init__(name)
        shapes = required | optional
        self.set_fields([Field(key, shapes[key], itemgetter(key), key in optional) for key in shapes])

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        return "".join(
            f"<{name}{NIL}/>" if member is None else f"<{name}>{shape.xml(member, secrets)}</{name}>"
            for name, shape, member in self._members(value)
        )

    def view(self, value: Any) -> str:
        members = [
            f"{encode_basestring(name)}:{'null' if member is None else shape.view(member)}"
            for name, shape, member in self._members(value)
        ]
        return f"{{{','.join(members)}}}"

    def _members(self, value: Any) -> list[tuple[str, Shape, Any]]:
        return [(field.name, field.shape, value[field.name]) for field in self.fields if field.name in value]


class ToolReply(Fields):
    """What a tool answered. It can be passed on where only `{text}` is taken."""

    __slots__ = ()
    droppable = ("data", "files", "truncated")

    def __missing__(self, name: str) -> Any:
        return {"data": None, "files": [], "truncated": False}[name]


class _ReplyStruct(SparseStruct):
    def build(self, values: dict[str, Any], problems: list[Problem], levels: int) -> Any:
        if problems:
            raise Mismatch(problems)
        return ToolReply(values)


def _reply_type() -> StructPayloadType:
    file = class_type(File)
    assert isinstance(file, StructPayloadType)
    optional: dict[str, Shape] = {"data": AnyJson(), "files": ListOf(file.struct), "truncated": Boolean()}
    return StructPayloadType(_ReplyStruct("Reply", {"text": Text()}, optional), "mcp:Reply")


TOOL_REPLY = _reply_type()


def repeats_text(reply: Mapping[str, Any]) -> bool:
    """Whether its only other field is `data`, with what `text` says. Most servers send a result both ways."""
    if reply.keys() != {"text", "data"} or not isinstance(text := reply["text"], str):
        return False
    data, said = reply["data"], [text]
    with suppress(Malformed):
        said.append(parse_json(text))
    return data in said or any(data == {key: each} for key in ("result", "content") for each in said)
