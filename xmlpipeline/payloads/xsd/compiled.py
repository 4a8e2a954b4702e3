"""The payload type of an existing XSD: the document is the payload, and the handler's dict is a view."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from lxml import etree

from xmlpipeline.errors import Invalid, Malformed
from xmlpipeline.introspection import field_values
from xmlpipeline.payloads.base import SERVED_NAME, Payload
from xmlpipeline.payloads.document import Document, DocumentType, Origin, new_document, origin_of
from xmlpipeline.payloads.parsing import document_text, parse_xml, parsed_copy
from xmlpipeline.payloads.problems import Mismatch, TooDeep, expected, invalid
from xmlpipeline.payloads.shape import XSI
from xmlpipeline.payloads.xsd.content import Child, Declarations
from xmlpipeline.payloads.xsd.describing import Description
from xmlpipeline.payloads.xsd.encoding import Encoder
from xmlpipeline.payloads.xsd.reading import Reader
from xmlpipeline.payloads.xsd.sources import Source
from xmlpipeline.payloads.xsd.validating import Validator
from xmlpipeline.payloads.xsd.views import json_view, meaning


class XsdType(DocumentType):
    """The payload type of one global element of an existing XSD. Its values are `Document`s."""

    def __init__(self, description: Description, ref: str, reload: Callable[[], DocumentType]) -> None:
        schema, root = description.xsd, description.root
        self._validator = Validator(schema, root)
        self._declarations = Declarations(schema.model, schema.names)
        self._root = Child(self._declarations, root.name, root, single=True)
        self._has_qnames = _mentions(schema.sources, "QName")
        self._description = description
        self.name = root.local_name
        self.tag = root.name
        self.ref = ref
        self.reload = reload
        self.xsd = self.xsd_files(SERVED_NAME)[SERVED_NAME]
        self.sources = schema.paths

    def check(self, value: object) -> Payload:
        origin = origin_of(value)
        if origin is not None and self._is_unchanged(value, origin):
            return Payload(self.name, origin.xml, origin.view, None, read=partial(self._reread, origin.xml))
        try:
            return self._accept(self._write(value, edit=True))
        except Invalid:
            if origin is not None and not self._shares_schema(origin):
                with suppress(Invalid):  # This schema may want what the dict says in another form.
                    return self._accept(self._write(value, edit=False))
            raise

    def edit(self, xml: str, value: object) -> Payload:
        if isinstance(value, Mapping) and origin_of(value) is None:
            value = Document.of(value, Origin(xml, self))
        return self.check(value)

    def text(self, value: object) -> str:
        origin = origin_of(value)
        if origin is not None and self._is_unchanged(value, origin):
            return origin.xml
        return self._write(value, edit=True)

    def from_xml(self, document: str | bytes | etree._Element) -> Payload:
        return self._validated(parsed_copy(document, comments=True), document)

    def meaning(self, xml: str, view: str) -> str:
        return meaning(view)

    def read(self, origin: Origin, position: int, child: Child) -> Any:
        return self._reader(origin.nodes[0], origin, position).read(origin.nodes[position], child)

    def encoder_of(self, origin: Origin) -> Encoder | None:
        kind = origin.kind
        if not isinstance(kind, XsdType) or kind._declarations.maps is self._declarations.maps:
            return None
        return Encoder(kind._declarations, kind._root, kind)

    def _shares_schema(self, origin: Origin) -> bool:
        return isinstance(origin.kind, XsdType) and origin.kind._root.declaration is self._root.declaration

    def _is_unchanged(self, value: object, origin: Origin) -> bool:
        """Whether it is a document that this schema has accepted, and whose view is still the same."""
        if isinstance(value, Document) and origin.view and self._shares_schema(origin):
            with suppress(TypeError, ValueError, RecursionError):
                return json_view(value) == origin.view
        return False

    def _write(self, value: object, *, edit: bool) -> str:
        try:
            if isinstance(value, etree._ElementTree):
                raise Mismatch("expected an element, got a tree; send tree.getroot()")
            if isinstance(value, str | bytes) and value.lstrip()[:1] in ("<", b"<"):
                raise Mismatch(
                    "expected an object or an element, got XML text; send lxml.etree.fromstring(text)"
                )
            if not isinstance(value, Mapping) and field_values(value) is None:
                raise expected(f"an object with the content of {self.name}", value)
            return Encoder(self._declarations, self._root, self if edit else None).document(value)
        except (Mismatch, TooDeep) as error:
            raise invalid(self.name, error.problems) from None

    def _accept(self, xml: str) -> Payload:
        try:
            return self._validated(parse_xml(xml, comments=True), None)
        except Malformed as error:
            raise invalid(
                self.name, f"cannot be written as XML: {error.message.partition(': ')[2] or error}"
            ) from None

    def _validated(self, root: etree._Element, given: object) -> Payload:
        origin = Origin(document_text(root), self)
        self._validator.validate(root, origin.xml, given)
        value = self._read(root, origin)
        return Payload(self.name, origin.xml, origin.view, value)

    def _reread(self, xml: str) -> Document:
        return self._read(parse_xml(xml, comments=True), Origin(xml, self))

    def _read(self, root: etree._Element, origin: Origin) -> Document:
        data = self._reader(root, origin, 0).read(root, self._root)
        value = new_document(data if isinstance(data, dict) else {} if data is None else {"$": data}, origin)
        origin.view = json_view(value)
        return value

    def _reader(self, root: etree._Element, origin: Origin, position: int) -> Reader:
        """Prefixes are in the view only where a value may be a name, and so need them."""
        if origin.names_types is None:
            found = XSI in origin.xml and root.xpath("boolean(//@xsi:type)", namespaces={"xsi": XSI})
            origin.names_types = bool(found)
        return Reader(origin, position, self._has_qnames or origin.names_types)

    def xsd_files(self, name: str) -> Mapping[str, str]:
        return self._description.xsd_files(name)

    def json_schema(self) -> dict[str, Any]:
        return self._description.json_schema

    def prompt_schema(self) -> dict[str, Any]:
        return self._description.prompt_schema

    def example(self) -> Any:
        return self._description.example(self.check)


def _mentions(sources: list[Source], type_name: str) -> bool:
    return any(source.schema.xpath("//@*[contains(., $name)]", name=type_name) for source in sources)
