"""What the rest of the runtime knows of payloads: a type that checks values, and a checked value."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import attrs
from lxml import etree

from xmlpipeline.errors import TooLarge

SERVED_NAME = "schema"
"""What the API calls an agent's XSD, and the folder of the files that it refers to."""


def require_within(xml: str, limit: int) -> None:
    if len(xml) * 4 > limit and (size := len(xml.encode())) > limit:
        raise TooLarge(f"the payload is {size} bytes as XML, and limits.max_payload is {limit}")


@attrs.define(eq=False, weakref_slot=False)
class Payload:
    """A value that has passed its XSD. Only a `PayloadType` makes one, and nobody changes it."""

    type_name: str
    """The root element's local name."""
    xml: str
    """The stored form: one element, with no declaration. Equal values of a class give equal text.

    An existing XSD's document keeps its comments and processing instructions, those around the root too.
    """
    view: str
    """The JSON text that the API shows, with secret fields masked."""
    _value: Any
    shown_xml: str | None = None
    """`xml` with secret fields masked; None where the payload has none."""
    secrets: tuple[str, ...] = ()
    """The text of the secret fields, so that it can be kept out of errors and logs."""
    _read: Callable[[], Any] | None = None
    """Makes the value, where that is put off until it is needed."""

    @property
    def value(self) -> Any:
        """What a handler receives. It shares nothing mutable with what was sent."""
        if self._read is not None:
            self._value, self._read = self._read(), None
        return self._value


class PayloadType(ABC):
    """One schema, compiled once. Safe to use from several threads at a time.

    Every way in ends in lxml's validation against `xsd`. A value that fails raises `Invalid`, with a
    `Problem` for each field and no secret in any of them; XML that cannot be read raises `Malformed`.
    """

    name: str
    """The root element's local name."""
    ref: str
    """Names this type in the journal: `module:QualName` for a class, else a name given by its maker."""
    xsd: str
    cls: type | None = None
    """The class that it was compiled from, if any."""
    sources: tuple[Path, ...] = ()
    """The files that it was compiled from, if it is an existing XSD."""
    warnings: tuple[str, ...] = ()
    """What its class declares that is not enforced."""

    def __repr__(self) -> str:
        return f"<payload type {self.ref}>"

    @abstractmethod
    def check(self, value: object) -> Payload:
        """Accept what a handler gives: an instance, or a dict of Python or JSON values."""

    def check_within(self, value: object, limit: int) -> Payload:
        """Accept a value or an element, or raise `TooLarge` if its XML has more than `limit` bytes."""
        payload = self.from_xml(value) if isinstance(value, etree._Element) else self.check(value)
        require_within(payload.xml, limit)
        return payload

    def from_json(self, data: object) -> Payload:
        """Accept the parsed JSON view."""
        return self.check(data)

    def edit(self, xml: str, value: object) -> Payload:
        """Accept `value` in place of the stored `xml`, keeping of that what a value does not say."""
        return self.check(value)

    def meaning(self, xml: str, view: str) -> str:
        """A text that is the same for payloads which differ only in how they are spelled."""
        return xml

    @abstractmethod
    def from_xml(self, document: str | bytes | etree._Element) -> Payload:
        """Accept a document. Bytes are decoded as their byte-order mark or declaration says."""

    def xsd_files(self, name: str) -> Mapping[str, str]:
        """The XSD as `name`, and each file that it needs under its relative path. They need no other."""
        return {name: self.xsd}

    @abstractmethod
    def json_schema(self) -> dict[str, Any]:
        """A JSON Schema (2020-12) of the JSON view. Nobody changes it."""

    def prompt_schema(self) -> dict[str, Any]:
        """`json_schema` as a model is shown it: for a large XSD, its required parts."""
        return self.json_schema()

    @abstractmethod
    def example(self) -> Any:
        """A JSON view that `from_json` accepts."""
