"""The shape of a tuple that has a type for each position."""

from collections.abc import Sequence
from typing import Any

from lxml import etree

from xmlpipeline.errors import Problem
from xmlpipeline.payloads.problems import Mismatch, TooDeep, Unreadable, expected
from xmlpipeline.payloads.shape import NIL, JsonSchema, Shape, XsdTypes, element_xsd, read_element


class FixedTuple(Shape):
    """Its elements are numbered, because XSD gives all the elements of one name one type."""

    def __init__(self, members: Sequence[Shape]) -> None:
        self._members = {f"item{number}": member for number, member in enumerate(members, 1)}
        self.children = f"the elements <item1> to <item{len(members)}>"

    def parts(self) -> Sequence[Shape]:
        return list(self._members.values())

    def is_recursive(self, within: tuple[Shape, ...]) -> bool:
        return any(part.is_recursive(within) for part in self.parts())

    def validate(self, value: Any, levels: int) -> tuple[Any, ...]:
        if not isinstance(value, list | tuple):
            raise expected("a list", value)
        if len(value) != len(self._members):
            raise Mismatch(f"must have a length of {len(self._members)}")
        if levels <= 0:
            raise TooDeep
        valid = []
        problems: list[Problem] = []
        for index, (member, item) in enumerate(zip(self.parts(), value, strict=True)):
            try:
                valid.append(member.validate(item, levels - 1))
            except Mismatch as mismatch:
                problems += mismatch.under(f"[{index}]")
        if problems:
            raise Mismatch(problems)
        return tuple(valid)

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        return "".join(
            f"<{tag}{NIL}/>" if item is None else f"<{tag}>{member.xml(item, secrets)}</{tag}>"
            for (tag, member), item in zip(self._members.items(), value, strict=True)
        )

    def view(self, value: Any) -> str:
        pairs = zip(self.parts(), value, strict=True)
        return f"[{','.join('null' if item is None else member.view(item) for member, item in pairs)}]"

    def read(self, element: etree._Element) -> Any:
        if [child.tag for child in element] != list(self._members):
            return Unreadable(f"expected {self.children}, in that order")
        return [read_element(self._members[child.tag], child) for child in element]

    def xsd_type(self, types: XsdTypes, hint: str) -> str:
        def body() -> str:
            elements = [
                element_xsd(tag, member, member.xsd_type(types, f"{hint}.{tag}"))
                for tag, member in self._members.items()
            ]
            return f"<xs:sequence>{''.join(elements)}</xs:sequence>"

        return types.define(self, hint, "complexType", body)

    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        each = [part.json_schema(definitions) for part in self.parts()]
        schema: JsonSchema = {"type": "array", "minItems": len(each), "maxItems": len(each)}
        distinct = [one for index, one in enumerate(each) if one not in each[:index]]
        if len(distinct) == 1:
            return schema | {"items": distinct[0]}
        # `items` never applies here, but providers refuse a tool that has an array without it.
        return schema | {"prefixItems": each, "items": {"anyOf": distinct}}

    def example(self, within: tuple[Shape, ...]) -> Any:
        return [part.example(within) for part in self.parts()]


class NamedTupleOf(FixedTuple):
    """A `NamedTuple`, which is an array in JSON, as pydantic and the standard library write it."""

    def __init__(self, cls: Any, members: Sequence[Shape]) -> None:
        super().__init__(members)
        self._cls = cls

    def validate(self, value: Any, levels: int) -> Any:
        return self._cls._make(super().validate(value, levels))
