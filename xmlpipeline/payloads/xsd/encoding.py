"""JSON in xmlschema's default convention, to XML. It names and orders; judging is left to lxml."""

import base64
import math
from collections.abc import Mapping, Sequence
from datetime import date, time
from decimal import Decimal
from functools import cache
from typing import Any
from uuid import UUID

from lxml import etree
from xmlschema.validators.models import iter_unordered_content

from xmlpipeline.errors import Problem, suggestion
from xmlpipeline.introspection import field_values
from xmlpipeline.payloads.escaping import NOT_XML, excerpt
from xmlpipeline.payloads.parsing import MAX_ATTRIBUTES, MAX_DEPTH
from xmlpipeline.payloads.problems import MAX_PROBLEMS, Mismatch, TooDeep, expected, join_path
from xmlpipeline.payloads.scalars import DecimalNumber, Float, option_of, validate_integer
from xmlpipeline.payloads.shape import XSI
from xmlpipeline.payloads.xsd.names import (
    Names,
    attribute_declarations,
    builtin_names,
    child_declarations,
    item_type,
    split_name,
    text_type,
)

_XSI_TYPE = f"{{{XSI}}}type"
Scope = dict[str, str]


class Encoder:
    """Builds one document. `problems` holds what could not be written at all."""

    def __init__(self, schema: Any, names: Names) -> None:
        self._maps = schema.maps
        self._names = names
        self.problems: list[Problem] = []
        # A long document asks the same few questions of its schema again and again.
        self._attributes_of = cache(attribute_declarations)
        self._children_of = cache(child_declarations)
        self._text_of = cache(text_type)
        self._order_of = cache(_order)
        self._child_named = cache(lambda kind, key: names.resolve(key, self._children_of(kind), {}))

    def document(self, declaration: Any, value: object) -> etree._Element:
        prefixes = {prefix: each for prefix, each in self._names.namespaces.items() if prefix != "xml"}
        holder = etree.Element("holder", nsmap=prefixes)
        self._element(holder, declaration.name, declaration, value, "", {}, 1)
        if self.problems:
            raise Mismatch(self.problems)
        return holder[0]

    def _report(self, path: str, problem: str) -> None:
        self.problems.append(Problem(path, problem))
        if len(self.problems) >= MAX_PROBLEMS:
            raise Mismatch(self.problems)

    def _element(
        self,
        parent: etree._Element,
        name: str,
        declared: Any,
        value: Any,
        path: str,
        scope: Scope,
        depth: int,
    ) -> None:
        if depth > MAX_DEPTH:
            raise TooDeep
        if type(value) in (str, int, Decimal, bool) and declared is not None and declared.fixed is None:
            return self._text(etree.SubElement(parent, name), declared.type, {"$": value}, path)
        members = value if isinstance(value, Mapping) else field_values(value)
        if members is None:
            nil = value is None and declared is not None and declared.nillable
            members = {"@xsi:nil": "true"} if nil else {"$": value}
        if not all(isinstance(key, str) for key in members):
            return self._report(path, "every key must be text")
        if len(members) > MAX_ATTRIBUTES and sum(key.startswith("@") for key in members) > MAX_ATTRIBUTES:
            return self._report(path, f"has more than {MAX_ATTRIBUTES} attributes")
        bound = _own_scope(members)
        try:
            if not all(isinstance(each, str) for each in bound.values()):
                raise ValueError
            element = etree.SubElement(parent, name, nsmap={key: each for key, each in bound.items() if key})
        except ValueError:
            return self._report(path, "its name or one of its @xmlns keys is not valid in XML")
        scope = scope | bound
        xsd_type = declared.type if declared is not None else self._maps.any_type
        xsd_type = self._named_type(element, members, scope) or xsd_type
        self._attributes(element, xsd_type, members, path, scope)
        self._children(element, xsd_type, members, path, scope, depth)
        self._text(element, xsd_type, members, path)
        return _spell_as_fixed(element, declared, self._text_of(xsd_type))

    def _named_type(self, element: etree._Element, members: Mapping[str, Any], scope: Scope) -> Any:
        """The type that `@xsi:type` names. The attribute is set here, since its value needs a prefix."""
        for key, value in members.items():
            named = key.startswith("@") and self._names.resolve(key[1:], (), scope) == _XSI_TYPE
            if named and isinstance(value, str):
                name = self._names.resolve(value, self._maps.types, scope)
                if name in self._maps.types:
                    element.set(_XSI_TYPE, etree.QName(name))  # type: ignore[arg-type]
                    return self._maps.types[name]
        return None

    def _attributes(
        self, element: etree._Element, xsd_type: Any, members: Mapping[str, Any], path: str, scope: Scope
    ) -> None:
        declared = self._attributes_of(xsd_type)
        for key, value in members.items():
            if not key.startswith("@") or key.partition(":")[0] == "@xmlns" or value is None:
                continue
            here = join_path(path, excerpt(key))
            name = self._names.resolve(key[1:], declared, scope | {"": ""})
            if name == _XSI_TYPE and element.get(name):
                continue
            if name not in declared and "*" not in declared and split_name(name)[0] != XSI:
                self._report(here, f"is not allowed here{suggestion(key, self._keys(xsd_type))}")
                continue
            try:
                element.set(name, _lexical(value, declared[name].type if name in declared else None))
            except Mismatch as mismatch:
                self._report(here, mismatch.problems[0].problem)
            except ValueError:
                self._report(here, "is not a valid name in XML")

    def _children(
        self,
        element: etree._Element,
        xsd_type: Any,
        members: Mapping[str, Any],
        path: str,
        scope: Scope,
        depth: int,
    ) -> None:
        keys = [key for key in members if key != "$" and not key.startswith(("@", "#"))]
        if not keys:
            return
        declared = self._children_of(xsd_type)
        content: list[tuple[Any, Any]] = []
        for key in keys:
            value, here = members[key], join_path(path, excerpt(key))
            bound = scope if type(value) is str else scope | _own_scope(value)
            name = self._names.resolve(key, declared, bound) if bound else self._child_named(xsd_type, key)
            if name == "*" or (name not in declared and "*" not in declared):
                self._report(here, f"is not allowed here{suggestion(key, self._keys(xsd_type))}")
                continue
            declaration = declared[name] if name in declared else self._maps.elements.get(name)
            if _is_repetition(value, declaration):
                content += [(name, (declaration, item, f"{here}[{at}]")) for at, item in enumerate(value)]
            elif not (value is None and _null_means_absent(declaration)):
                content.append((name, (declaration, value, here)))
        for position in self._order_of(xsd_type, tuple([name for name, _ in content])):
            name, (declaration, value, here) = content[position]
            self._element(element, name, declaration, value, here, scope, depth + 1)

    def _text(self, element: etree._Element, xsd_type: Any, members: Mapping[str, Any], path: str) -> None:
        simple = self._text_of(xsd_type)
        pieces = [value for key, value in members.items() if key.startswith("#") or key == "$"]
        children = list(element) if pieces else []
        for position, piece in enumerate(each for each in pieces if each is not None):
            try:
                if simple is None and not xsd_type.mixed:
                    raise expected("an object", piece)
                text = _lexical(piece, simple)
            except Mismatch as mismatch:
                self._report(path, mismatch.problems[0].problem)
                continue
            if position == 0 or not children:
                element.text = (element.text or "") + text
            else:
                before = children[min(position, len(children)) - 1]
                before.tail = (before.tail or "") + text

    def _keys(self, xsd_type: Any) -> list[str]:
        children = [self._names.key(name) for name in child_declarations(xsd_type)]
        return children + [f"@{self._names.key(name)}" for name in attribute_declarations(xsd_type)]


