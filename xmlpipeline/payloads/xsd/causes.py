"""Why a document fails its XSD.

lxml names the element at which it stopped. The cause is often another: the one before it that is missing,
its namespace, or an earlier element with the same id.
"""

import re
from collections.abc import Iterable
from functools import cache, cached_property, partial
from typing import Any

import attrs
from lxml import etree

from xmlpipeline.errors import suggestion
from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.problems import join_path
from xmlpipeline.payloads.shape import XSI
from xmlpipeline.payloads.violations import Violation, path_to
from xmlpipeline.payloads.xsd.content_models import missing_names
from xmlpipeline.payloads.xsd.loading import CompiledXsd
from xmlpipeline.payloads.xsd.names import (
    attribute_declarations,
    builtin_names,
    child_declarations,
    split_name,
)

_EXPECTED = re.compile(r"Expected is (?:one of )?\( (.*) \)")
_MAX_EXPECTED = 10
"""libxml2 lists no more."""
_REFUSED_ATTRIBUTE = re.compile(r"The attribute '.*' is not allowed")


@attrs.frozen
class Cause:
    """What to mend, and the element on whose line it is."""

    path: str
    problem: str
    element: etree._Element


def namespace_phrase(name: str) -> str:
    namespace = split_name(name)[0]
    return f"in the namespace {excerpt(namespace, 200)}" if namespace else "in no namespace"


