"""Chat completions, as OpenAI serves them and as compatible servers approximate them."""

import json
from typing import Any

import httpx2
import openai

from xmlpipeline.models.chat import NamedSchema, Prompt, Stop, ToolCall, Turn
from xmlpipeline.models.providers.base import ProviderError, ReplyBuffer, ToolCallBuffer, client_settings
from xmlpipeline.models.providers.stream import StreamEvent, read_response, tokens_in, with_options
from xmlpipeline.settings.models import ModelSpec

_STOPS: dict[str, Stop] = {"length": "length", "model_length": "length", "content_filter": "refusal"}
_BROKEN_OFF = ("error", "abort", "insufficient_system_resource")


class OpenAIProvider:
    def __init__(self, spec: ModelSpec, http: httpx2.AsyncClient) -> None:
        self._spec = spec
        client = openai.AsyncOpenAI(**client_settings(spec, http))
        if spec.base_url:  # What the environment holds for the hosted service is not for other servers.
            client.organization = client.project = None
            client._custom_headers = {}
        self._completions = client.chat.completions.with_streaming_response
        # OpenAI's reasoning models refuse the older name, and most other servers know only that one.
        own = client.base_url.host.endswith((".openai.com", ".azure.com"))
        self._limit_key = "max_completion_tokens" if own else "max_tokens"

    async def attempt(self, prompt: Prompt, max_output: int, buffer: ReplyBuffer) -> None:
        system = [{"role": "system", "content": prompt.system}] if prompt.system else []
        body = {
            "messages": [*system, *map(_message, prompt.turns)],
            "tools": [_tool(tool) for tool in prompt.tools] or None,
            "stream_options": {"include_usage": True},
            self._limit_key: max_output,
        }
        request = self._completions.create(
            model=self._spec.model,
            messages=[],
            stream=True,
            extra_body=with_options(body, {**self._spec.options, **prompt.options}),
        )
        await read_response(openai, request, self._spec.timeout, buffer, _ChunkReader(buffer).take)


def _tool(tool: NamedSchema) -> dict[str, Any]:
    function = {"name": tool.name, "description": tool.description, "parameters": tool.schema}
    return {"type": "function", "function": function}


def _message(turn: Turn) -> dict[str, Any]:
    if turn.role == "tool":
        content = f"Error: {turn.text}" if turn.failed else turn.text
        return {"role": "tool", "tool_call_id": turn.call_id, "content": content}
    message: dict[str, Any] = {"role": turn.role, "content": turn.text}
    if turn.calls:
        message["tool_calls"] = [_tool_call(call) for call in turn.calls]
    return message


def _tool_call(call: ToolCall) -> dict[str, Any]:
    function = {"name": call.name, "arguments": json.dumps(call.as_object(), ensure_ascii=False)}
    return {"id": call.id, "type": "function", "function": function}


class _ChunkReader:
    """Puts a reply together from chunks, any part of which a server may have left out."""

    def __init__(self, buffer: ReplyBuffer) -> None:
        self._buffer = buffer
        self._by_index: dict[int, ToolCallBuffer] = {}
        self._declined = False

    def take(self, chunk: StreamEvent) -> None:
        buffer = self._buffer
        usage = chunk.get("usage") or {}
        buffer.input_tokens = tokens_in(usage, "prompt_tokens") or buffer.input_tokens
        # Some servers count reasoning in the total only.
        beyond_prompt = tokens_in(usage, "total_tokens") - buffer.input_tokens if buffer.input_tokens else 0
        buffer.output_tokens = max(tokens_in(usage, "completion_tokens"), beyond_prompt, buffer.output_tokens)
        if usage:
            read, wrote = (usage.get(f"{side}_tokens_details") or {} for side in ("prompt", "completion"))
            hits = tokens_in(usage, "prompt_cache_hit_tokens")  # DeepSeek's name.
            buffer.cached_input_tokens = tokens_in(read, "cached_tokens") or hits
            buffer.cache_write_tokens = tokens_in(read, "cache_write_tokens")
            unlisted = buffer.output_tokens - (tokens_in(usage, "completion_tokens") or buffer.output_tokens)
            buffer.reasoning_tokens = tokens_in(wrote, "reasoning_tokens") or unlisted
        for choice in chunk.get("choices") or ():
            if choice.get("index"):
                continue
            self._take_delta(choice.get("delta") or choice.get("message") or {})
            reason = choice.get("finish_reason")
            if reason in _BROKEN_OFF:
                raise ProviderError(f"the server broke off the reply ({reason})")
            if reason:
                buffer.stop = "refusal" if self._declined else _STOPS.get(reason, "end")

    def _take_delta(self, delta: StreamEvent) -> None:
        self._buffer.add_reasoning(_text_of(delta.get("reasoning_content") or delta.get("reasoning")))
        self._buffer.add_text(_text_of(delta.get("content") or delta.get("refusal")))
        self._declined = self._declined or bool(delta.get("refusal"))
        for part in delta.get("tool_calls") or ():
            function = part.get("function") or {}
            call_id, name = str(part.get("id") or ""), str(function.get("name") or "")
            call = self._call_for(part.get("index"), call_id, name)
            call.id = call.id or call_id
            call.name = call.name or name
            arguments = function.get("arguments") or ""
            call.arguments.append(arguments if isinstance(arguments, str) else json.dumps(arguments))

    def _call_for(self, index: int | None, call_id: str, name: str) -> ToolCallBuffer:
        """The call that a fragment continues, or a new one. Servers omit, repeat and reuse both keys."""
        calls = self._buffer.calls
        if index is not None:
            call = self._by_index.get(index)
        else:
            same_id = [call for call in calls if call_id and call.id == call_id]
            call = (same_id or calls)[-1] if calls else None
        if call is None or _begins_another(call, call_id, name):
            call = ToolCallBuffer()
            calls.append(call)
        if index is not None:
            self._by_index[index] = call
        return call


def _begins_another(call: ToolCallBuffer, call_id: str, name: str) -> bool:
    if not (name and call.name):
        return False
    if name != call.name:
        return True
    if call_id and call.id:
        return call_id != call.id
    try:
        json.loads("".join(call.arguments))
    except ValueError:
        return False
    return True


def _text_of(content: str | list[StreamEvent] | None) -> str:
    if content is None or isinstance(content, str):
        return content or ""
    return "".join(part.get("text") or "" for part in content)
