"""Anthropic's Messages API."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import anthropic
import httpx2

from xmlpipeline.models.attachments import Attachment
from xmlpipeline.models.chat import Prompt, Stop, Turn
from xmlpipeline.models.context_window import text_tokens
from xmlpipeline.models.providers.base import (
    ReplyBuffer,
    ToolCallBuffer,
    client_settings,
    content_parts,
    request_headers,
)
from xmlpipeline.models.providers.stream import StreamEvent, read_response, tokens_in, with_options
from xmlpipeline.settings.models import ModelSpec

_STOPS: dict[str, Stop] = {
    "max_tokens": "length",
    "model_context_window_exceeded": "length",
    "pause_turn": "length",
    "refusal": "refusal",
    "schema_enforcement_failed": "invalid",
}
_THOUGHTS = ("thinking", "redacted_thinking")
_MIN_CACHED_TOKENS = 1024
_INPUT_COUNTS = ("input_tokens", "cache_creation_input_tokens", "cache_read_input_tokens")


class AnthropicProvider:
    def __init__(self, spec: ModelSpec, http: httpx2.AsyncClient) -> None:
        self._spec = spec
        client = anthropic.AsyncAnthropic(**client_settings(spec, http))
        if spec.base_url:  # What the environment holds for the hosted service is not for other servers.
            client._custom_headers = {}
        self._messages = client.messages.with_streaming_response

    async def attempt(self, prompt: Prompt, max_output: int, buffer: ReplyBuffer) -> None:
        options = {**self._spec.options, **prompt.options}
        request = self._messages.create(
            model=self._spec.model,
            max_tokens=max_output,
            messages=[],
            stream=True,
            extra_headers=request_headers(self._spec, anthropic.omit),
            extra_body=with_options(_body(prompt, options), options, prompt.dialect.omitted),
        )
        await read_response(anthropic, request, self._spec.timeout, buffer, _EventReader(buffer).take)
        if buffer.parts == [{"type": "text", "text": buffer.text}]:
            buffer.parts.clear()


def _body(prompt: Prompt, options: Mapping[str, Any]) -> dict[str, Any]:
    tools = [
        {"name": tool.name, "description": tool.description, "input_schema": tool.schema}
        for tool in prompt.tools
    ]
    cache = options.get("cache_control", {"type": "ephemeral"}) if prompt.dialect.cache else None
    system: object = prompt.system or None
    if cache and system and text_tokens(prompt.system + json.dumps(tools)) >= _MIN_CACHED_TOKENS:
        # The mark at the top serves this conversation, and this one all that begin in the same way.
        system = [{"type": "text", "text": system, "cache_control": cache}]
    schema = prompt.enforced
    return {
        "system": system,
        "messages": _messages(prompt.turns),
        "tools": tools or None,
        "cache_control": cache,
        "output_config": schema and {"format": {"type": "json_schema", "schema": schema.schema}},
    }


def _messages(turns: Sequence[Turn]) -> list[dict[str, Any]]:
    """There are only two roles, and the results of one turn's calls belong in one `user` message."""
    messages: list[dict[str, Any]] = []
    for turn in turns:
        role = "assistant" if turn.role == "assistant" else "user"
        if not messages or messages[-1]["role"] != role:
            messages.append({"role": role, "content": []})
        messages[-1]["content"] += _blocks(turn)
    return messages


def _blocks(turn: Turn) -> list[Any]:
    if turn.role == "tool":
        content = _with_files(turn) if turn.files else turn.text
        result = {"tool_use_id": turn.call_id, "content": content, "is_error": turn.failed}
        return [{"type": "tool_result", **result}]
    if turn.files:
        return _with_files(turn)
    blocks = turn.own_parts()
    if all(block.get("type") in _THOUGHTS for block in blocks):
        blocks += [{"type": "text", "text": turn.text}, *({"type": "tool_use"} for _ in turn.calls)]
    for block, call in zip((b for b in blocks if b.get("type") == "tool_use"), turn.calls, strict=True):
        block.update(id=call.id, name=call.name, input=block.get("input", call.as_object()))
    if turn.origin and turn.origin.stale:
        blocks = [block for block in blocks if block.get("type") not in _THOUGHTS]
    # The API refuses a blank text block, and a message with nothing but thoughts.
    blocks = [block for block in blocks if block.get("type") != "text" or block["text"].strip()]
    silent = all(block.get("type") in _THOUGHTS for block in blocks)
    return [*blocks, {"type": "text", "text": "(nothing)"}] if silent else blocks


