"""Reads the XML that models write, which is seldom well-formed.

The schema says where text belongs, so markup and bare ampersands there are taken as text, and each such
repair is recorded. Structure is never repaired: an element that is not closed is an error.
"""

import json
import math
import re
from collections.abc import Mapping
from itertools import chain, repeat
from typing import Any

import attrs

from xmlpipeline.models.chat import NamedSchema
from xmlpipeline.models.json_schema.nodes import SchemaNode

MAX_DEPTH = 64
UNFENCED = "took the message out of its code fence"

NAME = r"[^\W\d][\w.-]*"
_ATTRIBUTE = rf"""((?:{NAME}:)?{NAME})\s*=\s*(?:"([^"]*)"|'([^']*)')"""
_OPEN = re.compile(rf"<(?:{NAME}:)?(?P<name>{NAME})(?P<attributes>(?:\s+{_ATTRIBUTE})*)\s*(?P<empty>/?)>")
_BETWEEN_ELEMENTS = re.compile(r"(?:\s|<!--.*?-->)*", re.DOTALL)
_JSON_LIST = re.compile(r'\[\s*["\]{]')
_FLOAT = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_CDATA = re.compile(r"<!\[CDATA\[(.*?)\]\]>", re.DOTALL)
_REFERENCE = re.compile(r"&(?:(amp|lt|gt|quot|apos);|#([0-9]{1,7});|#x([0-9a-fA-F]{1,6});)?")
_ENTITIES = {"amp": "&", "lt": "<", "gt": ">", "quot": '"', "apos": "'"}
_MARKER = re.compile(
    rf"(?P<fence>`{{3,}}|~{{3,}})|`[^`\n]+`|(?P<ignored><think>|<thinking>|<!--)"
    rf"|<(?:{NAME}:)?(?P<tag>{NAME})(?=[\s/>]|\Z)"
)
_IGNORED_UNTIL = {"<think>": "</think>", "<thinking>": "</thinking>", "<!--": "-->"}
_ONE_FENCE = re.compile(r"\s*(`{3,}|~{3,})[\w-]*[ \t]*\r?\n(.*?)\r?\n?\1\s*", re.DOTALL)


class ParseError(Exception):
    """Text that cannot be read without guessing. The message is addressed to the model."""


@attrs.frozen
class ParsedElement:
    schema: NamedSchema
    value: Any
    """The JSON view, not yet validated."""


@attrs.frozen
class ParseResult:
    found: tuple[ParsedElement, ...]
    prose: str
    """The text around what was found."""
    repairs: tuple[str, ...]


def unfenced(text: str) -> str:
    """What is inside the code fence, if the text is one fence and nothing else; otherwise the text."""
    whole = _ONE_FENCE.fullmatch(text)
    if whole is None:
        return text
    fence, inside = whole.groups()
    # Fences within count as part of a message only where one is plainly still open around them.
    before_next = re.split(rf"(?m)^{fence}", inside)[0]
    if before_next != inside and not _is_open(before_next):
        return text
    return inside


def _is_open(text: str) -> bool:
    first = _OPEN.match(text.lstrip())
    return first is not None and not first["empty"] and f"</{first['name']}>" not in text


def after_reasoning(text: str) -> str:
    """The text after `</think>`. Some chat templates write the opening tag, so that the output lacks it."""
    thought, ended, rest = text.partition("</think>")
    opened_first = thought.lstrip().startswith("<think>")
    inside_an_element = _is_open(thought) or re.match(r"[^<]*</", rest) is not None
    if ended and (opened_first or not ("<think>" in thought or inside_an_element)):
        return rest
    return text


def read(text: str, schemas: Mapping[str, NamedSchema]) -> ParseResult:
    """Find the elements that `schemas` names. Those in code, comments or `<think>` are only being shown."""
    said = after_reasoning(text)
    parser = _Parser(unfenced(said))
    if parser.text != said:
        parser.repairs.append(UNFENCED)
    text = parser.text
    found: list[ParsedElement] = []
    prose: list[str] = []
    kept_from = position = 0
    while mark := _MARKER.search(text, position):
        position = mark.end()
        if closer := mark["fence"] or _IGNORED_UNTIL.get(mark["ignored"]):
            end = text.find(closer, position)
            position = len(text) if end < 0 else end + len(closer)
        elif mark["tag"] in schemas:
            named = schemas[mark["tag"]]
            found.append(ParsedElement(named, parser.message(mark.start(), SchemaNode.of(named.schema))))
            prose.append(text[kept_from : mark.start()])
            kept_from = position = parser.position
    prose.append(text[kept_from:])
    return ParseResult(tuple(found), "".join(prose).strip(), tuple(dict.fromkeys(parser.repairs)))


