"""Anthropic's Messages API."""

import json
from collections.abc import Sequence
from typing import Any

import anthropic
import httpx2

from xmlpipeline.models.chat import Prompt, Stop, Turn
from xmlpipeline.models.providers.base import ReplyBuffer, ToolCallBuffer, client_settings
from xmlpipeline.models.providers.stream import StreamEvent, read_response, tokens_in, with_options
from xmlpipeline.settings.models import ModelSpec

_STOPS: dict[str, Stop] = {
    "max_tokens": "length",
    "model_context_window_exceeded": "length",
    "pause_turn": "length",
    "refusal": "refusal",
}
_INPUT_COUNTS = ("input_tokens", "cache_creation_input_tokens", "cache_read_input_tokens")


class AnthropicProvider:
    def __init__(self, spec: ModelSpec, http: httpx2.AsyncClient) -> None:
        self._spec = spec
        client = anthropic.AsyncAnthropic(**client_settings(spec, http))
        if spec.base_url:  # What the environment holds for the hosted service is not for other servers.
            client._custom_headers = {}
        self._messages = client.messages.with_streaming_response

    async def attempt(self, prompt: Prompt, max_output: int, buffer: ReplyBuffer) -> None:
        tools = [
            {"name": tool.name, "description": tool.description, "input_schema": tool.schema}
            for tool in prompt.tools
        ]
        body = {"system": prompt.system or None, "messages": _messages(prompt.turns), "tools": tools or None}
        request = self._messages.create(
            model=self._spec.model,
            max_tokens=max_output,
            messages=[],
            stream=True,
            extra_body=with_options(body, {**self._spec.options, **prompt.options}),
        )
        await read_response(anthropic, request, self._spec.timeout, buffer, _EventReader(buffer).take)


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
        result = {"tool_use_id": turn.call_id, "content": turn.text, "is_error": turn.failed}
        return [{"type": "tool_result", **result}]
    text = [{"type": "text", "text": turn.text}] if turn.text.strip() else []
    calls = [
        {"type": "tool_use", "id": call.id, "name": call.name, "input": call.as_object()}
        for call in turn.calls
    ]
    # The API refuses a blank text block, and a message with no blocks.
    return [*turn.thinking, *(text + calls or [{"type": "text", "text": "(nothing)"}])]


class _EventReader:
    def __init__(self, buffer: ReplyBuffer) -> None:
        self._buffer = buffer
        self._calls: dict[int, ToolCallBuffer] = {}
        self._given_whole: dict[int, str] = {}
        self._thoughts: dict[int, dict[str, Any]] = {}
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
        match block.get("type"):
            case "text":
                self._buffer.add_text(block.get("text") or "")
            case "tool_use":
                self._calls[index] = ToolCallBuffer(str(block.get("id") or ""), str(block["name"]))
                self._given_whole[index] = json.dumps(block.get("input") or {})
                self._buffer.calls.append(self._calls[index])
            case "thinking" | "redacted_thinking":
                self._thoughts[index] = dict(block)
                self._buffer.thinking.append(self._thoughts[index])
                self._buffer.add_reasoning(block.get("thinking") or "")

    def _extend_block(self, index: int, delta: StreamEvent) -> None:
        match delta.get("type"):
            case "text_delta":
                self._buffer.add_text(delta["text"])
            case "input_json_delta" if index in self._calls:
                self._calls[index].arguments.append(str(delta["partial_json"]))
            case "thinking_delta":
                thought = self._thoughts[index]
                thought["thinking"] = thought.get("thinking", "") + delta["thinking"]
                self._buffer.add_reasoning(delta["thinking"])
            case "signature_delta":
                self._thoughts[index]["signature"] = delta["signature"]

    def _finish(self, holder: StreamEvent) -> None:
        if reason := holder.get("stop_reason"):
            for index, call in self._calls.items():
                if not any(call.arguments):
                    call.arguments.append(self._given_whole[index])
            self._buffer.stop = _STOPS.get(reason, "end")
