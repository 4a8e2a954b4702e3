"""The payload type of a struct: every way in is `validate`, then the writer, then lxml against the XSD."""

import sys
import threading
from collections.abc import Iterable
from typing import Any

from lxml import etree

from xmlpipeline.payloads.base import Payload, PayloadType, require_within
from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.parsing import MAX_DEPTH, new_parser, parsed_copy
from xmlpipeline.payloads.problems import Mismatch, SchemaError, TooDeep, invalid
from xmlpipeline.payloads.secret import holds_secrets
from xmlpipeline.payloads.shape import JsonSchema, XsdTypes, read_element
from xmlpipeline.payloads.structs import Struct
from xmlpipeline.payloads.violations import is_valid, violations


class _Validator(threading.local):
    """A parser and a schema for each thread: each keeps the errors of its latest use."""

    def __init__(self, xsd: str) -> None:
        parser = new_parser()
        self.tools = parser, etree.XMLSchema(etree.fromstring(xsd.encode(), parser))


class StructPayloadType(PayloadType):
    """The payload type of a class or of inline fields, with an XSD generated from them."""

    def __init__(
        self, struct: Struct, ref: str, cls: type | None = None, warnings: Iterable[str] = ()
    ) -> None:
        self.warnings = tuple(dict.fromkeys(warnings))
        self.struct = struct
        self.cls = cls
        self.name = struct.name
        self.ref = ref
        self._has_secrets = holds_secrets(struct)
        types = XsdTypes()
        try:
            self.xsd = types.document(self.name, struct.xsd_type(types, self.name))
            self._validator = _Validator(self.xsd)
        except (etree.XMLSyntaxError, etree.XMLSchemaParseError) as error:
            raise SchemaError(
                f"{self.name} yields no valid XSD; check its names and limits: {error}"
            ) from None

    def check(self, value: object) -> Payload:
        return self._checked(value, sys.maxsize)

    def check_within(self, value: object, limit: int) -> Payload:
        return self._checked(self._read(value) if isinstance(value, etree._Element) else value, limit)

    def from_xml(self, document: str | bytes | etree._Element) -> Payload:
        return self.check(self._read(document))

    def _checked(self, value: object, limit: int) -> Payload:
        struct, name = self.struct, self.name
        try:
            valid = struct.validate(value, MAX_DEPTH - 1)
        except (Mismatch, TooDeep) as error:
            raise invalid(name, error.problems) from None
        try:
            xml = f"<{name}>{struct.xml(valid, None)}</{name}>"
            require_within(xml, limit)  # Before the tree, which costs the most.
            view = struct.view(valid)
            parser, schema = self._validator.tools
            root = etree.fromstring(xml.encode(), parser)
        except (TypeError, ValueError, AttributeError, RecursionError, Mismatch, etree.XMLSyntaxError):
            raise invalid(name, "its class changed a field in place to a value of another type") from None
        if not is_valid(schema, root):
            raise invalid(name, violations(schema, root, quote_values=not self._has_secrets))
        if not self._has_secrets:
            return Payload(name, xml, view, valid)
        secrets: list[str] = []
        shown = f"<{name}>{struct.xml(valid, secrets)}</{name}>"
        return Payload(name, xml, view, valid, shown, tuple(dict.fromkeys(filter(None, secrets))))

    def _read(self, document: str | bytes | etree._Element) -> object:
        root = parsed_copy(document)
        if root.tag != self.name:
            problem = f"the root element must be <{self.name}>, not <{excerpt(root.tag)}>"
            raise invalid(self.name, problem)
        return read_element(self.struct, root)

    def json_schema(self) -> dict[str, Any]:
        definitions: dict[str, JsonSchema] = {}
        schema = {"title": self.name, **self.struct.object_schema(definitions)}
        return schema | {"$defs": definitions} if definitions else schema

    def example(self) -> Any:
        return self.struct.example(())
