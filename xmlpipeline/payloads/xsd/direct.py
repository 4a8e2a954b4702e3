"""A short way from a valid tree to its dict, for the plain kind of document that most are.

xmlschema walks the content model again, which lxml has just done. Here each name is looked up instead, while
texts still go through xmlschema's own conversions and facets. Whatever is out of the ordinary raises
`Unusual` and is left to xmlschema, which so remains the definition of the result.
"""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

import xmlschema
from lxml import etree
from xmlschema.validators import XsdAtomicBuiltin, XsdAtomicRestriction

from xmlpipeline.payloads.shape import XS, XSI
from xmlpipeline.payloads.xsd.names import Names, attribute_declarations, builtin_names, lineage, text_type

_NIL = [(f"{{{XSI}}}nil", "true")]
_HINTS = (f"{{{XSI}}}schemaLocation", f"{{{XSI}}}noNamespaceSchemaLocation")
_NEED_CONTEXT = {"IDREF", "QName", "NOTATION"}
_BINARY = {"hexBinary", "base64Binary"}

Ids = set[str]
TextReader = Callable[[str, Ids], Any]


class Unusual(Exception):
    """The document needs xmlschema, to read it or to say what is wrong with it."""


class ElementReader:
    """Reads the elements of one declaration. It learns its children as it meets them, so a type may recur."""

    def __init__(self, declaration: Any, names: Names) -> None:
        xsd_type = declaration.type
        if declaration.identities or (xsd_type.is_complex() and xsd_type.mixed):
            raise Unusual
        self._names = names
        self._group = xsd_type.model_group
        self._declared = attribute_declarations(xsd_type)
        self._defaults = {
            name: each.value_constraint
            for name, each in self._declared.items()
            if name != "*" and each.value_constraint is not None
        }
        self._text = None if self._group is not None else _text_reader(text_type(xsd_type), declaration.fixed)
        self._default_text = declaration.value_constraint or ""
        self._attributes: dict[str, tuple[str, TextReader]] = {}
        self._children: dict[str, tuple[str, bool, ElementReader]] = {}

    def read(self, element: Any, ids: Ids) -> Any:
        written = element.items()
        members: dict[str, Any] = {}
        if written or self._defaults:
            written += [pair for pair in self._defaults.items() if pair[0] not in element.attrib]
            if written == _NIL:
                return None
            for name, text in written:
                if name not in _HINTS:
                    key, read = self._attributes.get(name) or self._learn_attribute(name)
                    members[key] = read(text, ids)
        if self._text is None:
            self._read_children(element, members, ids)
            return members or None
        value = self._text(element.text or self._default_text, ids)
        return members | {"$": value} if members else value

    def _read_children(self, element: etree._Element, members: dict[str, Any], ids: Ids) -> None:
        for child in element:
            key, single, reader = self._children.get(child.tag) or self._learn_child(child.tag)
            value = reader.read(child, ids)
            if key not in members:
                members[key] = value if single else [value]
            elif type(members[key]) is list:
                members[key].append(value)
            else:
                members[key] = [members[key], value]

    def _learn_attribute(self, name: str) -> tuple[str, TextReader]:
        if name not in self._declared:
            raise Unusual
        declared = self._declared[name]
        self._attributes[name] = f"@{self._names.key(name)}", _text_reader(declared.type, declared.fixed)
        return self._attributes[name]

    def _learn_child(self, name: str) -> tuple[str, bool, "ElementReader"]:
        particles = [each for each in self._group.iter_elements() if each.is_matching(name)]
        if len(particles) != 1 or particles[0].name != name:
            raise Unusual
        single = self._group.is_single() and particles[0].is_single()
        self._children[name] = self._names.key(name), single, ElementReader(particles[0], self._names)
        return self._children[name]


def _restrictions(simple_type: Any) -> list[Any]:
    """The type and those that it restricts, down to the first built-in one."""
    chain = []
    for each in lineage(simple_type):
        chain.append(each)
        if isinstance(each, XsdAtomicBuiltin):
            return chain
        if not isinstance(each, XsdAtomicRestriction):
            break
    raise Unusual


def _text_reader(simple_type: Any, fixed: str | None) -> TextReader:
    if fixed is None and getattr(simple_type, "name", None) == f"{{{XS}}}anySimpleType":
        return lambda text, ids: text
    chain, kinds = _restrictions(simple_type), set(builtin_names(simple_type))
    if kinds & _NEED_CONTEXT:
        raise Unusual
    steps = [(each.normalize, each.patterns) for each in chain]
    validators = [validator for each in chain for validator in each.validators]
    to_python, is_id, is_binary = chain[-1].to_python, "ID" in kinds, bool(kinds & _BINARY)

    def read(written: str, ids: Ids) -> Any:
        text = written
        try:
            for normalize, patterns in steps:
                text = normalize(text)
                if patterns:
                    patterns(text)
            value = to_python(text)
            for validator in validators:
                validator(value)
        except (xmlschema.XMLSchemaException, ValueError, TypeError, ArithmeticError):
            raise Unusual from None
        if fixed not in (None, written) or (is_id and text in ids):
            raise Unusual
        if is_id:
            ids.add(text)
        if isinstance(value, (str, int, float, Decimal)):
            return value
        return str(value) if is_binary else written.strip()

    return read
