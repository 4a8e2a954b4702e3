"""OASIS XML catalogs, which say where on the disk a schema's URL or namespace is to be found."""

from pathlib import Path
from urllib.parse import unquote, urljoin

from lxml import etree

from xmlpipeline.payloads.problems import SchemaError
from xmlpipeline.payloads.xsd.files import MAX_FILES, local_path, read_xml

_NAMESPACE = "urn:oasis:names:tc:entity:xmlns:xml:catalog"


class XmlCatalog:
    """A catalog and those that it names, the nearest first. Only what leads to a local file counts."""

    def __init__(self, path: Path | None) -> None:
        self.paths = [path.resolve()] if path else []
        self._catalogs: list[list[tuple[etree._Element, str]]] = []
        for each in self.paths:
            entries = _entries(each)
            self._catalogs.append(entries)
            for entry, base in entries:
                other = local_path(urljoin(base, named)) if (named := entry.get("catalog")) else None
                # The standard has a catalog that cannot be had passed over.
                if other and other not in self.paths and other.is_file():
                    self.paths.append(other)
            if len(self.paths) > MAX_FILES:
                raise SchemaError(f"{self.paths[0].name} leads to more than {MAX_FILES} catalogs")

    def find(self, name: str) -> Path | None:
        """The file for a location or a namespace: an exact entry, else the longest prefix, else suffix."""
        for entries in self._catalogs if name else ():
            matches = [match for entry, base in entries if (match := _match(entry, base, unquote(name)))]
            if matches:
                return local_path(max(matches, key=lambda match: match[0])[1])
        return None


def _entries(path: Path) -> list[tuple[etree._Element, str]]:
    """Each entry, and the URL that its locations are relative to."""
    root = read_xml(path)
    if root.tag != f"{{{_NAMESPACE}}}catalog":
        raise SchemaError(f"{path.name} is not an XML catalog: its root must be <catalog> in {_NAMESPACE}")
    try:
        entries = [
            (each, urljoin(path.as_uri(), each.base or "")) for each in root.iter(f"{{{_NAMESPACE}}}*")
        ]
        for entry, base in entries:
            for name in ("uri", "rewritePrefix", "catalog"):
                urljoin(base, entry.get(name, ""))
    except ValueError as error:
        raise SchemaError(f"{path.name} has a location that is not usable: {error}") from None
    return entries


def _match(entry: etree._Element, base: str, name: str) -> tuple[tuple[int, int], str] | None:
    """How well the entry fits `name`, and the URL that it gives."""

    def given(*keys: str) -> str:
        return unquote(next(filter(None, map(entry.get, keys)), ""))

    if (uri := entry.get("uri")) and name == given("name", "systemId", "publicId"):
        return (3, 0), urljoin(base, uri)
    start = given("uriStartString", "systemIdStartString")
    if (prefix := entry.get("rewritePrefix")) is not None and start and name.startswith(start):
        return (2, len(start)), urljoin(base, prefix or "./") + name.removeprefix(start)
    if uri and (end := given("uriSuffix", "systemIdSuffix")) and name.endswith(end):
        return (1, len(end)), urljoin(base, uri)
    return None