def _order(xsd_type: Any, names: tuple[str, ...]) -> Sequence[int]:
    """The children's positions, in the content model's order. Those under a lone wildcard keep their own."""
    if len(set(names)) < 2 or not child_declarations(xsd_type).keys() - {"*"}:
        return range(len(names))
    numbered: Any = [(name, position) for position, name in enumerate(names)]
    return [position for _, position in iter_unordered_content(numbered, xsd_type.model_group)]


def _spell_as_fixed(element: etree._Element, declared: Any, simple_type: Any) -> None:
    """libxml2 compares a fixed element by its spelling, so it would refuse `true` for `1`."""
    fixed = None if declared is None or simple_type is None else declared.fixed
    if fixed is not None and element.text:
        (ours, faults), (theirs, _) = (simple_type.decode(text, "lax") for text in (element.text, fixed))
        if not faults and ours == theirs:
            element.text = fixed


def _own_scope(value: Any) -> Scope:
    """The prefixes that an element binds itself, which hold for its own name too."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    members = first.items() if isinstance(first, Mapping) else ()
    return {key[7:]: each for key, each in members if str(key).partition(":")[0] == "@xmlns"}


def _is_repetition(value: Any, declaration: Any) -> bool:
    """Whether a list stands for several elements, as against one whose text is an xs:list."""
    if not isinstance(value, list | tuple):
        return False
    if declaration is None or item_type(text_type(declaration.type)) is None:
        return True
    return any(item is None or isinstance(item, list | tuple | Mapping) for item in value)


def _null_means_absent(declaration: Any) -> bool:
    """Null is an empty element in this convention. Where that could never be valid, it means no element."""
    if declaration is None or declaration.nillable:
        return False
    xsd_type = declaration.type
    required = any(
        getattr(each, "use", "") == "required" for each in attribute_declarations(xsd_type).values()
    )
    return required or not (xsd_type.is_valid("") if xsd_type.is_simple() else xsd_type.is_emptiable())


def _lexical(value: Any, simple_type: Any) -> str:
    value = value if type(value) is str else option_of(value)
    if isinstance(value, str):
        if NOT_XML.search(value):
            raise Mismatch("holds a character that XML cannot")
        return value
    if isinstance(value, list | tuple) and (items := item_type(simple_type)) is not None:
        words = [_lexical(item, items) for item in value]
        if any(len(word.split()) != 1 for word in words):
            raise Mismatch("an item of this list cannot be empty or hold a space")
        return " ".join(words)
    kinds = builtin_names(simple_type)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, UUID):
        return str(value)
    if isinstance(value, bytes):
        return value.hex().upper() if "hexBinary" in kinds else base64.b64encode(value).decode()
    if "string" in kinds or not isinstance(value, int | float | Decimal):
        raise expected("text" if "string" in kinds else "a single value", value)
    return _number(value, kinds)


def _number(value: float | Decimal, kinds: list[str]) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        return str(validate_integer(value))
    if isinstance(value, float) and ("double" in kinds or "float" in kinds or not math.isfinite(value)):
        return Float().lexical(float(value))
    return format(DecimalNumber().validate(value, 0), "f")
