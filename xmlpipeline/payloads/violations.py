"""lxml's validation errors, as problems with the paths that the JSON view would have."""

import contextlib
import re
from collections.abc import Callable
from itertools import islice
from typing import Any

from lxml import etree

from xmlpipeline.errors import Problem
from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.problems import MAX_PROBLEMS, join_path

_SUBJECT = re.compile(r"Element '([^']*)'(?:, attribute '([^']*)')?: ")
_NAMESPACE = re.compile(r"\{[^{}\s]*\}(?=[^\W\d])")
_LONG_TEXT = re.compile(r">[^<]{10000,}+")
_ERRORS_PER_TEXT = 4
"""The most that leaving one text out could add: one for each kind of facet, and for a key."""
_STEP = re.compile(r"(?:[^:\[]*:)?([^\[]*)(?:\[([0-9]+)\])?")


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


def violations(
    schema: Any, root: etree._Element, *, quote_values: bool = True, key: Callable[[str], str] = str
) -> list[Problem]:
    """The problems of the validation that has just failed; the next one wipes them. `key` names a tag."""
    problems = []
    for entry in islice(schema.error_log, MAX_PROBLEMS):
        path = _path(root, entry.path or "", key)
        message = entry.message.strip().removesuffix(".")
        if subject := _SUBJECT.match(message):
            message = message[subject.end() :]
            if subject[2]:
                path = join_path(path, "@" + key(subject[2]))
        if not quote_values:
            message = f"fails its schema ({entry.type_name})"
        elif "ELEMENT_CONTENT" in entry.type_name:
            message = _NAMESPACE.sub("", message)
        problems.append(Problem(excerpt(path, 300), excerpt(message, 500)))
    return problems or [Problem("", "fails its schema")]


def _path(root: etree._Element, xpath: str, key: Callable[[str], str]) -> str:
    """`/order/line[3]/price` as `line[2].price`. libxml2 writes `*[n]` for a name in a default namespace."""
    path, element = "", root
    for step in xpath.split("/")[2:]:
        match = _STEP.fullmatch(step)
        if match is None:
            break
        name, position = match[1], int(match[2] or 1)
        candidates = element.iterchildren("*" if name == "*" else f"{{*}}{name}")
        child = next(islice(candidates, position - 1, None), None)
        if child is None:
            break
        path = join_path(path, key(child.tag) + _index(child))
        element = child
    return path


def _index(element: etree._Element) -> str:
    before = sum(1 for _ in element.itersiblings(element.tag, preceding=True))
    repeated = before or next(element.itersiblings(element.tag), None) is not None
    return f"[{before}]" if repeated else ""
