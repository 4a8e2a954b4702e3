"""lxml's complaints about a document, as problems with the paths that the JSON view would have."""

import re
from itertools import islice
from typing import Any

from lxml import etree

from xmlpipeline.errors import Problem
from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.problems import MAX_PROBLEMS, join_path

_SUBJECT = re.compile(r"Element '([^']*)'(?:, attribute '([^']*)')?: ")
_NAMESPACE = re.compile(r"\{[^{}\s]*\}(?=[^\W\d])")
_STEP = re.compile(r"(?:[^:\[]*:)?([^\[]*)(?:\[([0-9]+)\])?")


def violations(schema: Any, root: etree._Element, *, quote_values: bool = True) -> list[Problem]:
    """The problems of the validation that has just failed. The next one wipes them."""
    problems = []
    for entry in islice(schema.error_log, MAX_PROBLEMS):
        path = _path(root, entry.path or "")
        message = entry.message.strip()
        if subject := _SUBJECT.match(message):
            message = message[subject.end() :]
            if subject[2]:
                path = join_path(path, "@" + _NAMESPACE.sub("", subject[2]))
        if not quote_values:
            message = f"fails its schema ({entry.type_name})"
        elif "ELEMENT_CONTENT" in entry.type_name:
            message = _NAMESPACE.sub("", message)
        problems.append(Problem(excerpt(path, 300), excerpt(message, 500)))
    return problems or [Problem("", "fails its schema")]


def _path(root: etree._Element, xpath: str) -> str:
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
        path = join_path(path, etree.QName(child).localname + _index(child))
        element = child
    return path


def _index(element: etree._Element) -> str:
    before = sum(1 for _ in element.itersiblings(element.tag, preceding=True))
    repeated = before or next(element.itersiblings(element.tag), None) is not None
    return f"[{before}]" if repeated else ""
