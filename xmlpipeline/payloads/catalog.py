"""Finds payload types by class and by the name that the journal keeps."""

from collections.abc import Iterable, Mapping
from functools import partial
from types import ModuleType
from typing import Any

from xmlpipeline.introspection import is_payload_class
from xmlpipeline.payloads.base import PayloadType
from xmlpipeline.payloads.classes import class_type
from xmlpipeline.payloads.document import Document, DocumentType, Origin, new_document, origin_of
from xmlpipeline.payloads.inline import ANY_RESULT, TEXT_REPLY
from xmlpipeline.payloads.names import loaded
from xmlpipeline.payloads.problems import SchemaError

MAX_CLASSES = 4096
"""Classes compiled on demand that one catalog remembers; a handler could make a new one for each message."""


class TypeCatalog:
    """The payload types of one loaded configuration. Safe to use from several threads."""

    def __init__(
        self, known: Iterable[PayloadType] = (), modules: Mapping[str, ModuleType] | None = None
    ) -> None:
        """`modules` are the configuration's own, by name. They come before those in `sys.modules`."""
        self._modules = {} if modules is None else modules
        self._known = {each.ref: each for each in (TEXT_REPLY, ANY_RESULT, *known)}
        self._known_classes = {each.cls: each for each in self._known.values() if each.cls}
        self._seen: dict[str, PayloadType] = {}
        self._seen_classes: dict[type, PayloadType] = {}

    def of_class(self, cls: type) -> PayloadType:
        """The type of `cls`, compiled on first use. Raises `SchemaError`."""
        found = self._known_classes.get(cls) or self._seen_classes.get(cls)
        if found is None:
            if len(self._seen_classes) >= MAX_CLASSES:
                self._seen, self._seen_classes = {}, {}
            found = self._seen_classes.setdefault(cls, class_type(cls))
            self._seen[found.ref] = found
        return found

    def of_instance(self, value: object) -> PayloadType:
        """The type of an instance's class. One made as `Batch[Item](...)` remembers its arguments."""
        cls = type(value)
        return self._known_classes.get(cls) or self.of_class(getattr(value, "__orig_class__", cls))

    def find(self, ref: str) -> PayloadType | None:
        """The type that `ref` names today, or None if it is gone. Never imports a module."""
        if ref in self._known:
            return self._known[ref]
        # The loaded class comes before one seen earlier, which may date from before a reload.
        cls = loaded(ref, self._modules)
        if not is_payload_class(cls):
            return self._seen.get(ref)
        try:
            return self.of_class(cls)
        except SchemaError:
            return None

    def source_of(self, value: object) -> tuple[str, str] | None:
        """The `ref` of a `Document`'s type, and the text that it was read from."""
        if isinstance(value, Document) and (origin := origin_of(value)) is not None:
            return value.kind.ref if value.kind else "", origin.xml
        return None

    def document(self, ref: str, xml: str, members: dict[str, Any]) -> dict[str, Any]:
        """The `Document` with this source and these members. If its type is gone, it can still be sent."""
        kind = self._known.get(ref)
        return new_document(
            members, Origin(xml, kind if isinstance(kind, DocumentType) else partial(_gone, ref))
        )


def _gone(ref: str) -> DocumentType:
    raise SchemaError(f"the schema of this document ({ref}) is not in the organism")
