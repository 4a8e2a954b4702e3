"""The payload type of an existing XSD: lxml validates, and xmlschema makes the handler's dict."""

import math
import re
import tempfile
import threading
from collections.abc import Mapping
from decimal import Decimal
from itertools import islice
from json.encoder import encode_basestring
from pathlib import Path
from typing import Any
from unicodedata import normalize

import xmlschema
from lxml import etree

from xmlpipeline.errors import Invalid, Malformed, Problem, suggestion
from xmlpipeline.introspection import field_values
from xmlpipeline.payloads.base import Payload, PayloadType
from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.parsing import parsed_copy
from xmlpipeline.payloads.problems import MAX_PROBLEMS, Mismatch, SchemaError, TooDeep, expected, invalid
from xmlpipeline.payloads.scalars import Float
from xmlpipeline.payloads.shape import XS, XSI
from xmlpipeline.payloads.violations import is_valid, streamed_violations, violations
from xmlpipeline.payloads.xsd.describing import ExampleWriter, JsonSchemaWriter
from xmlpipeline.payloads.xsd.encoding import Encoder
from xmlpipeline.payloads.xsd.names import Names, split_name
from xmlpipeline.payloads.xsd.sources import Source, merged_text, read_sources, write_sources

_TEMPORARY_PATH = re.compile(r"[^\s'\"]*source-([0-9]+)\.xsd")
_MANY_TAGS = 10_000
_HINTS = ("@xsi:schemaLocation", "@xsi:noNamespaceSchemaLocation")


class XsdType(PayloadType):
    """The payload type of one global element of an existing XSD. Its values are dicts."""

    def __init__(self, path: Path, root: str | None, ref: str) -> None:
        sources = read_sources(path)
        self._validator, self._model = _compile(sources)
        self._lock = threading.Lock()  # The validator keeps the errors of its latest use.
        self._names = Names(sources)
        self._root = _root_declaration(self._model, sources, root)
        self._converter = _converter(self._names)
        self._has_qnames = _mentions(sources, "QName")
        self._has_references = _mentions(sources, "IDREF")
        self.name = self._root.local_name
        self.ref = ref
        self.xsd = merged_text(sources[0])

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
        if root.tag != self._root.name:
            problem = f"the root element must be {_describe(self._root.name)}, not {_describe(root.tag)}"
            raise invalid(self.name, problem)
        xml = etree.tostring(root, encoding="unicode")
        if xml.count("<") > _MANY_TAGS and (
            found := streamed_violations(self._validator, xml, self._names.key)
        ):
            raise invalid(self.name, found)
        with self._lock:
            if not is_valid(self._validator, root):
                raise invalid(self.name, violations(self._validator, root, key=self._names.key))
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

    def json_schema(self) -> dict[str, Any]:
        return JsonSchemaWriter(self._names).document(self._root)

    def example(self) -> Any:
        example = ExampleWriter(self._names, with_optional=True).document(self._root)
        try:
            self.check(example)
        except Invalid:  # Optional parts can break rules that span elements, such as keys.
            return ExampleWriter(self._names, with_optional=False).document(self._root)
        return example


def _compile(sources: list[Source]) -> tuple[etree.XMLSchema, Any]:
    with tempfile.TemporaryDirectory() as directory:
        main = write_sources(sources, Path(directory))
        try:
            validator = etree.XMLSchema(etree.parse(str(main)))
            # lxml has judged the schema; where xmlschema is stricter, it can still convert documents.
            return validator, xmlschema.XMLSchema(
                str(main), validation="lax", allow="local", use_fallback=False
            )
        except etree.XMLSchemaParseError as error:
            first = next(iter(error.error_log.filter_from_errors()), None)
            reason = f"{first.filename}, line {first.line}: {first.message}" if first else str(error)
        except (xmlschema.XMLSchemaException, RecursionError) as error:
            reason = str(error).partition("\n")[0]
    reason = _TEMPORARY_PATH.sub(lambda match: sources[int(match[1])].path.name, reason)
    raise SchemaError(
        f"{sources[0].path.name} is not a valid XSD 1.0 schema: {reason.replace(f'{{{XS}}}', 'xs:')}"
    )


def _mentions(sources: list[Source], type_name: str) -> bool:
    return any(source.schema.xpath("//@*[contains(., $name)]", name=type_name) for source in sources)


def _root_declaration(model: Any, sources: list[Source], root: str | None) -> Any:
    file = sources[0].path.name
    everywhere = [each for name, each in model.maps.elements.items() if split_name(name)[0] != XS]
    usable = [each for each in everywhere if not each.abstract]
    own = [each for each in usable if each.target_namespace == model.target_namespace]
    if root is not None:
        local = normalize("NFC", root.rpartition(":")[2])
        for each in own + usable:
            if root == each.name or (not root.startswith("{") and local == normalize("NFC", each.local_name)):
                return each
        names = sorted(each.local_name for each in usable)
        advice = suggestion(root, names) or f"; it has: {excerpt(', '.join(names), 500) or 'none'}"
        raise SchemaError(f"{file} has no global element '{excerpt(root)}'{advice}")
    if not own:
        raise SchemaError(f"{file} declares no global element, so no document can be checked against it")
    referred = _referred_names(sources)
    free = [each for each in own if each.local_name not in referred and not each.substitution_group] or own
    if len(free) > 1:
        listed = excerpt(", ".join(sorted(each.local_name for each in free)), 500)
        raise SchemaError(f"{file} has several possible root elements; name one with `root:` ({listed})")
    return free[0]


def _referred_names(sources: list[Source]) -> set[str]:
    """The local names of the global elements that some other definition refers to."""
    return {
        name
        for source in sources
        for definition in source.schema
        for element in definition.iter(f"{{{XS}}}element")
        if (name := element.get("ref", "").rpartition(":")[2])
        and not (definition.tag == element.tag and name == definition.get("name"))
    }


def _describe(name: str) -> str:
    namespace, local = split_name(name)
    return f"<{excerpt(local)}>" + (f" in the namespace {excerpt(namespace, 200)}" if namespace else "")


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
