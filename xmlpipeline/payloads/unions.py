"""The shape of a value that has one of several types."""

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import attrs
from lxml import etree

from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.parsing import MAX_DEPTH
from xmlpipeline.payloads.problems import Mismatch, TooDeep, Unreadable, expected
from xmlpipeline.payloads.scalars import Choice
from xmlpipeline.payloads.shape import JsonSchema, Shape, XsdTypes, element_xsd, reachable, read_element
from xmlpipeline.payloads.structs import Struct


@attrs.frozen
class Member:
    """One of a union's types."""

    tag: str
    """The element that says, in XML, which type a value has."""
    shape: Shape
    cls: object
    """The class of its values, as far as the annotation tells."""


@attrs.frozen
class _Tagged:
    """XML content whose element has named its member."""

    member: Member
    content: Any


_Choice = tuple[Member, Any]

_tried: ContextVar[dict[tuple[int, int, int], tuple[Any, _Choice | Mismatch]] | None] = ContextVar(
    "tried", default=None
)
"""What the unions inside the outermost one have made of each value. Without it, trying every member at
every level of a recursive type would take exponential time."""


class Union(Shape):
    """A value belongs to the member of its own class, or else to the first that takes it."""

    def __init__(self, members: Sequence[Member]) -> None:
        self._members = tuple(members)
        self._by_tag = {member.tag: member for member in members}
        self._by_class = {
            member.cls: member
            for member in members
            if isinstance(member.shape, Struct) and [each.cls for each in members].count(member.cls) == 1
        }
        self._by_class.pop(dict, None)
        self.children = f"one of {', '.join(f'<{tag}>' for tag in self._by_tag)}"

    def parts(self) -> Sequence[Shape]:
        return [member.shape for member in self._members]

    def is_recursive(self, within: tuple[Shape, ...]) -> bool:
        return all(part.is_recursive(within) for part in self.parts())

    def validate(self, value: Any, levels: int) -> Any:
        if levels <= 0:
            raise TooDeep
        if isinstance(value, Unreadable):
            raise Mismatch(value.problem)
        if isinstance(value, _Tagged):
            value = value.member.shape.validate(value.content, levels - 1)
            if type(value) in self._by_class:
                return value
        return self._choose(value, levels - 1)[1]

    def _choose(self, value: Any, levels: int) -> _Choice:
        if (member := self._by_class.get(type(value))) is not None:
            return member, member.shape.validate(value, levels)
        if (tried := _tried.get()) is None:
            token = _tried.set({})
            try:
                return self._try_each(value, levels)
            finally:
                _tried.reset(token)
        key = id(self), id(value), levels
        if key not in tried:
            try:
                tried[key] = value, self._try_each(value, levels)  # Kept, so that its id stays its own.
            except Mismatch as mismatch:
                tried[key] = value, mismatch
        if isinstance(outcome := tried[key][1], Mismatch):
            raise Mismatch(outcome.problems)
        return outcome

    def _try_each(self, value: Any, levels: int) -> _Choice:
        near: list[tuple[Member, Mismatch]] = []
        far: list[tuple[Member, Mismatch]] = []
        for member in sorted(self._members, key=lambda member: member.cls is not type(value)):
            try:
                return member, member.shape.validate(value, levels)
            except Mismatch as mismatch:
                if not _is_of_another_kind(mismatch):
                    (far if _names_another(member.shape, mismatch) else near).append((member, mismatch))
        if len(near) == 1:
            raise near[0][1]
        if not near and not far:
            raise expected(" or ".join(self._by_tag), value)
        reasons = [f"as {member.tag}, {excerpt(str(why.problems[0]), 200)}" for member, why in near or far]
        raise Mismatch(f"fits none of its types ({'; '.join(reasons)})")

    def _chosen(self, value: Any) -> _Choice:
        member = self._by_class.get(type(value))
        return self._choose(value, MAX_DEPTH) if member is None else (member, value)

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        member, value = self._chosen(value)
        return f"<{member.tag}>{member.shape.xml(value, secrets)}</{member.tag}>"

    def view(self, value: Any) -> str:
        member, value = self._chosen(value)
        return member.shape.view(value)

    def read(self, element: etree._Element) -> Any:
        member = self._by_tag.get(element[0].tag) if len(element) == 1 else None
        if member is None:
            return Unreadable(f"expected {self.children}")
        return _Tagged(member, read_element(member.shape, element[0]))

    def xsd_type(self, types: XsdTypes, hint: str) -> str:
        def body() -> str:
            elements = [
                element_xsd(each.tag, each.shape, each.shape.xsd_type(types, f"{hint}.{each.tag}"))
                for each in self._members
            ]
            return f"<xs:choice>{''.join(elements)}</xs:choice>"

        return types.define(self, hint, "complexType", body)

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        return {"anyOf": [part.json_schema(definitions) for part in self.parts()]}

    def example(self, within: tuple[Shape, ...]) -> Any:
        def depth(part: Shape) -> tuple[bool, bool]:
            return part.is_recursive(within), not reachable(part).isdisjoint(within)

        return min(self.parts(), key=depth).example(within)


def _is_of_another_kind(mismatch: Mismatch) -> bool:
    return all(not each.path and each.problem.startswith("expected ") for each in mismatch.problems)


def _names_another(shape: Shape, mismatch: Mismatch) -> bool:
    """Whether the value is refused by a field that tells the members apart, as in `kind: Literal["cat"]`."""
    fields = shape.fields if isinstance(shape, Struct) else ()
    tags = {field.name for field in fields if isinstance(field.shape, Choice)}
    return any(problem.path in tags for problem in mismatch.problems)
