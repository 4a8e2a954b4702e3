"""Files on the command line: read from a path into a payload, and printed without their content."""

import base64
import mimetypes
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from xmlpipeline.errors import Malformed

MAX_FILE_BYTES = 256 * 1024 * 1024

FILE_FIELDS = frozenset({"data", "media_type", "name"})

# Python's own table, which is the same on every machine, lacks these in some versions.
_MORE_TYPES = {
    ".md": "text/markdown",
    ".yaml": "application/yaml",
    ".yml": "application/yaml",
    ".log": "text/plain",
    ".webp": "image/webp",
    ".docx": "application/vnd.openxmlformats-officedocument.wordprocessingml.document",
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    ".pptx": "application/vnd.openxmlformats-officedocument.presentationml.presentation",
}


def read_file(argument: str) -> dict[str, str]:
    """The JSON of a `File` for `PATH` or `PATH;type=MEDIA_TYPE`, or `Malformed`."""
    name, _, given_type = argument.partition(";type=")
    path = Path(name).expanduser()
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise Malformed(f"cannot read {name[:200]!r}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise Malformed(f"{name[:200]!r} is larger than {MAX_FILE_BYTES >> 20} MiB")
    types = {**mimetypes.MimeTypes().types_map[True], **_MORE_TYPES}
    return {
        "data": base64.b64encode(data).decode(),
        "media_type": given_type or types.get(path.suffix.lower(), "application/octet-stream"),
        "name": path.name.encode(errors="replace").decode(),
    }


def without_file_data(value: Any) -> Any:
    """A JSON value in which each file is a line of text."""
    if isinstance(value, list):
        return [without_file_data(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    if value.keys() == FILE_FIELDS and isinstance(data := value["data"], str):
        size = len(data.rstrip("=")) * 3 // 4
        return f"{value['name'] or 'a file'} ({value['media_type']}, {size:,} bytes)"
    return {key: without_file_data(item) for key, item in value.items()}
