"""A tool's result as the reply of its agent."""

import base64
import json
from contextlib import suppress
from typing import Any

from mcp import types

from xmlpipeline.errors import Invalid
from xmlpipeline.models.mcp.records import TOOL_REPLY, repeats_text
from xmlpipeline.payloads.file import File

_UNKNOWN_TYPE = "application/octet-stream"


def reply_of(result: types.CallToolResult) -> dict[str, Any]:
    """Its `text`, and its `data` and `files` where it has any."""
    texts, files = [], []
    for block in result.content:
        part = _read(block)
        if isinstance(part, File):
            files.append(part)
            part = f"[file: {part.name or block.type}, {part.media_type}, {len(part.data)} bytes]"
        texts.append(part)
    reply: dict[str, Any] = {"text": "\n".join(texts)}
    data = result.structured_content
    if data is not None and not (files and _copies_content(result)):
        reply |= {"data": data} if texts else {"text": json.dumps(data, ensure_ascii=False), "data": data}
    return reply | ({"files": files} if files else {})


def _copies_content(result: types.CallToolResult) -> bool:
    """Whether its structured content is only its blocks once more, which a model would read as base64."""
    blocks = [block.model_dump(mode="json", by_alias=True, exclude_none=True) for block in result.content]
    return bool(result.structured_content == {"content": blocks})


def within(limit: int, reply: dict[str, Any]) -> dict[str, Any]:
    """As much of the reply as a message of `limit` bytes can hold. The call has run, so it must not fail."""
    if _fits(limit, reply):
        return reply
    text = reply["text"].encode(errors="replace").decode()
    whole_text = {"text": text} if repeats_text(reply) else {"text": text, "truncated": True}
    for kept in [*({key: reply[key]} for key in ("data", "files") if key in reply), {}]:
        if _fits(limit, whole_text | kept):
            return whole_text | kept
    note = f"\n[the result is cut, because a message cannot hold it: limits.max_payload is {limit} bytes]"
    while text and not _fits(limit, {"text": text + note, "truncated": True}):
        text = text[: min(len(text), limit) * 7 // 8]
    return {"text": text + note, "truncated": True}


def _fits(limit: int, reply: dict[str, Any]) -> bool:
    try:
        return len(reply["text"]) <= limit and len(TOOL_REPLY.check(reply).xml.encode()) <= limit
    except Invalid:  # Such as data that is nested too deeply.
        return False


def _read(block: types.ContentBlock) -> str | File:
    if isinstance(block, types.TextContent):
        return block.text
    if isinstance(block, types.ResourceLink):
        about = ", ".join(filter(None, [block.name, block.mime_type, block.description]))
        return f"[resource_link: {block.uri}] {about}"
    if not isinstance(block, types.EmbeddedResource):
        return _file(block.data, block.mime_type, None)
    if isinstance(resource := block.resource, types.TextResourceContents):
        return resource.text
    return _file(resource.blob, resource.mime_type, str(resource.uri).rpartition("/")[2][:255] or None)


def _file(encoded: str, media_type: str | None, name: str | None) -> str | File:
    try:
        data = base64.b64decode("".join(encoded.split()) + "==", altchars=b"-_")
    except ValueError:
        return "[a file that is not valid base64]"
    with suppress(ValueError):
        return File(data, media_type or _UNKNOWN_TYPE, name)
    return File(data, _UNKNOWN_TYPE, name)
