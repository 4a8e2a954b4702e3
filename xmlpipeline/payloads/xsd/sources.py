"""Finds the files that an XSD leads to, on the local disk alone."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote, urlsplit

import attrs
from lxml import etree

from xmlpipeline.payloads.problems import SchemaError
from xmlpipeline.payloads.shape import XS
from xmlpipeline.payloads.xsd.files import MAX_FILES, local_path, read_xml
from xmlpipeline.payloads.xsd.xml_catalog import XmlCatalog

XML = "http://www.w3.org/XML/1998/namespace"
INCLUDE, IMPORT, REDEFINE = (f"{{{XS}}}{name}" for name in ("include", "import", "redefine"))
BUILT_IN = Path("xml.xsd")
"""The path of the one source that is not read from the disk."""

_REFERENCES = ("ref", "type", "base", "itemType", "memberTypes", "substitutionGroup")
# Schemas commonly import xml:lang and its kin from the web, or from nowhere.
_XML_ATTRIBUTES = f"""<xs:schema xmlns:xs="{XS}" targetNamespace="{XML}">
  <xs:attribute name="lang" type="xs:string"/>
  <xs:attribute name="space" type="xs:NCName"/>
  <xs:attribute name="base" type="xs:anyURI"/>
  <xs:attribute name="id" type="xs:ID"/>
  <xs:attributeGroup name="specialAttrs">
    <xs:attribute ref="xml:base"/>
    <xs:attribute ref="xml:lang"/>
    <xs:attribute ref="xml:space"/>
    <xs:attribute ref="xml:id"/>
  </xs:attributeGroup>
</xs:schema>"""


@attrs.define(eq=False)
class Source:
    """One XSD file, parsed."""

    path: Path
    schema: etree._Element
    links: dict[int, "Source"] = attrs.Factory(dict)
    """The file that each include, import or redefine leads to, by its position among the children."""

    @property
    def namespace(self) -> str:
        return self.schema.get("targetNamespace", "")


def read_sources(path: Path, catalog: XmlCatalog) -> list[Source]:
    """The XSD at `path`, then every file that it leads to, each once. Raises `SchemaError`."""
    return _Reader(path, catalog).read()


class _Reader:
    def __init__(self, path: Path, catalog: XmlCatalog) -> None:
        self._catalog = catalog
        self._sources = [_read(path.absolute(), "")]
        self._by_path = {path.resolve(): self._sources[0]}
        self._xml = Source(BUILT_IN, etree.fromstring(_XML_ATTRIBUTES))
        self._unmet: list[tuple[Source, int]] = []

    def read(self) -> list[Source]:
        for source in self._sources:
            for position, link in enumerate(source.schema):
                if link.tag in (INCLUDE, IMPORT, REDEFINE):
                    self._follow(source, position, link)
            # An import that names no file at hand waits for the others, which may bring its namespace.
            while self._unmet and source is self._sources[-1]:
                self._meet_by_namespace(*self._unmet.pop(0))
        imports_xml = any(self._xml in source.links.values() for source in self._sources)
        return [*self._sources, self._xml] if imports_xml else self._sources

    def _follow(self, source: Source, position: int, link: etree._Element) -> None:
        if link.tag == IMPORT and link.get("namespace") == XML:
            source.links[position] = self._xml
        elif target := next(self._candidates(source, link), None):
            source.links[position] = self._add(target, _origin(source, link))
        elif link.tag == IMPORT:
            self._unmet.append((source, position))
        elif _location(link):
            raise self._missing(source, link)

    def _candidates(self, source: Source, link: etree._Element) -> Iterator[Path]:
        location, namespace = _location(link), link.get("namespace", "")
        directory = source.path.parent
        local = local_path(location, directory)
        for path in (self._catalog.find(location), local, self._catalog.find(namespace)):
            if path and path.is_file():
                yield path
        if local is None:
            # Many files share a name, such as types.xsd, so one of another namespace is not the one.
            wanted = (namespace,) if link.tag == IMPORT else (source.namespace, "")
            for folder in (directory, self._sources[0].path.parent):
                path = (folder / _file_name(location)).resolve()
                if path.is_file() and path != source.path.resolve() and _read(path, "").namespace in wanted:
                    yield path

    def _meet_by_namespace(self, source: Source, position: int) -> None:
        link = source.schema[position]
        namespace = link.get("namespace", "")
        if known := next((each for each in self._sources if namespace and each.namespace == namespace), None):
            source.links[position] = known
        elif _location(link):
            raise self._missing(source, link)
        elif namespace not in ("", XS) and _uses(source, namespace):
            beside = _files_of(namespace, source.path.parent)
            if len(beside) != 1:
                raise SchemaError(
                    f"{source.path.name}, line {link.sourceline}, imports {namespace} and names no file; put "
                    f"one XSD of that namespace in {source.path.parent} (it has {len(beside)}), "
                    "or name the file in a `catalog`"
                )
            source.links[position] = self._add(beside[0], _origin(source, link))

    def _add(self, path: Path, origin: str) -> Source:
        if path not in self._by_path:
            if len(self._sources) >= MAX_FILES:
                raise SchemaError(f"{self._sources[0].path.name} leads to more than {MAX_FILES} files")
            self._by_path[path] = _read(path, origin)
            self._sources.append(self._by_path[path])
        return self._by_path[path]

    def _missing(self, source: Source, link: etree._Element) -> SchemaError:
        location = _location(link)
        listed = self._catalog.find(location) or self._catalog.find(link.get("namespace", ""))
        if path := listed or local_path(location, source.path.parent):
            return SchemaError(f"there is no XSD file at {path}{_origin(source, link)}; put it there")
        path = source.path.parent / _file_name(location)
        advice = (
            f"{path} is another schema, so save it elsewhere and name it in a `catalog`"
            if path.is_file()
            else f"save that file as {path}, or name its place in a `catalog`"
        )
        return SchemaError(
            f"{source.path.name}, line {link.sourceline}, refers to {location}, "
            f"and schemas are never fetched; {advice}"
        )


def _location(link: etree._Element) -> str:
    return link.get("schemaLocation", "").strip()


def _origin(source: Source, link: etree._Element) -> str:
    return f" (named in {source.path.name}, line {link.sourceline})"


def _file_name(url: str) -> str:
    """The last part of a URL's path, as the name of an XSD file."""
    name = unquote(urlsplit(url).path).replace("\\", "/").rstrip("/").rpartition("/")[2].replace("\0", "")
    return name if name.lower().endswith((".xsd", ".xml")) else f"{name}.xsd"


def _uses(source: Source, namespace: str) -> bool:
    return any(
        element.nsmap.get(name.rpartition(":")[0] or None) == namespace
        for element in source.schema.iter(f"{{{XS}}}*")
        for attribute in _REFERENCES
        for name in element.get(attribute, "").split()
    )


def _files_of(namespace: str, directory: Path) -> list[Path]:
    found = []
    for path in sorted(directory.glob("*.xsd"))[:MAX_FILES]:
        with suppress(SchemaError):
            if _read(path, "").namespace == namespace:
                found.append(path.resolve())
    return found


def _read(path: Path, origin: str) -> Source:
    if not path.is_file():
        raise SchemaError(f"there is no XSD file at {path}{origin}")
    schema = read_xml(path, origin)
    if schema.tag != f"{{{XS}}}schema":
        raise SchemaError(f"{path.name} is not an XSD: its root must be <schema> in the namespace {XS}")
    return Source(path, schema)
