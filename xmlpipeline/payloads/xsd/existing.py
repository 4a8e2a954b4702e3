"""The elements of a document that is being edited."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import attrs

from xmlpipeline.payloads.document import Origin, origin_of
from xmlpipeline.payloads.xsd.content import XSI_NIL, Child, Content
from xmlpipeline.payloads.xsd.views import same

NIL = {"@xsi:nil": "true"}


@attrs.define
class Old:
    """An element of an existing document, and the value that it was read as."""

    origin: Origin
    position: int
    child: Child
    value: Any

    @property
    def element(self) -> Any:
        return self.origin.nodes[self.position]

    @property
    def content(self) -> Content:
        return self.child.content_of(self.element)

    @property
    def start_tag(self) -> str:
        spans = self.origin.spans
        return self.origin.xml[spans.starts[self.position] : spans.contents[self.position]]

    @property
    def xml(self) -> str:
        spans = self.origin.spans
        return self.origin.xml[spans.starts[self.position] : spans.ends[self.position]]

    @property
    def members(self) -> Mapping[str, Any]:
        if isinstance(self.value, dict):
            return self.value
        if self.value is not None:
            return {"$": self.value}
        return {} if self.element.get(XSI_NIL) is None else NIL

    def is_same(self, value: object) -> bool:
        """Whether a dict says what the element does. At the root, a dict stands for plain text too."""
        return same(value, {} if self.value is None else self.members)

    def is_read_as(self, value: Any) -> bool:
        origin = origin_of(value)
        return origin is not None and value.position == self.position and origin.xml == self.origin.xml

    def parts(self) -> tuple[list[str], list["Old"]]:
        """The child elements, and the text before, between and after them."""
        origin, spans, members = self.origin, self.origin.spans, self.members
        positions, at = [], self.position + 1
        while at < spans.following[self.position]:
            if isinstance(origin.nodes[at].tag, str):
                positions.append(at)
            at = spans.following[at]
        start = spans.contents[self.position]
        end = max(start, origin.xml.rfind("<", 0, spans.ends[self.position]))
        edges = [start, *[edge for at in positions for edge in (spans.starts[at], spans.ends[at])], end]
        between = [origin.xml[first:last] for first, last in zip(edges[::2], edges[1::2], strict=True)]
        content = self.content
        children = content.children([origin.nodes[at] for at in positions])
        olds = [Old(origin, at, child, None) for at, child in zip(positions, children, strict=True)]
        groups: defaultdict[str, list[Old]] = defaultdict(list)
        for each in olds:
            groups[each.child.key].append(each)
        for key, group in groups.items():
            values = [members[key]] if len(group) == 1 and group[0].child.single else members[key]
            for each, value in zip(group, values, strict=True):
                each.value = value
        return between, olds


def declaration_at(origin: Origin, root: Child, position: int) -> Child:
    """What declares an element, in the schema that read `origin`."""
    if position and not origin.declared:
        declared: dict[Any, Child] = {origin.nodes[0]: root}
        for element in origin.nodes:
            if children := [each for each in element if isinstance(each.tag, str)]:
                found = declared[element].content_of(element).children(children)
                declared.update(zip(children, found, strict=True))
        origin.declared = declared
    child: Child = origin.declared[origin.nodes[position]] if position else root
    return child
