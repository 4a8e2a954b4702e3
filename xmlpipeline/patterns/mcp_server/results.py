"""The result of a call, as the protocol's JSON."""

from base64 import b64encode
from typing import Any
from urllib.parse import quote

from xmlpipeline.models.attachments import take_files
from xmlpipeline.models.toolbox import view_text
from xmlpipeline.payloads import File, parse_json

Json = dict[str, Any]


def reply_result(view: str) -> Json:
    """A reply as text and as structured content. Its files are content of their own, and are sent once."""
    bare, files = take_files(view)
    result: Json = {"content": [_text(view_text(bare)), *map(_file, files)]}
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
