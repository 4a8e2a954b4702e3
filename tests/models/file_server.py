"""A model server for each of the three APIs, which refuses files that the real one would."""

import base64
import json
import re

from tests.models.raw_server import whole

IMAGES = {"image/png": b"\x89PNG", "image/jpeg": b"\xff\xd8\xff", "image/gif": b"GIF8", "image/webp": b"RIFF"}
PDF = {"application/pdf": b"%PDF-"}
DOCX = "application/vnd.openxmlformats-officedocument.wordprocessingml.document"


class Refused(Exception):
    pass


class FileServer:
    """It takes over a `RawServer`. `replies` are texts, and lists of the names of tools to call."""

    def __init__(self, raw_server, api, *replies, vision=True):
        self.raw, self.api, self.replies, self.vision = raw_server, api, list(replies), vision
        self.files, self.texts, self.conversations = [], [], []
        """For each request that it took: the data of its files, all its text, and its messages."""
        raw_server.responses = self

    def alias(self, **settings):
        if self.api == "messages":
            return self.raw.alias("anthropic", **settings)
        return self.raw.alias(api=self.api, **settings)

    def pop(self, _):
        body = self.raw.bodies[-1]
        messages = body["input" if self.api == "responses" else "messages"]
        try:
            parts = list(getattr(self, f"_read_{self.api}")(messages))
            files = [part for part in parts if isinstance(part, bytes)]
            if len(files) > 100 or len(json.dumps(body)) > 32_000_000:
                raise Refused("the request is too large")
        except Refused as refusal:
            return whole(400, {"error": {"message": str(refusal)}})
        self.files.append(files)
        self.texts.append("\n".join(part for part in parts if isinstance(part, str)))
        self.conversations.append(messages)
        return whole(200, self._reply(self.replies.pop(0)))

    def _data(self, media_type, encoded, allowed):
        data = base64.b64decode(encoded, validate=True)
        if not self.vision:
            raise Refused("this model does not support image input")
        if media_type not in allowed or not data.startswith(allowed[media_type]):
            raise Refused(f"the image or file is not valid {media_type}")
        return data

    def _url(self, url, allowed):
        return self._data(*re.fullmatch(r"data:([^;]+);base64,(.*)", url).groups(), allowed)

    def _named(self, file, allowed):
        if not file.get("filename", "").endswith((".pdf", ".docx")):
            raise Refused("a file needs a filename with a known extension")
        return self._url(file["file_data"], allowed)

    def _read_messages(self, messages):
        for message in messages:
            results = [block["type"] == "tool_result" for block in message["content"]]
            if results != sorted(results, reverse=True):
                raise Refused("tool_result blocks must come first")
            for outer in message["content"]:
                for block in _parts(outer["content"]) if outer["type"] == "tool_result" else [outer]:
                    if block["type"] in ("image", "document"):
                        source, allowed = block["source"], IMAGES if block["type"] == "image" else PDF
                        yield self._data(source["media_type"], source["data"], allowed)
                    elif block["type"] == "text":
                        if not block["text"].strip():
                            raise Refused("text content blocks must be non-empty")
                        yield block["text"]

    def _read_chat(self, messages):
        unanswered = 0
        for message in messages:
            if unanswered and message["role"] != "tool":
                raise Refused("tool_calls must be followed by a tool message for each")
            unanswered += len(message.get("tool_calls", ())) - (message["role"] == "tool")
            for part in _parts(message["content"] or ""):
                if part["type"] == "text":
                    yield part["text"]
                elif message["role"] != "user":
                    raise Refused("only messages with the role 'user' may hold more than text")
                elif part["type"] == "image_url":
                    yield self._url(part["image_url"]["url"], IMAGES)
                else:
                    yield self._named(part["file"], PDF)

    def _read_responses(self, items):
        for item in items:
            for part in _parts(item.get("content") or item.get("output") or "", "input_text"):
                if part["type"] == "input_image":
                    yield self._url(part["image_url"], IMAGES)
                elif part["type"] == "input_file":
                    yield self._named(part, PDF | {DOCX: b"PK"})
                elif part["type"] in ("input_text", "output_text"):
                    yield part["text"]
                else:
                    raise Refused(f"there is no part of the type {part['type']}")

    def _reply(self, reply):
        text, names = (reply, []) if isinstance(reply, str) else ("", reply)
        calls = [(f"call{len(self.files)}x{number}", name) for number, name in enumerate(names)]
        if self.api == "messages":
            blocks = [{"type": "tool_use", "id": id_, "name": name, "input": {}} for id_, name in calls]
            content = blocks or [{"type": "text", "text": text}]
            return {"type": "message", "content": content, "stop_reason": "end_turn"}
        if self.api == "chat":
            made = [{"id": id_, "function": {"name": name, "arguments": "{}"}} for id_, name in calls]
            return {"choices": [{"message": {"content": text, "tool_calls": made}, "finish_reason": "stop"}]}
        items = [{"type": "function_call", "call_id": i, "name": n, "arguments": "{}"} for i, n in calls]
        said = {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": text}]}
        return {"status": "completed", "output": items or [said]}


def _parts(content, text_type="text"):
    return [{"type": text_type, "text": content}] if isinstance(content, str) else content
