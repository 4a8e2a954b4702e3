"""What a `schema:` handler is given: dicts that remember the document which they are a view of."""

import re
from abc import abstractmethod
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import cached_property
from typing import Any, Self

import attrs
import yaml
from lxml import etree

from xmlpipeline.payloads.base import PayloadType
from xmlpipeline.payloads.parsing import parse_xml

COMMENT_OR_PI = r"<!--.*?-->|<\?.*?\?>"
_MARKUP = re.compile(rf'{COMMENT_OR_PI}|<(?:[^>"]++|"[^"]*+")*+>', re.DOTALL)


class DocumentType(PayloadType):
    """A payload type whose values are `Document`s."""

    tag: str
    """The root element's name, as `{namespace}local`."""
    reload: Callable[[], "DocumentType"]
    """Compiles the type again from its files. Unlike the type, this can be pickled."""

    @abstractmethod
    def text(self, value: object) -> str:
        """The document that `value` stands for, valid or not. Raises `Invalid` if it cannot be written."""


@attrs.frozen
class Spans:
    """Where each element, comment and processing instruction is in a text, by its position."""

    starts: list[int]
    contents: list[int]
    """Where its start tag ends."""
    ends: list[int]
    following: list[int]
    """The position of the first node that is not inside it."""


class Origin:
    """The text that a view was read from, as lxml writes it. It never changes.

    A node's position is its number in document order, with the root as 0.
    """

    def __init__(self, xml: str, kind: DocumentType | Callable[[], DocumentType]) -> None:
        self.xml = xml
        self.kind = kind
        self.view = ""
        """The JSON view of `xml`, if it is known."""
        self.names_types: bool | None = None
        """Whether an element in it has `xsi:type`, if that is known."""
        self.declared: dict[Any, Any] = {}
        """What declares each element in `kind`, once that has been asked."""

    @cached_property
    def nodes(self) -> list[etree._Element]:
        return list(parse_xml(self.xml, comments=True).iter())

    @cached_property
    def spans(self) -> Spans:
        spans, xml = Spans([], [], [], []), self.xml
        unclosed: list[int] = []
        for markup in _MARKUP.finditer(xml):
            start, end = markup.span()
            if xml[start + 1] == "/":
                position = unclosed.pop()
                spans.ends[position], spans.following[position] = end, len(spans.starts)
            elif (is_element := xml[start + 1] not in "!?") or unclosed:
                if is_element and xml[end - 2] != "/":
                    unclosed.append(len(spans.starts))
                spans.starts.append(start)
                spans.contents.append(end)
                spans.ends.append(end)
                spans.following.append(len(spans.starts))
        return spans


class Node(dict[str, Any]):
    """The view of one element. It and its copies know that element, wherever they are put."""

    __slots__ = ("origin", "position")

    origin: Origin
    position: int

    @classmethod
    def of(cls, members: Any, origin: Origin, position: int = 0) -> Self:
        node = cls(members)
        node.origin, node.position = origin, position
        return node

    def copy(self) -> Self:
        return self._with(self)

    __copy__ = copy

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = node = self._with(())
        node.update({key: deepcopy(value, memo) for key, value in self.items()})
        return node

    def __or__(self, other: Any) -> Any:
        return self._with({**self, **other}) if isinstance(other, dict) else NotImplemented

    def __reduce__(self) -> Any:
        """A part is pickled as a plain dict, and does not take its whole document along."""
        return dict, (), None, None, iter(self.items())

    def _with(self, members: Any) -> Self:
        origin = origin_of(self)
        return type(self)(members) if origin is None else self.of(members, origin, self.position)


class Document(Node):
    """A `schema:` payload: a dict that is a view of an XML document.

    When it is sent on, the document changes only where the dict was changed.
    """

    __slots__ = ()

    @property
    def kind(self) -> DocumentType | None:
        """The type that read it, unless it has been pickled."""
        origin = origin_of(self)
        return origin.kind if origin is not None and isinstance(origin.kind, DocumentType) else None

    @property
    def xml(self) -> str:
        """The document's text, with the changes made to the dict. It is validated when it is sent."""
        if not isinstance(self.origin.kind, DocumentType):
            self.origin.kind = self.origin.kind()
        return self.origin.kind.text(self)

    def __reduce__(self) -> Any:
        if (origin := origin_of(self)) is None:
            return super().__reduce__()
        reload = origin.kind.reload if isinstance(origin.kind, DocumentType) else origin.kind
        return _unpickled, (origin.xml, reload), None, None, iter(self.items())


# PyYAML knows a dict only by its exact type, and handlers dump their payloads.
for _dumper in (yaml.representer.SafeRepresenter, yaml.representer.Representer):
    _dumper.add_multi_representer(Node, yaml.representer.SafeRepresenter.represent_dict)


def _unpickled(xml: str, reload: Callable[[], DocumentType]) -> Document:
    return Document.of((), Origin(xml, reload))


def origin_of(value: object) -> Origin | None:
    """None for all but a view. Libraries make a `Node` with none, by `type(value)(pairs)`."""
    return getattr(value, "origin", None) if isinstance(value, Node) else None


class _Key(str):
    """`str()` of this is a new object, even for a single letter."""


def new_document(members: Mapping[str, Any], origin: Origin) -> Document:
    """A document whose keys are objects of its own, by which `Copies` knows a copy of it."""
    return Document.of({str(_Key(key)): value for key, value in members.items()}, origin)


class Copies:
    """Tells which of some documents a plain dict was copied from, as by `{**payload, "x": 1}`."""

    def __init__(self) -> None:
        self._by_key: dict[int, tuple[str, Origin]] = {}

    def note(self, document: Document) -> None:
        if (origin := origin_of(document)) is not None:
            self._by_key.update({id(key): (key, origin) for key in document})

    def restored(self, value: object) -> object:
        """`value` as a `Document` if it has one of the very keys of a noted one; else as it is."""
        if isinstance(value, dict) and origin_of(value) is None:
            for key in value:
                if id(key) in self._by_key:
                    return Document.of(value, self._by_key[id(key)][1])
        return value
