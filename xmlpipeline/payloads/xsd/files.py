"""Reads the XML files that schemas are shipped as. Nothing that a file names is loaded with it."""

from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from lxml import etree

from xmlpipeline.errors import Malformed
from xmlpipeline.payloads.parsing import describe_xml_error, xml_text
from xmlpipeline.payloads.problems import SchemaError

MAX_FILES = 500
MAX_FILE_BYTES = 16 * 2**20
_LIMITS = ("ERR_RESOURCE_LIMIT", "ERR_ENTITY_LOOP")


class _NoOutsideEntities(etree.Resolver):
    def resolve(self, system_url: str, public_id: str, context: Any) -> Any:  # type: ignore[override]
        raise Malformed(f"it uses the entity at {system_url}, and only entities in the file itself are read")


def read_xml(path: Path, origin: str = "") -> etree._Element:
    """The root element, with the entities of its DOCTYPE written out. Raises `SchemaError`."""
    # Without `huge_tree`, libxml2 stops entities that grow a file beyond 1 MB and five times its size.
    parser: Any = etree.XMLParser(
        encoding="utf-8", resolve_entities=True, no_network=True, remove_comments=True, remove_pis=True
    )
    parser.resolvers.add(_NoOutsideEntities())
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise SchemaError(f"{path.name} is larger than {MAX_FILE_BYTES // 2**20} MiB")
        return etree.fromstring(xml_text(path.read_bytes()).encode(), parser)
    except OSError as error:
        raise SchemaError(f"cannot read {path}{origin}: {error.strerror}") from None
    except Malformed as error:
        raise SchemaError(f"{path.name}: {error.message}") from None
    except etree.XMLSyntaxError:
        if any(fault.type_name in _LIMITS for fault in parser.error_log):
            raise SchemaError(f"{path.name}: its entities expand too far, or it is nested too deep") from None
        raise SchemaError(f"{path.name}: {describe_xml_error(parser)}") from None


def local_path(location: str, directory: Path = Path()) -> Path | None:
    """The file that a path or a `file:` URL names. None for any other URL."""
    try:
        url = urlsplit(location.replace("\\", "/"))
        if url.scheme in ("", "file") and not url.netloc:
            return (directory / url2pathname(url.path)).resolve()
    except (ValueError, OSError, RuntimeError):
        raise SchemaError(f"the location {location!r} is not a usable path") from None
    return None
