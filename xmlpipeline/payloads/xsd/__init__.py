"""Payload types from existing XSD files."""

from pathlib import Path

from xmlpipeline.payloads.base import PayloadType


def xsd_type(path: Path, root: str | None, ref: str) -> PayloadType:
    """The type of the global element `root` in the XSD at `path`. Raises `SchemaError`.

    Without `root`, it is the one global element that no other refers to. The file and those that it
    includes or imports are read now, from the local disk only, and never again.
    """
    # xmlschema is slow to import, and most organisms have no use for it.
    from xmlpipeline.payloads.xsd.compiled import XsdType

    return XsdType(path, root, ref)
