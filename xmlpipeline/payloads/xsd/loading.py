"""Compiles an XSD: lxml's validator, xmlschema's model of its declarations, and the root element."""

import re
import tempfile
from pathlib import Path
from typing import Any
from unicodedata import normalize

import attrs
import xmlschema
from lxml import etree

from xmlpipeline.errors import suggestion
from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.payloads.problems import SchemaError
from xmlpipeline.payloads.shape import XS
from xmlpipeline.payloads.xsd.names import Names, split_name
from xmlpipeline.payloads.xsd.sources import Source, read_sources, write_sources

_TEMPORARY_PATH = re.compile(r"[^\s'\"]*source-([0-9]+)\.xsd")


@attrs.frozen(eq=False)
class Schema:
    """An XSD with all that it refers to, compiled, and the element that its documents begin with."""

    sources: list[Source]
    validator: etree.XMLSchema
    model: Any
    """xmlschema's reading of it, which says what is declared and judges nothing."""
    root: Any
    """The root element's declaration in `model`."""
    names: Names


def load_schema(path: Path, root: str | None) -> Schema:
    """Raises `SchemaError`."""
    sources = read_sources(path)
    validator, model = _compile(sources)
    return Schema(sources, validator, model, _root_declaration(model, sources, root), Names(sources))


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
