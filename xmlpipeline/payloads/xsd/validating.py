"""Judges documents by an XSD, and says why one is refused."""

import threading

from lxml import etree

from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.problems import invalid
from xmlpipeline.payloads.violations import is_valid, streamed_violations, violations
from xmlpipeline.payloads.xsd.loading import Schema
from xmlpipeline.payloads.xsd.names import split_name

_MANY_TAGS = 10_000


class Validator:
    """lxml's verdict on a document. Safe to use from several threads at a time."""

    def __init__(self, schema: Schema) -> None:
        self._validator = schema.validator
        self._root = schema.root
        self._key = schema.names.key
        self._lock = threading.Lock()  # The validator keeps the errors of its latest use.

    def validate(self, root: etree._Element, xml: str) -> None:
        """Raises `Invalid` unless `root`, whose text is `xml`, is valid. The tree is left as it is."""
        name = self._root.local_name
        if root.tag != self._root.name:
            problem = f"the root element must be {_describe(self._root.name)}, not {_describe(root.tag)}"
            raise invalid(name, problem)
        if xml.count("<") > _MANY_TAGS and (found := streamed_violations(self._validator, xml, self._key)):
            raise invalid(name, found)
        with self._lock:
            if not is_valid(self._validator, root):
                raise invalid(name, violations(self._validator, root, key=self._key))


def _describe(name: str) -> str:
    namespace, local = split_name(name)
    return f"<{excerpt(local)}>" + (f" in the namespace {excerpt(namespace, 200)}" if namespace else "")
