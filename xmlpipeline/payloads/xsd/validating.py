"""Judges documents by an XSD, and says why one is refused."""

from collections.abc import Mapping
from typing import Any

from lxml import etree

from xmlpipeline.errors import Problem
from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.problems import invalid
from xmlpipeline.payloads.violations import is_valid, read_violations, streamed_violations
from xmlpipeline.payloads.xsd.causes import Cause, CauseFinder, namespace_phrase
from xmlpipeline.payloads.xsd.loading import CompiledXsd
from xmlpipeline.payloads.xsd.names import split_name

_MANY_TAGS = 10_000


class Validator:
    """lxml's verdict on a document. Safe to use from several threads at a time."""

    def __init__(self, xsd: CompiledXsd, root: Any) -> None:
        self._xsd = xsd
        self._root = root

    def validate(self, root: etree._Element, xml: str, given: object) -> None:
        """Raises `Invalid` unless `root`, whose text is `xml`, is valid.

        `given` is what `root` was parsed or copied from. A problem names its line in that, if it has lines.
        """
        if root.tag != self._root.name:
            causes = [Cause("", _wrong_root(root.tag, self._root.name), root)]
        else:
            causes = self._causes(root, xml)
        if causes:
            lines = _lines(root, given, {cause.element for cause in causes})
            raise invalid(self._root.local_name, [_problem(cause, lines) for cause in causes])

    def _causes(self, root: etree._Element, xml: str) -> list[Cause]:
        validator = self._xsd.validator
        if xml.count("<") > _MANY_TAGS and (many := streamed_violations(validator, xml, self._xsd.names.key)):
            raise invalid(self._root.local_name, many)
        with self._xsd.lock:
            if is_valid(validator, root):
                return []
            found = read_violations(validator, root)
        finder = CauseFinder(self._xsd, self._root, root)
        causes = [cause for violation in found for cause in finder.explain(violation)]
        return causes or [Cause("", "fails its schema", root)]


def _wrong_root(name: str, wanted: str) -> str:
    local, wanted_local = excerpt(split_name(name)[1]), split_name(wanted)[1]
    if local == wanted_local:
        return (
            f"the root element <{local}> is {namespace_phrase(name)}, and must be {namespace_phrase(wanted)}"
        )
    if split_name(name)[0] == split_name(wanted)[0] == "":
        return f"the root element must be <{wanted_local}>, not <{local}>"
    return (
        f"the root element must be <{wanted_local}> {namespace_phrase(wanted)}, "
        f"not <{local}> {namespace_phrase(name)}"
    )


def _lines(root: etree._Element, given: object, wanted: set[etree._Element]) -> Mapping[etree._Element, Any]:
    """A copy has lost the lines of the declaration and of tags written over several."""
    original = root if isinstance(given, str | bytes) else given
    if not isinstance(original, etree._Element):
        return {}
    pairs = zip(root.iter("*"), original.iter("*"), strict=False)
    return {element: source.sourceline for element, source in pairs if element in wanted}


def _problem(cause: Cause, lines: Mapping[etree._Element, Any]) -> Problem:
    line = lines.get(cause.element)
    return Problem(cause.path, excerpt(cause.problem, 500) + (f" (line {line})" if line else ""))
