"""Compiles an XSD: lxml's validator, xmlschema's model of its declarations, and the root element."""

import os
import tempfile
import threading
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
from xmlpipeline.payloads.xsd.publishing import file_names, linked_text
from xmlpipeline.payloads.xsd.sources import BUILT_IN, Source, read_sources
from xmlpipeline.payloads.xsd.xml_catalog import XmlCatalog

_LIBXML2_DEPTH = 256
"""How deep a file may nest. xmlschema by itself gives up on groups nested 15 deep."""


@attrs.frozen(eq=False)
class CompiledXsd:
    """An XSD with all that it refers to, compiled. The types of several roots and agents may share one."""

    sources: list[Source]
    paths: tuple[Path, ...]
    """The files that were read, catalogs included."""
    validator: etree.XMLSchema
    model: Any
    """xmlschema's reading of it, which says what is declared and judges nothing."""
    names: Names
    lock: threading.Lock = attrs.field(factory=threading.Lock)
    """Held around each use of `validator`, which keeps the errors of its latest."""


def compile_xsd(path: Path, catalog_path: Path | None) -> CompiledXsd:
    """Raises `SchemaError`."""
    try:
        catalog = XmlCatalog(catalog_path)
        sources = read_sources(path, catalog)
    except OSError as error:
        raise SchemaError(f"cannot read {excerpt(str(error.filename), 300)}: {error.strerror}") from None
    paths = [source.path for source in sources if source.path != BUILT_IN]
    return CompiledXsd(sources, (*paths, *catalog.paths), *_compile(sources), Names(sources))


def _compile(sources: list[Source]) -> tuple[etree.XMLSchema, Any]:
    names = file_names(sources)
    with tempfile.TemporaryDirectory() as directory:
        for source, name in names.items():
            Path(directory, name).write_bytes(linked_text(source, names.__getitem__).encode())
        main = Path(directory, names[sources[0]])
        try:
            validator = etree.XMLSchema(etree.parse(str(main)))
            return validator, _model(main)
        except etree.XMLSchemaParseError as error:
            first = next(iter(error.error_log.filter_from_errors()), None)
            reason = f"{_place(names, directory, first)}{first.message}" if first else str(error)
        except (xmlschema.XMLSchemaException, RecursionError) as error:
            reason = str(error).partition("\n")[0]
    reason = reason.replace(directory + os.sep, "").replace(f"{{{XS}}}", "xs:")
    raise SchemaError(f"{sources[0].path.name} is not a valid XSD 1.0 schema: {reason}")


def _model(main: Path) -> Any:
    """lxml has judged the schema, so xmlschema, which is stricter and slow at it, only reads."""
    xmlschema.limits.MAX_MODEL_DEPTH = max(xmlschema.limits.MAX_MODEL_DEPTH, _LIBXML2_DEPTH)
    return xmlschema.XMLSchema(str(main), validation="skip", allow="local", use_fallback=False)


def _place(names: dict[Source, str], directory: str, fault: Any) -> str:
    """Where a fault in a copy is in the user's file, whose comments and declaration the copy lacks."""
    for source, name in names.items():
        if Path(fault.filename).name == name:
            copied = etree.parse(str(Path(directory, name)))
            at_fault = (each for each in copied.iter() if each.sourceline == fault.line)
            paths = (copied.getelementpath(each) for each in at_fault)
            lines = [each.sourceline for path in paths if (each := source.schema.find(path)) is not None]
            return f"{source.path.name}, line {lines[0]}: " if lines else f"{source.path.name}: "
    return ""


def root_declaration(xsd: CompiledXsd, root: str | None, key: str) -> Any:
    """The global element `root`, or the only one that could be. `key` is the setting that names it."""
    model, sources = xsd.model, xsd.sources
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
        raise SchemaError(f"{file} has several possible root elements; name one with `{key}:` ({listed})")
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
