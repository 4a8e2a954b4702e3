"""The payload type of an existing XSD: lxml validates, and xmlschema makes the handler's dict."""

import math
from collections.abc import Mapping
from decimal import Decimal
from itertools import islice
from json.encoder import encode_basestring
from typing import Any

import xmlschema
from lxml import etree

from xmlpipeline.errors import Malformed, Problem
from xmlpipeline.introspection import field_values
from xmlpipeline.payloads.base import SERVED_NAME, Payload, PayloadType
from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.parsing import parsed_copy
from xmlpipeline.payloads.problems import MAX_PROBLEMS, Mismatch, TooDeep, expected, invalid
from xmlpipeline.payloads.scalars import Float
from xmlpipeline.payloads.shape import XSI
from xmlpipeline.payloads.xsd.describing import Description
from xmlpipeline.payloads.xsd.encoding import Encoder
from xmlpipeline.payloads.xsd.loading import CompiledXsd
from xmlpipeline.payloads.xsd.names import Names
from xmlpipeline.payloads.xsd.sources import Source
from xmlpipeline.payloads.xsd.validating import Validator

_HINTS = ("@xsi:schemaLocation", "@xsi:noNamespaceSchemaLocation")


class XsdType(PayloadType):
    """The payload type of one global element of an existing XSD. Its values are dicts."""

    def __init__(self, schema: CompiledXsd, root: Any, ref: str) -> None:
        sources = schema.sources
        self._model, self._names, self._root = schema.model, schema.names, root
        self._validator = Validator(schema, root)
        self._converter = _converter(self._names)
        self._has_qnames = _mentions(sources, "QName")
        self._has_references = _mentions(sources, "IDREF")
        self.name = self._root.local_name
        self.ref = ref
        self._description = Description(schema, root)
        self.xsd = self.xsd_files(SERVED_NAME)[SERVED_NAME]
        self.sources = schema.paths

    def check(self, value: object) -> Payload:
        try:
            if not isinstance(value, Mapping) and field_values(value) is None:
                raise expected(f"an object with the content of {self.name}", value)
            root = Encoder(self._model, self._names).document(self._root, value)
        except (Mismatch, TooDeep) as error:
            raise invalid(self.name, error.problems) from None
        try:
            return self.from_xml(root)
        except Malformed:  # lxml lets a tree hold namespaces that its parser then refuses.
            raise invalid(self.name, "one of its namespaces is not valid in XML") from None

    def from_xml(self, document: str | bytes | etree._Element) -> Payload:
        root = parsed_copy(document)
        xml = etree.tostring(root, encoding="unicode")
        self._validator.validate(root, xml, document)
        data = self._decode(root)
        value = data if isinstance(data, dict) else {} if data is None else {"$": data}
        return Payload(self.name, xml, _view(value), value)

    def _decode(self, root: etree._Element) -> Any:
        try:
            data, errors = self._model.decode(
                root, validation="lax", converter=self._converter, keep_empty=True, process_skipped=True
            )
            if self._has_references and not errors:  # Neither libxml2 nor `decode` looks for an IDREF's ID.
                errors = list(islice(self._model.iter_errors(root), MAX_PROBLEMS))
        except (xmlschema.XMLSchemaException, ValueError, ArithmeticError, RecursionError) as error:
            raise invalid(self.name, f"has no JSON view: {excerpt(str(error), 200)}") from None
        # xmlschema checks a little that libxml2 does not, such as that no two elements share an ID.
        if errors:
            raise invalid(
                self.name, [Problem("", excerpt(error.reason or error.message, 300)) for error in errors]
            )
        # Prefixes matter only to values that are themselves names.
        keep_prefixes = self._has_qnames or bool(root.xpath("//@xsi:type", namespaces={"xsi": XSI}))
        return _without_syntax_keys(data, keep_prefixes)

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


def _converter(names: Names) -> type:
    class Converter(xmlschema.XMLSchemaConverter):
        def __init__(self, *arguments: Any, **options: Any) -> None:
            options["cdata_prefix"] = "#"  # Else the text in mixed content is dropped.
            super().__init__(*arguments, **options)

        def map_qname(self, qname: str) -> str:
            return names.key(qname)

    return Converter


def _without_syntax_keys(data: Any, keep_prefixes: bool) -> Any:
    """`data` without the keys that say how a document was written, as against what it says."""
    if isinstance(data, list):
        return [_without_syntax_keys(item, keep_prefixes) for item in data]
    if not isinstance(data, dict):
        return data
    members = {
        key: _without_syntax_keys(value, keep_prefixes)
        for key, value in data.items()
        if key not in _HINTS and (keep_prefixes or key.partition(":")[0] != "@xmlns")
    }
    if not members or members in ({"@xsi:nil": "true"}, {"@xsi:nil": "1"}):
        return None
    return members["$"] if members.keys() == {"$"} else members


def _view(value: Any) -> str:
    if type(value) is str:
        return encode_basestring(value)
    if isinstance(value, dict):
        members = [f"{encode_basestring(key)}:{_view(each)}" for key, each in value.items()]
        return "{" + ",".join(members) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_view, value)) + "]"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, float) and not math.isfinite(value):
        return f'"{Float().lexical(value)}"'
    if isinstance(value, int | float | Decimal):
        text = format(value, "f") if isinstance(value, Decimal) else repr(value)
        # A reader would take such a decimal for an infinite float, or refuse it.
        return f'"{text}"' if isinstance(value, Decimal) and not math.isfinite(value) else text
    return encode_basestring(str(value))
