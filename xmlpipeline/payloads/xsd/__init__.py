"""Payload types from existing XSD files."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from xmlpipeline.payloads.document import DocumentType

if TYPE_CHECKING:
    from xmlpipeline.payloads.xsd.describing import Description
    from xmlpipeline.payloads.xsd.loading import CompiledXsd


class XsdLoader:
    """Makes the types of existing XSDs. Each XSD is read and compiled once, however many types come of it."""

    def __init__(self) -> None:
        self._compiled: dict[tuple[Path, Path | None], CompiledXsd] = {}
        self._described: dict[object, Description] = {}

    def load(
        self, path: Path, root: str | None, ref: str, catalog: Path | None = None, root_key: str = "root"
    ) -> DocumentType:
        """The type of the global element `root` in the XSD at `path`. Raises `SchemaError`.

        Without `root`, it is the one global element that no other refers to; an error calls that
        setting `root_key`. Files are read now, from the local disk only, and never again.
        """
        # xmlschema is slow to import, and most organisms have no use for it.
        from xmlpipeline.payloads.xsd.compiled import XsdType
        from xmlpipeline.payloads.xsd.describing import Description
        from xmlpipeline.payloads.xsd.loading import compile_xsd, root_declaration

        if (path, catalog) not in self._compiled:
            self._compiled[path, catalog] = compile_xsd(path, catalog)
        xsd = self._compiled[path, catalog]
        declaration = root_declaration(xsd, root, root_key)
        if declaration not in self._described:
            self._described[declaration] = Description(xsd, declaration)
        reload = partial(xsd_type, path.absolute(), root, ref, catalog and catalog.absolute())
        return XsdType(self._described[declaration], ref, reload)


def xsd_type(path: Path, root: str | None, ref: str, catalog: Path | None = None) -> DocumentType:
    """One type, from a loader of its own."""
    return XsdLoader().load(path, root, ref, catalog)
