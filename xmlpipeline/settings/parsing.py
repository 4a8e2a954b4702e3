"""Strict YAML: one document, no tags, no repeated keys, and a bound on what aliases can expand to."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import yaml

from xmlpipeline.settings.mistakes import Mistake, Place, quoted
from xmlpipeline.settings.nodes import (
    MAX_DEPTH,
    MAX_TEXT,
    MAX_VALUES,
    TOO_DEEP,
    Entry,
    MappingNode,
    Node,
    ScalarNode,
    SequenceNode,
)


class PurePythonLoader(yaml.BaseLoader):
    """PyYAML's own scanner, brought into line with libyaml. Unchanged, it cannot read `{count: int?}`."""

    _in_plain = False

    def scan_plain(self) -> Any:
        self._in_plain = True
        try:
            return super().scan_plain()
        finally:
            self._in_plain = False

    def scan_flow_scalar(self, style: Any) -> Any:
        token = super().scan_flow_scalar(style)
        token.value.encode()  # Refuses an escaped surrogate, as libyaml does.
        return token

    def peek(self, index: int = 0) -> str:
        character: str = super().peek(index)
        return "_" if self._in_plain and character == "?" else character


LOADER = getattr(yaml, "CBaseLoader", PurePythonLoader)

_UNPRINTABLE = re.compile("[^\t\n\r\x20-\x7e\x85\xa0-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_NO_BREAK_SPACE = re.compile("^ *\xa0|[:-]\xa0")
_TIGHT_DASH = re.compile(r" *-\w+:( |$)")
_LINE_BREAK = re.compile("\r\n|[\r\n\x85\u2028\u2029]")


def parse_yaml(text: str, source: str, report: Callable[[Place, str], None]) -> Node:
    """Raises `Mistake` where it cannot go on. Lesser mistakes, such as a repeated key, go to `report`."""
    if found := _UNPRINTABLE.search(text):
        before = _LINE_BREAK.split(text[: found.start()])
        place = Place(source, len(before), len(before[-1]) + 1)
        raise Mistake(f"YAML does not allow the control character U+{ord(found[0]):04X}", place)
    try:
        return _Composer(yaml.parse(text, Loader=LOADER), source, report).document()
    except yaml.MarkedYAMLError as error:
        mistake = _explain(error, text, source)
    except (ValueError, OverflowError):
        mistake = Mistake("not valid YAML: an escape sequence names no character", Place(source, 1, 1))
    # Raised out here so that PyYAML's error, which quotes the source line, is not chained to it.
    raise mistake


def _explain(error: yaml.MarkedYAMLError, text: str, source: str) -> Mistake:
    mark = error.problem_mark or error.context_mark
    row, column = (mark.line, mark.column) if mark else (0, 0)
    lines = _LINE_BREAK.split(text)
    line = lines[row] if row < len(lines) else ""
    place = Place(source, row + 1, column + 1)
    indent = line[: len(line) - len(line.lstrip())]
    if "\t" in indent or line[column : column + 1] == "\t":
        return Mistake("a tab is used here, and YAML indents with spaces only; replace it with spaces", place)
    if any(_NO_BREAK_SPACE.search(near) for near in lines[max(row - 1, 0) : row + 1]):
        return Mistake("this line or the one above has a no-break space where YAML needs a plain one", place)
    if line.startswith("```"):
        return Mistake("this is a Markdown fence, and no part of the YAML; remove it", place)
    if any(_TIGHT_DASH.match(near) for near in lines[max(row - 1, 0) : row + 1]):
        return Mistake("this line or the one above needs a space after its dash", place)
    if "nesting depth" in (error.problem or ""):
        return Mistake(TOO_DEEP, place)
    problem = f"not valid YAML: {error.problem}"
    if error.context and error.context_mark:
        problem += f" ({error.context} that starts on line {error.context_mark.line + 1})"
    return Mistake(problem + _advice(error, line[:column], line[column : column + 1]), place)


def _advice(error: yaml.MarkedYAMLError, before: str, character: str) -> str:
    context = error.context or ""
    if character in ("@", "`", "%"):
        return f"; a value that starts with {character} needs quotes"
    if "alias" in context:
        return '; a value that starts with * needs quotes: "*"'
    if "flow" in context and character in ("{", "["):
        return '; inside { } or [ ], a value with brackets needs quotes: "${VAR}", "list[str]"'
    if "mapping values" in (error.problem or ""):
        return "; check the indentation, and put quotes round text that holds ': '"
    if "escape" in (error.problem or "") or "hex" in (error.problem or ""):
        return "; put text with backslashes in single quotes"
    if "block" in context and before.rstrip().endswith(("'", '"', "}", "]")):
        return "; put quotes round the whole value, of a kind that it does not hold"
    if "block" in context:
        return "; check the indentation"
    return ""


@attrs.frozen
class _Anchored:
    node: Node
    values: int
    text: int
    height: int


class _Composer:
    """Builds the tree from the parser's events. An alias shares its anchor's node, and is charged in full."""

    def __init__(self, events: Iterator[Any], source: str, report: Callable[[Place, str], None]) -> None:
        self._events = events
        self._source = source
        self._report = report
        self._anchors: dict[str, _Anchored] = {}
        self._values = 0
        self._text = 0
        self._deepest = 0

    def document(self) -> Node:
        next(self._events)
        if isinstance(next(self._events), yaml.StreamEndEvent):
            return ScalarNode(Place(self._source, 1, 1), "", plain=True)
        root = self._node(next(self._events), 0)
        next(self._events)
        after = next(self._events)
        if not isinstance(after, yaml.StreamEndEvent):
            raise Mistake("a second YAML document starts here; the file holds one", self._place(after))
        return root

    def _place(self, event: Any) -> Place:
        return Place(self._source, event.start_mark.line + 1, event.start_mark.column + 1)

    def _count(self, values: int, text: int, depth: int, place: Place) -> None:
        self._values += values
        self._text += text
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH:
            raise Mistake(TOO_DEEP, place)
        if self._values > MAX_VALUES or self._text > MAX_TEXT:
            limit = f"{MAX_VALUES:,} values or {MAX_TEXT >> 20} MiB of text"
            raise Mistake(f"with its aliases expanded, the file holds more than {limit}", place)

    def _node(self, event: Any, depth: int) -> Node:
        place = self._place(event)
        if isinstance(event, yaml.AliasEvent):
            return self._alias(str(event.anchor), depth, place)
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            self._report(place, "YAML tags are not supported; put quotes round text that starts with !")
        values, text, deepest = self._values, self._text, self._deepest
        self._deepest = depth
        self._count(1, len(getattr(event, "value", "")), depth, place)
        node: Node
        if isinstance(event, yaml.ScalarEvent):
            node = ScalarNode(place, event.value, plain=not event.style and event.tag is None)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = SequenceNode(place, tuple(self._children(depth + 1)))
        else:
            node = self._mapping(list(self._children(depth + 1)), place)
        if event.anchor:
            height = self._deepest - depth
            self._anchors[event.anchor] = _Anchored(node, self._values - values, self._text - text, height)
        self._deepest = max(self._deepest, deepest)
        return node

    def _alias(self, name: str, depth: int, place: Place) -> Node:
        anchored = self._anchors.get(name)
        if anchored is None:
            raise Mistake("this alias has no anchor above it; text that starts with * needs quotes", place)
        self._count(anchored.values, anchored.text, depth + anchored.height, place)
        return anchored.node

    def _children(self, depth: int) -> Iterator[Node]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield self._node(event, depth)

    def _mapping(self, children: list[Node], place: Place) -> MappingNode:
        written: dict[str, Entry] = {}
        for key, value in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key, ScalarNode):
                self._report(key.place, "a key must be text; put quotes round text that starts with { or [")
            elif key.plain and key.text.startswith("\xa0"):
                raise Mistake("this line is indented with no-break spaces; YAML needs plain ones", key.place)
            elif key.text in written:
                first = written[key.text].key.place.line
                self._report(key.place, f"the key {quoted(key.text)} is repeated; it is also on line {first}")
            else:
                written[key.text] = Entry(key, value)
        if "<<" in written and written["<<"].key.plain:
            self._merge(written.pop("<<"), written)
        return MappingNode(place, written)

    def _merge(self, merge: Entry, entries: dict[str, Entry]) -> None:
        for base in merge.value.items if isinstance(merge.value, SequenceNode) else (merge.value,):
            if not isinstance(base, MappingNode):
                self._report(merge.key.place, "<< merges a mapping, or a list of mappings")
                continue
            for key, entry in base.entries.items():
                entries.setdefault(key, entry)
