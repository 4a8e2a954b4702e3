"""Reads an XSD and the files that it refers to, and joins them into one text where XSD allows that."""

import copy
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

import attrs
from lxml import etree

from xmlpipeline.errors import Malformed
from xmlpipeline.payloads.escaping import escape_attribute
from xmlpipeline.payloads.parsing import parse_xml
from xmlpipeline.payloads.problems import SchemaError
from xmlpipeline.payloads.shape import XS

MAX_FILES = 500
MAX_FILE_BYTES = 16 * 2**20
XML = "http://www.w3.org/XML/1998/namespace"

_INCLUDE, _IMPORT, _REDEFINE = (f"{{{XS}}}{name}" for name in ("include", "import", "redefine"))
# Schemas commonly import xml:lang and its kin from the web, or from nowhere.
_XML_ATTRIBUTES = f"""<xs:schema xmlns:xs="{XS}" targetNamespace="{XML}">
  <xs:attribute name="lang" type="xs:string"/>
  <xs:attribute name="space" type="xs:NCName"/>
  <xs:attribute name="base" type="xs:anyURI"/>
  <xs:attribute name="id" type="xs:ID"/>
</xs:schema>"""


@attrs.define(eq=False)
class Source:
    """One XSD file, parsed."""

    path: Path
    schema: etree._Element
    links: dict[int, "Source"] = attrs.Factory(dict)
    """The file that each include, import or redefine leads to, by its position among the children."""


def read_sources(path: Path) -> list[Source]:
    """The XSD at `path`, then every file that it leads to, each once."""
    sources = [_read(path, "")]
    by_path = {path.resolve(): sources[0]}
    for source in sources:
        for position, child in enumerate(source.schema):
            if child.tag not in (_INCLUDE, _IMPORT, _REDEFINE) or child.get("namespace") == XML:
                continue
            if not (location := child.get("schemaLocation", "").strip()):
                continue
            target = _locate(source.path, location)
            if target not in by_path:
                if len(sources) >= MAX_FILES:
                    raise SchemaError(f"{path.name} leads to more than {MAX_FILES} files")
                by_path[target] = _read(target, f" (named in {source.path.name}, line {child.sourceline})")
                sources.append(by_path[target])
            source.links[position] = by_path[target]
    return sources


def _locate(referrer: Path, location: str) -> Path:
    try:
        url = urlsplit(location.replace("\\", "/"))
        if url.scheme in ("", "file") and not url.netloc:
            return (referrer.parent / url2pathname(url.path)).resolve()
    except (ValueError, OSError, RuntimeError):
        raise SchemaError(f"{referrer.name}: the schemaLocation {location!r} is not a usable path") from None
    raise SchemaError(
        f"{referrer.name} refers to {location}, and schemas are never fetched; "
        "save that file beside it and change the schemaLocation"
    )


def _read(path: Path, origin: str) -> Source:
    try:
        if not path.is_file():
            raise SchemaError(f"there is no XSD file at {path}{origin}")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise SchemaError(f"{path.name} is larger than {MAX_FILE_BYTES // 2**20} MiB")
        schema = parse_xml(path.read_bytes())
    except OSError as error:
        raise SchemaError(f"cannot read {path}{origin}: {error.strerror}") from None
    except Malformed as error:
        raise SchemaError(f"{path.name}: {error.message}") from None
    if schema.tag != f"{{{XS}}}schema":
        raise SchemaError(f"{path.name} is not an XSD: its root must be <schema> in the namespace {XS}")
    return Source(path, schema)


def _copy_name(index: int) -> str:
    return f"source-{index}.xsd"


def write_sources(sources: list[Source], directory: Path) -> Path:
    """Write UTF-8 copies that refer only to each other, so that no library has a file or URL to look for."""
    (directory / "xml.xsd").write_text(_XML_ATTRIBUTES, encoding="utf-8")
    for index, source in enumerate(sources):
        schema = copy.deepcopy(source.schema)
        for position, child in enumerate(schema):
            if position in source.links:
                child.set("schemaLocation", _copy_name(sources.index(source.links[position])))
            elif child.tag == _IMPORT and child.get("namespace") == XML:
                child.set("schemaLocation", "xml.xsd")
        (directory / _copy_name(index)).write_bytes(etree.tostring(schema, encoding="utf-8"))
    return directory / _copy_name(0)


def merged_text(main: Source) -> str:
    """`main` with its includes written out in place. Imports stay: an XSD has one target namespace."""
    parts = [main]
    for part in parts:
        for position, target in part.links.items():
            if part.schema[position].tag == _INCLUDE and target not in parts:
                parts.append(target)
    if len(parts) == 1 or not all(_can_merge(part, main) for part in parts):
        return etree.tostring(main.schema, encoding="unicode") + "\n"
    imports = {each.get("namespace"): each for part in parts for each in part.schema.iterchildren(_IMPORT)}
    pieces = [etree.tostring(each, encoding="unicode", with_tail=False) for each in imports.values()]
    # Some tools see only the prefixes on the root, so every one that is free there is declared there.
    prefixes: Any = {prefix: each for part in reversed(parts) for prefix, each in part.schema.nsmap.items()}
    if target_namespace := main.schema.get("targetNamespace"):
        prefixes.setdefault(None, target_namespace)
    pieces += [piece for part in parts for piece in _components(part, main, prefixes.get(None, ""))]
    # Joined as text: moving an element between trees drops the prefixes that its attribute values use.
    shell = etree.Element(main.schema.tag, main.schema.attrib, prefixes)  # type: ignore[arg-type]
    shell.text = "\n"
    start, _, end = etree.tostring(shell, encoding="unicode").rpartition("\n")
    text = start + "".join(f"\n  {piece}" for piece in pieces) + f"\n{end}"
    tidy = etree.fromstring(text, etree.XMLParser(ns_clean=True))
    return etree.tostring(tidy, encoding="unicode") + "\n"


def _can_merge(part: Source, main: Source) -> bool:
    same = all(part.schema.get(name) == main.schema.get(name) for name in ("blockDefault", "finalDefault"))
    return same and part.schema.find(_REDEFINE) is None


def _components(part: Source, main: Source, outer_default: str) -> Iterator[str]:
    """The definitions in `part`, each as text that means the same inside `main`."""
    schema = copy.deepcopy(part.schema)
    for kind in ("element", "attribute"):
        form, main_form = (each.get(f"{kind}FormDefault", "unqualified") for each in (schema, main.schema))
        for local in schema.iter(f"{{{XS}}}{kind}") if form != main_form else ():
            if local.getparent() is not schema and local.get("name") and not local.get("form"):
                local.set("form", form)
    # A file with no target namespace takes on that of the file that includes it.
    default = "" if schema.get("targetNamespace") else main.schema.get("targetNamespace", "")
    for child in schema:
        if child.tag not in (_INCLUDE, _IMPORT):
            text = etree.tostring(child, encoding="unicode", with_tail=False)
            if None not in child.nsmap and default != outer_default:
                text = text.replace(" ", f' xmlns="{escape_attribute(default)}" ', 1)
            yield text