def _with_files(turn: Turn) -> list[dict[str, Any]]:
    def block(file: Attachment) -> dict[str, Any]:
        source = {"type": "base64", "media_type": file.media_type, "data": file.base64}
        return {"type": "image" if file.is_image else "document", "source": source}

    return content_parts(turn, "text", block)


class _EventReader:
    def __init__(self, buffer: ReplyBuffer) -> None:
        self._buffer = buffer
        self._blocks: dict[int, dict[str, Any]] = {}
        self._pieces: dict[tuple[int, str], list[str]] = {}
        """What has come in pieces, by the index of its block and the name of its field."""
        self._calls: dict[int, ToolCallBuffer] = {}
        self._counts: dict[str, int] = {}

    def take(self, event: StreamEvent) -> None:
        match event.get("type"):
            case "message_start":
                self._take_usage(event["message"])
            case "content_block_start":
                self._start_block(event.get("index", 0), event["content_block"])
            case "content_block_delta":
                self._extend_block(event.get("index", 0), event.get("delta") or {})
            case "message_delta":
                self._take_usage(event)
                self._finish(event.get("delta") or {})
            case "message":
                for index, block in enumerate(event["content"]):
                    self._start_block(index, block)
                self._take_usage(event)
                self._finish(event)

    def _take_usage(self, holder: StreamEvent) -> None:
        """Counts are cumulative, and a later event may leave out those that have not changed."""
        usage = holder.get("usage") or {}
        for name in _INPUT_COUNTS:
            self._counts[name] = tokens_in(usage, name) or self._counts.get(name, 0)
        buffer = self._buffer
        buffer.input_tokens = sum(self._counts.values())
        buffer.output_tokens = tokens_in(usage, "output_tokens")
        buffer.cached_input_tokens = self._counts["cache_read_input_tokens"]
        buffer.cache_write_tokens = self._counts["cache_creation_input_tokens"]
        for_an_hour = tokens_in(usage.get("cache_creation") or {}, "ephemeral_1h_input_tokens")
        buffer.cache_write_1h_tokens = for_an_hour or buffer.cache_write_1h_tokens
        buffer.reasoning_tokens = tokens_in(usage.get("output_tokens_details") or {}, "thinking_tokens")

    def _start_block(self, index: int, block: StreamEvent) -> None:
        self._blocks[index] = {key: value for key, value in block.items() if value is not None}
        self._buffer.parts.append(self._blocks[index])
        match block.get("type"):
            case "text":
                self._buffer.add_text(self._blocks[index].setdefault("text", ""))
            case "tool_use":
                self._calls[index] = ToolCallBuffer(str(block.get("id") or ""), str(block["name"]))
                self._buffer.calls.append(self._calls[index])
            case "thinking" | "redacted_thinking":
                self._buffer.thought = True
                self._buffer.add_reasoning(block.get("thinking") or "")

    def _extend_block(self, index: int, delta: StreamEvent) -> None:
        match delta.get("type"):
            case "text_delta":
                if index not in self._blocks:
                    self._start_block(index, {"type": "text"})
                self._pieces.setdefault((index, "text"), []).append(delta["text"])
                self._buffer.add_text(delta["text"])
            case "input_json_delta" if index in self._blocks:
                self._pieces.setdefault((index, "input"), []).append(str(delta["partial_json"]))
                if index in self._calls:
                    self._calls[index].arguments.append(str(delta["partial_json"]))
            case "thinking_delta":
                self._pieces.setdefault((index, "thinking"), []).append(delta["thinking"])
                self._buffer.add_reasoning(delta["thinking"])
            case "signature_delta":
                self._blocks[index]["signature"] = delta["signature"]
            case "citations_delta" if index in self._blocks:
                self._blocks[index].setdefault("citations", []).append(delta["citation"])

    def _finish(self, holder: StreamEvent) -> None:
        if not (reason := holder.get("stop_reason")):
            return
        for index, call in self._calls.items():
            if not any(call.arguments):
                call.arguments.append(json.dumps(self._blocks[index].get("input") or {}))
        for (index, field), pieces in self._pieces.items():
            block, text = self._blocks[index], "".join(pieces)
            if field != "input":
                block[field] = block.get(field, "") + text
            elif text:
                block.pop("input", None)
                with suppress(ValueError):
                    block["input"] = json.loads(text, parse_constant=int)
        for block in self._blocks.values():
            if not isinstance(block.get("input", {}), dict):
                del block["input"]
        self._pieces.clear()
        self._buffer.stop = _STOPS.get(reason, "end")
