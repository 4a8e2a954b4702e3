"""What the rest of the runtime knows of payloads: a type that checks values, and a checked value."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
from lxml import etree

SERVED_NAME = "schema"
"""What the API calls an agent's XSD, and the folder of the files that it refers to."""


@attrs.define(eq=False, weakref_slot=False)
class Payload:
    """A value that has passed its XSD. Only a `PayloadType` makes one, and nobody changes it."""

    type_name: str
    """The root element's local name."""
    xml: str
    """The stored form: one element, with no declaration. Equal values of a class give equal text."""
    view: str
    """The JSON text that the API shows, with secret fields masked."""
    value: Any
    """What a handler receives. It shares nothing mutable with what was sent."""
    shown_xml: str | None = None
    """`xml` with secret fields masked; None where the payload has none."""
    secrets: tuple[str, ...] = ()
    """The text of the secret fields, so that it can be kept out of errors and logs."""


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

    def __repr__(self) -> str:
        return f"<payload type {self.ref}>"

    @abstractmethod
    def check(self, value: object) -> Payload:
        """Accept what a handler gives: an instance, or a dict of Python or JSON values."""

    def from_json(self, data: object) -> Payload:
        """Accept the parsed JSON view."""
        return self.check(data)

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
