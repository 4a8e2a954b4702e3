"""The payload type of a record: every way in is `take`, then the writer, then lxml against the XSD."""

import threading
from typing import Any

from lxml import etree

from xmlpipeline.payloads.base import Payload, PayloadType
from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.parsing import MAX_DEPTH, new_parser, own_tree
from xmlpipeline.payloads.problems import Mismatch, SchemaError, TooDeep, invalid
from xmlpipeline.payloads.records import Record
from xmlpipeline.payloads.secret import holds_secrets
from xmlpipeline.payloads.shape import JsonSchema, XsdTypes, read_element
from xmlpipeline.payloads.violations import passes, violations


class _Validator(threading.local):
    """A parser and a schema for each thread: each keeps the errors of its latest use."""

    def __init__(self, xsd: str) -> None:
        parser = new_parser()
        self.tools = parser, etree.XMLSchema(etree.fromstring(xsd.encode(), parser))


class RecordType(PayloadType):
    def __init__(self, record: Record, ref: str, cls: type | None = None) -> None:
        self.record = record
        self.cls = cls
        self.name = record.name
        self.ref = ref
        self._has_secrets = holds_secrets(record)
        types = XsdTypes()
        try:
            self.xsd = types.document(self.name, record.xsd_type(types, self.name))
            self._validator = _Validator(self.xsd)
        except (etree.XMLSyntaxError, etree.XMLSchemaParseError) as error:
            raise SchemaError(
                f"{self.name} yields no valid XSD; check its names and limits: {error}"
            ) from None

    def check(self, value: object) -> Payload:
        record, name = self.record, self.name
        try:
            taken = record.take(value, MAX_DEPTH - 1)
        except (Mismatch, TooDeep) as error:
            raise invalid(name, error.problems) from None
        try:
            xml = f"<{name}>{record.xml(taken, None)}</{name}>"
            view = record.view(taken)
            parser, schema = self._validator.tools
            root = etree.fromstring(xml.encode(), parser)
        except (TypeError, ValueError, AttributeError, RecursionError, etree.XMLSyntaxError):
            raise invalid(name, "its class changed a field in place to a value of another type") from None
        if not passes(schema, root):
            raise invalid(name, violations(schema, root, quote_values=not self._has_secrets))
        if not self._has_secrets:
            return Payload(name, xml, view, taken)
        secrets: list[str] = []
        shown = f"<{name}>{record.xml(taken, secrets)}</{name}>"
        return Payload(name, xml, view, taken, shown, tuple(dict.fromkeys(filter(None, secrets))))

    def from_xml(self, document: str | bytes | etree._Element) -> Payload:
        root = own_tree(document)
        if root.tag != self.name:
            problem = f"the root element must be <{self.name}>, not <{excerpt(root.tag)}>"
            raise invalid(self.name, problem)
        return self.check(read_element(self.record, root))

    def json_schema(self) -> dict[str, Any]:
        definitions: dict[str, JsonSchema] = {}
        schema = {"title": self.name, **self.record.object_schema(definitions)}
        return schema | {"$defs": definitions} if definitions else schema

    def example(self) -> Any:
        return self.record.example(())
