"""The result of a call, as the protocol's JSON."""

from base64 import b64encode
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

from xmlpipeline.models.attachments import take_files
from xmlpipeline.models.toolbox import view_text
from xmlpipeline.payloads import File, parse_json

Json = dict[str, Any]


def reply_result(views: Sequence[str]) -> Json:
    """Each reply as text followed by its files, which are sent once; and the last as structured content."""
    content, bare = [], "null"
    for bare, files in map(take_files, views):
        content += [_text(view_text(bare)), *map(_file, files)]
    result: Json = {"content": content or [_text("Done, with no reply.")]}
    if isinstance(value := parse_json(bare), dict):
        result["structuredContent"] = value
    return result


def error_result(reason: str) -> Json:
    return {"content": [_text(reason)], "isError": True}


def _text(text: str) -> Json:
    return {"type": "text", "text": text}


def _file(file: File) -> Json:
    data, kind = b64encode(file.data).decode(), file.media_type.partition("/")[0].lower()
    if kind in ("image", "audio"):
        return {"type": kind, "data": data, "mimeType": file.media_type}
    uri = f"attachment:{quote(file.name or 'file', safe='')}"
    return {"type": "resource", "resource": {"uri": uri, "mimeType": file.media_type, "blob": data}}
