"""A document as a tree whose every value knows its place. Scalars stay text until a type is asked of them."""

import math
import re
from collections.abc import Callable, Mapping
from os import PathLike, fspath

import attrs

from xmlpipeline.settings.mistakes import Mistake, Place

MAX_DEPTH = 32
MAX_VALUES = 250_000
"""Counted after aliases are expanded, as is `MAX_TEXT`."""
MAX_TEXT = 16 * 1024 * 1024

TOO_DEEP = f"values are nested more than {MAX_DEPTH} deep"


@attrs.frozen(eq=False, repr=False)
class ScalarNode:
    place: Place
    text: str
    plain: bool = False
    """Written with no quotes, so that it may stand for a number, a boolean or null."""


@attrs.frozen(eq=False, repr=False)
class SequenceNode:
    place: Place
    items: tuple["Node", ...]


@attrs.frozen(eq=False, repr=False)
class Entry:
    key: ScalarNode
    value: "Node"


@attrs.frozen(eq=False, repr=False)
class MappingNode:
    place: Place
    entries: Mapping[str, Entry]


@attrs.frozen(eq=False, repr=False)
class ObjectNode:
    """A Python object, such as a handler, in a configuration that was given as a mapping."""

    place: Place
    value: object


Node = ScalarNode | SequenceNode | MappingNode | ObjectNode


def is_null(node: Node) -> bool:
    return isinstance(node, ScalarNode) and node.plain and node.text in ("", "~", "null", "Null", "NULL")


_JSON_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def json_scalar(node: ScalarNode) -> object:
    """What a scalar means where any type will do: JSON's spellings count, and all else is text."""
    if not node.plain:
        return node.text
    if is_null(node):
        return None
    if node.text.lower() in ("true", "false"):
        return node.text.lower() == "true"
    if not _JSON_NUMBER.fullmatch(node.text):
        return node.text
    if node.text.lstrip("-").isdigit():
        return int(node.text)
    return float(node.text) if math.isfinite(float(node.text)) else node.text


def to_data(node: Node, leaf: Callable[[ScalarNode | ObjectNode], object]) -> object:
    """Plain lists and dicts, with `leaf` deciding what each single value becomes."""
    if isinstance(node, MappingNode):
        return {key: to_data(entry.value, leaf) for key, entry in node.entries.items()}
    if isinstance(node, SequenceNode):
        return [to_data(item, leaf) for item in node.items]
    return leaf(node)


def from_data(data: object) -> Node:
    """The tree of a configuration that was given as Python values."""
    count = 0

    def convert(value: object, path: str, depth: int) -> Node:
        nonlocal count
        count += 1
        place = Place(path)
        if depth > MAX_DEPTH:
            raise Mistake(TOO_DEEP, place)
        if count > MAX_VALUES:
            raise Mistake(f"there are more than {MAX_VALUES:,} values", place)
        if isinstance(value, Mapping):
            entries = {}
            for key, item in value.items():
                child = convert(item, f"{path}.{key}" if path else str(key), depth + 1)
                entries[str(key)] = Entry(ScalarNode(child.place, str(key)), child)
            return MappingNode(place, entries)
        if isinstance(value, list | tuple):
            items = (convert(item, f"{path}[{index}]", depth + 1) for index, item in enumerate(value))
            return SequenceNode(place, tuple(items))
        return _leaf(value, place)

    return convert(data, "", 0)


def _leaf(value: object, place: Place) -> Node:
    if isinstance(value, str | PathLike):
        return ScalarNode(place, fspath(value))
    if value is None:
        return ScalarNode(place, "null", plain=True)
    if isinstance(value, int | float):
        return ScalarNode(place, str(value).lower(), plain=True)
    return ObjectNode(place, value)