@attrs.frozen
class _Tag:
    name: str
    attributes: dict[str, str]
    empty: bool
    within: tuple[str, ...]

    @property
    def nil(self) -> bool:
        return self.attributes.get("nil", self.attributes.get("xsi:nil")) == "true"

    @property
    def path(self) -> str:
        return "/".join((*self.within, self.name))


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.position = 0
        self.repairs: list[str] = []

    def message(self, start: int, node: SchemaNode) -> Any:
        self.position = start
        tag = self._open(())
        if tag is None:
            raise ParseError(f"the tag at {self.text[start : start + 40]!r} is not complete")
        return self._value(tag, node)

    def _open(self, within: tuple[str, ...]) -> _Tag | None:
        match = _OPEN.match(self.text, self._next())
        if match is None:
            return None
        if len(within) >= MAX_DEPTH:
            raise ParseError(f"elements are nested more than {MAX_DEPTH} deep")
        self.position = match.end()
        pairs = re.findall(_ATTRIBUTE, match["attributes"])
        attributes = {name: _REFERENCE.sub(_character, double or single) for name, double, single in pairs}
        return _Tag(match["name"], attributes, bool(match["empty"]), within)

    def _next(self) -> int:
        blank = _BETWEEN_ELEMENTS.match(self.text, self.position)
        return blank.end() if blank else self.position

    def _next_child(self, tag: _Tag) -> str | None:
        child = None if tag.empty else _OPEN.match(self.text, self._next())
        return child["name"] if child else None

    def _child(self, tag: _Tag) -> _Tag | None:
        """The next child of an element, or None once its end has been passed."""
        if tag.empty:
            return None
        if child := self._open((*tag.within, tag.name)):
            return child
        start = self._next()
        end = re.compile(rf"</(?:{NAME}:)?{re.escape(tag.name)}\s*>").match(self.text, start)
        if end is None:
            stray = self.text[start : start + 40]
            raise ParseError(f"<{tag.name}> is not closed" + (f" before {stray!r}" if stray else ""))
        self.position = end.end()
        return None

    def _value(self, tag: _Tag, node: SchemaNode) -> Any:
        if tag.nil:
            self._text(tag)
            return None
        if node.options:
            node = node.narrowed(*self._likely_kinds(tag))
        if node.kind == "array":
            return self._items(tag, node)
        if node.kind == "object" or (node.kind == "any" and self._next_child(tag)):
            return self._object(tag, node)
        return _scalar(self._text(tag), node)

    def _likely_kinds(self, tag: _Tag) -> tuple[str, ...]:
        """Which of a union's members an element may be, by how its content begins."""
        if child := self._next_child(tag):
            return ("array", "object") if child == "item" else ("object", "array")
        if not tag.empty and self.text.startswith(("true", "false"), self._next()):
            return "string", "boolean"
        return ("object",) * bool(tag.attributes) + ("string", "number", "integer")

    def _items(self, tag: _Tag, node: SchemaNode) -> Any:
        if not self._next_child(tag):
            return self._json(tag, self._text(tag), empty=[])
        items, kinds = [], chain(node.positions, repeat(node.item))
        while child := self._child(tag):
            items.append(self._value(child, next(kinds)))
        return items

    def _object(self, tag: _Tag, node: SchemaNode) -> Any:
        fields = self._attributes(tag, node)
        text_field = "$" if "$" in node.names else node.sole_text
        if self._next_child(tag):
            while child := self._child(tag):
                self._field(child, node, fields)
        elif (text := self._text(tag)).strip() or text_field == "$":
            if text_field is None or text_field in fields or _is_json_of(text, node):
                return self._json(tag, text, empty={})
            fields[text_field] = _scalar(text, node.field(text_field))
            if text_field != "$":
                self.repairs.append(f"{tag.path}: took the bare text for <{text_field}>")
        # Where items are repeated elements, an empty list leaves no trace.
        lists: dict[str, Any] = {name: [] for name in node.required if node.field(name).kind == "array"}
        return {**lists, **fields}

    def _attributes(self, tag: _Tag, node: SchemaNode) -> dict[str, Any]:
        fields = {}
        for name, text in tag.attributes.items():
            if name.startswith(("xmlns", "xsi:")) or (tag.name, name) == ("entry", "key"):
                continue
            key = f"@{name}" if f"@{name}" in node.names else name
            if key == name:
                self.repairs.append(f"{tag.path}: took the attribute {name} for an element")
            fields[key] = _scalar(text, node.field(key))
        return fields

    def _field(self, tag: _Tag, parent: SchemaNode, fields: dict[str, Any]) -> None:
        name = tag.attributes.get("key", tag.name) if tag.name == "entry" else tag.name
        node = parent.field(name)
        if node.kind == "array" and not node.options and self._is_one_item(tag, node.item):
            items = fields.setdefault(name, [])
            if isinstance(items, list):
                items.append(self._value(tag, node.item))
                return
        if name in fields:
            raise ParseError(f"<{name}> is given twice in <{tag.within[-1]}>")
        fields[name] = self._value(tag, node)

    def _is_one_item(self, tag: _Tag, item: SchemaNode) -> bool:
        """Whether a list's element is repeated for each item, rather than holding them all."""
        if tag.nil:
            return False
        first = self._next_child(tag)
        if first is None:
            blank = tag.empty or self.text.startswith("</", self._next())
            return bool(tag.attributes) or not (blank or _JSON_LIST.match(self.text, self._next()))
        return first != "item" and (first in item.names or first != tag.name.removesuffix("s"))

    def _json(self, tag: _Tag, text: str, empty: object) -> Any:
        if not text.strip():
            return empty
        try:
            value = json.loads(text)
        except (ValueError, RecursionError):
            raise ParseError(f"<{tag.name}> holds text where its child elements belong") from None
        self.repairs.append(f"{tag.path}: read JSON in place of elements")
        return value

    def _text(self, tag: _Tag) -> str:
        """All up to the element's own end, as text, whatever markup it holds."""
        if tag.empty:
            return ""
        start = self.position
        end, self.position = self._end_of(tag)
        parts = _CDATA.split(self.text[start:end])
        for index in range(0, len(parts), 2):
            if "<" in parts[index]:
                self.repairs.append(f"{tag.path}: took '<' as text")
            if any(match[0] == "&" for match in _REFERENCE.finditer(parts[index])):
                self.repairs.append(f"{tag.path}: took '&' as text")
            parts[index] = _REFERENCE.sub(_character, parts[index])
        return "".join(parts)

    def _end_of(self, tag: _Tag) -> tuple[int, int]:
        """Where the closing tag starts and ends. To run past the end of an outer element would be a guess."""
        open_inside = dict.fromkeys((*tag.within, tag.name), 0)
        names = "|".join(map(re.escape, open_inside))
        marks = re.compile(rf"<!\[CDATA\[|<(/?)(?:{NAME}:)?({names})(?:\s[^<>]*)?(?<!/)>")
        position = self.position
        while mark := marks.search(self.text, position):
            closing, name = mark.groups()
            position = mark.end()
            if name is None:
                position = self.text.find("]]>", position)
                if position < 0:
                    break
            elif not closing or open_inside[name]:
                open_inside[name] += -1 if closing else 1
            elif name == tag.name:
                return mark.span()
            else:
                break
        raise ParseError(f"<{tag.name}> is not closed")


def _character(reference: re.Match[str]) -> str:
    entity, decimal, hexadecimal = reference.groups()
    if entity:
        return _ENTITIES[entity]
    if not (decimal or hexadecimal):
        return reference[0]
    code = int(decimal) if decimal else int(hexadecimal, 16)
    return reference[0] if code > 0x10FFFF or 0xD800 <= code <= 0xDFFF else chr(code)


def _is_json_of(text: str, node: SchemaNode) -> bool:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return False
    return isinstance(value, dict) and bool(value) and value.keys() <= set(node.names)


def _scalar(text: str, node: SchemaNode) -> Any:
    """The value that the text spells. Text that spells none is passed on for the schema to reject."""
    word = text.strip()
    if node.kind in ("string", "any"):
        is_token = "format" in node.schema or (bool(node.choices) and text not in node.choices)
        return word if is_token else text
    if not word and node.nullable:
        return None
    if node.kind == "boolean":
        return {"true": True, "1": True, "false": False, "0": False}.get(word.lower(), word)
    if re.fullmatch(r"[+-]?[0-9]{1,1000}", word):
        return int(word)
    if _FLOAT.fullmatch(word) and math.isfinite(float(word)):
        return float(word)
    return word