class CauseFinder:
    """Explains the violations of one document."""

    def __init__(self, xsd: CompiledXsd, declaration: Any, root: etree._Element) -> None:
        self._maps = xsd.model.maps
        self._key = xsd.names.key
        self._declaration = declaration
        self._root = root
        self._children = cache(child_declarations)
        self._type_of = cache(self._find_type)

    def explain(self, violation: Violation) -> list[Cause]:
        element, message = violation.element, violation.message
        if message.startswith("Missing child") and (missing := self._missing(element, message)):
            return [self._lack(element, names, element, "") for names in missing]
        if message.startswith("This element is not expected") and (parent := element.getparent()) is not None:
            return self._unexpected(parent, element, message)
        if violation.attribute:
            message = self._attribute_problem(element, violation.attribute, message)
        return [Cause(self._path(element, violation.attribute), message, element)]

    def _unexpected(self, parent: etree._Element, element: etree._Element, message: str) -> list[Cause]:
        declared, path = self._children(self._type_of(parent)), self._path(element)
        expected = _expected(message)
        advice = f"; expected {' or '.join(f'<{name}>' for name in expected)}" if expected else ""
        if len(expected) >= _MAX_EXPECTED:
            advice += ", or another"
        if namesakes := _namesakes(element.tag, declared):
            return [Cause(path, _wrong_namespace(element.tag, namesakes[0]), element)]
        if element.tag not in declared:
            local = split_name(element.tag)[1]
            advice = suggestion(local, [split_name(name)[1] for name in declared]) or advice
            where = f" {namespace_phrase(element.tag)}" if "*" in declared else ""
            return [Cause(path, f"is not expected in {_tag(parent.tag)}{where}{advice}", element)]
        order = list(declared)
        earlier = set(order[: order.index(element.tag)])
        if missing := [names for names in self._missing(parent, message) if earlier.issuperset(names)]:
            return [self._lack(parent, names, element, f" before {_tag(element.tag)}") for names in missing]
        for later in element.itersiblings("*"):
            if later.tag in earlier and _may_expect(message, [later.tag]):
                return [
                    Cause(self._path(later), f"is out of order; it comes before {_tag(element.tag)}", later)
                ]
        previous = next(element.itersiblings("*", preceding=True), None)
        if previous is None:
            problem = f"is not expected first{advice}"
        elif previous.tag == element.tag:
            problem = f"occurs too often in a row{advice}"
        elif previous.tag in order[len(earlier) :] and self._is_sequence(
            declared[element.tag], declared[previous.tag]
        ):
            problem = f"is out of order; it comes before {_tag(previous.tag)}"
        else:
            problem = f"is not expected after {_tag(previous.tag)}{advice}"
        return [Cause(path, problem, element)]

    @staticmethod
    def _is_sequence(first: Any, second: Any) -> bool:
        return first.parent is second.parent and getattr(first.parent, "model", "") == "sequence"

    def _missing(self, parent: etree._Element, message: str) -> list[list[str]]:
        """What the parent lacks, if the first of that is something that lxml expected."""
        group = self._type_of(parent).model_group
        if group is None:
            return []
        present = {child.tag for child in parent.iterchildren("*")}
        missing = [each for each in missing_names(group, present, partial(_may_expect, message)) if each]
        return missing if missing and _may_expect(message, missing[0]) else []

    def _lack(self, parent: etree._Element, names: list[str], at: etree._Element, where: str) -> Cause:
        for name in names:  # A wildcard may have taken it for an element of another namespace.
            for stray in parent.iterchildren(f"{{*}}{split_name(name)[1]}"):
                if stray.tag not in self._children(self._type_of(parent)):
                    return Cause(self._path(stray), _wrong_namespace(stray.tag, name), stray)
        if len(names) == 1:
            return Cause(join_path(self._path(parent), self._key(names[0])), f"is missing{where}", at)
        options = excerpt(", ".join(map(_tag, names)), 300)
        return Cause(self._path(parent), f"one of {options} is missing{where}", at)

    def _attribute_problem(self, element: etree._Element, name: str, message: str) -> str:
        declared = attribute_declarations(self._type_of(element))
        if _REFUSED_ATTRIBUTE.fullmatch(message):
            if namesakes := _namesakes(name, declared):
                return _wrong_namespace(name, namesakes[0])
            return "is not allowed here" + suggestion(self._key(name), [self._key(each) for each in declared])
        value = element.get(name, "").strip()
        if self._is_id(element, name) and (first := self._first_ids.get(value, element)) is not element:
            return f"the id '{excerpt(value)}' is used twice, first by {self._path(first) or _tag(first.tag)}"
        return message

    @cached_property
    def _first_ids(self) -> dict[str, etree._Element]:
        first: dict[str, etree._Element] = {}
        for element in self._root.iter("*"):
            for name, value in element.items():
                if self._is_id(element, str(name)):
                    first.setdefault(str(value).strip(), element)
        return first

    def _is_id(self, element: etree._Element, name: str) -> bool:
        declared = attribute_declarations(self._type_of(element)).get(name, self._maps.attributes.get(name))
        return declared is not None and "ID" in builtin_names(declared.type)

    def _find_type(self, element: etree._Element) -> Any:
        if named := element.get(f"{{{XSI}}}type"):
            prefix, _, local = named.strip().rpartition(":")
            namespace = element.nsmap.get(prefix or None)
            if (name := f"{{{namespace}}}{local}" if namespace else local) in self._maps.types:
                return self._maps.types[name]
        if (parent := element.getparent()) is None:
            return self._declaration.type
        declared = self._children(self._type_of(parent)).get(
            element.tag, self._maps.elements.get(element.tag)
        )
        return self._maps.any_type if declared is None else declared.type

    def _path(self, element: etree._Element, attribute: str | None = None) -> str:
        return path_to(self._root, element, attribute, self._key)


def _expected(message: str) -> list[str]:
    """The local names that lxml's message lists."""
    return found[1].split(", ") if (found := _EXPECTED.search(message)) else []


def _may_expect(message: str, names: Iterable[str]) -> bool:
    """Whether lxml expected one of these, as far as its message tells."""
    expected = _expected(message)
    return len(expected) >= _MAX_EXPECTED or any(split_name(name)[1] in expected for name in names)


def _namesakes(name: str, declared: Iterable[str]) -> list[str]:
    """What is declared under that local name, unless `name` itself is."""
    namesakes = [each for each in declared if split_name(each)[1] == split_name(name)[1]]
    return [] if name in namesakes else namesakes


def _wrong_namespace(name: str, wanted: str) -> str:
    return f"is {namespace_phrase(name)}, and must be {namespace_phrase(wanted)}"


def _tag(name: str) -> str:
    return f"<{excerpt(split_name(name)[1])}>"
