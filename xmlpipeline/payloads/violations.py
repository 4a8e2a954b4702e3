"""lxml's validation errors, as problems with the paths that the JSON view would have."""

import contextlib
import re
from collections.abc import Callable, Iterator
from itertools import islice, takewhile
from typing import Any

import attrs
from lxml import etree

from xmlpipeline.errors import Problem
from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.problems import MAX_PROBLEMS

_SUBJECT = re.compile(r"Element '([^']*)'(?:, attribute '([^']*)')?: ")
_NAMESPACE = re.compile(r"\{[^{}\s]*\}(?=[^\W\d])")
_LONG_TEXT = re.compile(r">[^<]{10000,}+")
_ERRORS_PER_TEXT = 4
"""The most that leaving one text out could add: one for each kind of facet, and for a key."""
_STEP = re.compile(r"(?:([^:\[]*):)?([^\[]*)(?:\[([0-9]+)\])?")


def is_valid(schema: etree.XMLSchema, root: etree._Element) -> bool:
    try:
        return bool(schema(root))
    except etree.XMLSchemaValidateError:  # libxml2 gave up, as it does on a pattern that backtracks too far.
        return False


def streamed_violations(schema: etree.XMLSchema, xml: str, key: Callable[[str], str]) -> list[Problem]:
    """The first problems of a document that has a great many, each under its element's name; else none.

    Validating a tree, libxml2 counts siblings to find the path of every fault, which takes quadratic time.
    Validating a stream it finds no paths, but is quadratic in the length of a text, so long ones are cut out.
    """
    abridged, left_out = _LONG_TEXT.subn(">", xml)
    parser: Any = etree.XMLParser(schema=schema, resolve_entities=False, huge_tree=True)
    with contextlib.suppress(etree.XMLSyntaxError):
        etree.fromstring(abridged, parser)
    faults = parser.error_log.filter_from_errors()
    if len(faults) <= MAX_PROBLEMS + _ERRORS_PER_TEXT * left_out:
        return []
    problems = []
    for fault in islice(faults, MAX_PROBLEMS):
        subject = _SUBJECT.match(fault.message)
        message = _SUBJECT.sub("", fault.message.strip().removesuffix("."), count=1)
        problems.append(Problem(excerpt(key(subject[1])) if subject else "", excerpt(message, 500)))
    return problems


@attrs.frozen
class Violation:
    """One of lxml's complaints, and what it is about."""

    element: etree._Element
    attribute: str | None
    kind: str
    """libxml2's name for it."""
    message: str


def read_violations(schema: Any, root: etree._Element) -> list[Violation]:
    """Those of the validation that has just failed; the next one wipes them."""
    found = []
    for entry in islice(schema.error_log, MAX_PROBLEMS):
        message = entry.message.strip().removesuffix(".")
        subject = _SUBJECT.match(message)
        attribute, message = (subject[2], message[subject.end() :]) if subject else (None, message)
        if "ELEMENT_CONTENT" in entry.type_name:
            message = _NAMESPACE.sub("", message)
        found.append(Violation(_element_at(root, entry.path or ""), attribute, entry.type_name, message))
    return found


def violations(schema: Any, root: etree._Element, *, quote_values: bool = True) -> list[Problem]:
    """The problems of the validation that has just failed, in lxml's words."""
    problems = []
    for each in read_violations(schema, root):
        message = each.message if quote_values else f"fails its schema ({each.kind})"
        problems.append(Problem(path_to(root, each.element, each.attribute, str), excerpt(message, 500)))
    return problems or [Problem("", "fails its schema")]


def path_to(
    root: etree._Element, element: etree._Element, attribute: str | None, key: Callable[[str], str]
) -> str:
    """A path such as `line[2].price.@currency`. `key` names a tag."""
    steps = [] if attribute is None else ["@" + key(attribute)]
    for each in takewhile(lambda each: each is not root, (element, *element.iterancestors())):
        steps.append(key(each.tag) + _index(each))
    return excerpt(".".join(reversed(steps)), 300)


def _element_at(root: etree._Element, xpath: str) -> etree._Element:
    """The element at `/order/s:line[3]`. libxml2 writes `*[n]` for a name in a default namespace."""
    element = root
    for step in xpath.split("/")[2:]:
        match = _STEP.fullmatch(step)
        if match is None:
            break
        prefix, name, position = match[1], match[2], int(match[3] or 1)
        candidates: Iterator[etree._Element] = element.iterchildren("*" if name == "*" else f"{{}}{name}")
        if prefix:
            candidates = (each for each in element.iterchildren(f"{{*}}{name}") if each.prefix == prefix)
        child = next(islice(candidates, position - 1, None), None)
        if child is None:
            break
        element = child
    return element


def _index(element: etree._Element) -> str:
    before = sum(1 for _ in element.itersiblings(element.tag, preceding=True))
    repeated = before or next(element.itersiblings(element.tag), None) is not None
    return f"[{before}]" if repeated else ""
