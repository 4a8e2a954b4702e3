"""OpenAI's client, and chat completions as OpenAI serves them and as other servers approximate them."""

import hashlib
import json
from collections.abc import Mapping, Set
from typing import Any

import httpx2
import openai

from xmlpipeline.models.attachments import Attachment
from xmlpipeline.models.chat import NamedSchema, Prompt, Stop, ToolCall, Turn
from xmlpipeline.models.providers import responses
from xmlpipeline.models.providers.base import (
    ProviderError,
    ReplyBuffer,
    ToolCallBuffer,
    arguments_text,
    client_settings,
    content_parts,
    request_headers,
    result_text,
)
from xmlpipeline.models.providers.reasoning import ReasoningFields, sendable
from xmlpipeline.models.providers.stream import DONE, StreamEvent, read_response, tokens_in, with_options
from xmlpipeline.settings.models import ModelSpec, Quirk

_STOPS: dict[str, Stop] = {"length": "length", "model_length": "length", "content_filter": "refusal"}
_CALL_EXTRAS = ("extra_content", "provider_specific_fields")
_BROKEN_OFF = ("error", "abort", "insufficient_system_resource")


class OpenAIProvider:
    def __init__(self, spec: ModelSpec, http: httpx2.AsyncClient) -> None:
        self._spec = spec
        client = openai.AsyncOpenAI(**client_settings(spec, http))
        if spec.base_url:  # What the environment holds for the hosted service is not for other servers.
            client.organization = client.project = None
            client._custom_headers = {}
        self._completions = client.chat.completions.with_streaming_response
        self._responses = client.responses.with_streaming_response

    async def attempt(self, prompt: Prompt, max_output: int, buffer: ReplyBuffer) -> None:
        spec, dialect = self._spec, prompt.dialect
        options = {**spec.options, **prompt.options}
        enforced = prompt.enforced
        schema = {"name": "answer", "schema": enforced.schema, "strict": True} if enforced else None
        headers = request_headers(spec, openai.omit)
        caching = _caching(prompt, spec.model) if dialect.cache else {}
        if dialect.api == "responses":
            body = responses.request_body(prompt, max_output, schema) | caching
            body = with_options(body, responses.translated(options), dialect.omitted)
            sent = self._responses.create(
                model=spec.model, stream=True, extra_headers=headers, extra_body=body
            )
            await read_response(openai, sent, spec.timeout, buffer, responses.ResponseReader(buffer).take)
            return
        body = with_options(_body(prompt, max_output, schema) | caching, options, dialect.omitted)
        request = self._completions.create(
            model=spec.model, messages=[], stream=True, extra_headers=headers, extra_body=body
        )
        reader = _ChunkReader(buffer, max_output)
        await read_response(openai, request, spec.timeout, buffer, reader.take)
        if (message := reader.message()) != {"content": buffer.text}:
            buffer.parts.append(message)


def _caching(prompt: Prompt, model: str) -> dict[str, Any]:
    """What a request needs to be cached well. Most servers cache unasked, and some refuse to be asked."""
    if model.startswith("anthropic/"):  # Claude, as OpenRouter and other gateways name it.
        return {"cache_control": {"type": "ephemeral"}}
    if not prompt.dialect.hosted:
        return {}
    beginning = json.dumps([prompt.system, [tool.name for tool in prompt.tools]])
    return {"prompt_cache_key": hashlib.sha256(beginning.encode()).hexdigest()[:32]}


def _body(prompt: Prompt, max_output: int, schema: Mapping[str, Any] | None) -> dict[str, Any]:
    quirks = prompt.dialect.quirks
    system = [{"role": "system", "content": prompt.system}] if prompt.system else []
    # OpenAI's reasoning models refuse the older name, and most other servers know only that one.
    newer = prompt.dialect.hosted or "max_completion_tokens" in quirks
    return {
        "messages": [*system, *(_message(turn, quirks) for turn in prompt.turns)],
        "tools": [_tool(tool) for tool in prompt.tools] or None,
        "stream_options": {"include_usage": True},
        "max_completion_tokens" if newer else "max_tokens": max_output,
        "response_format": schema and {"type": "json_schema", "json_schema": schema},
    }


def _tool(tool: NamedSchema) -> dict[str, Any]:
    function = {"name": tool.name, "description": tool.description, "parameters": tool.schema}
    return {"type": "function", "function": function}


def _message(turn: Turn, quirks: Set[Quirk]) -> dict[str, Any]:
    if turn.role == "tool":
        return {"role": "tool", "tool_call_id": turn.call_id, "content": result_text(turn)}
    if turn.role == "user":
        return {"role": "user", "content": content_parts(turn, "text", _file) if turn.files else turn.text}
    [own] = turn.own_parts() or [{}]
    message = {"role": "assistant", "content": turn.text, **own}
    if turn.calls:
        written = own.get("tool_calls") or [{} for _ in turn.calls]
        message["tool_calls"] = [_tool_call(*pair) for pair in zip(turn.calls, written, strict=True)]
    return sendable(message, quirks, stale=bool(turn.origin and turn.origin.stale))


def _file(file: Attachment) -> dict[str, Any]:
    if file.is_image:
        return {"type": "image_url", "image_url": {"url": file.data_url}}
    return {"type": "file", "file": {"filename": file.file_name, "file_data": file.data_url}}


def _tool_call(call: ToolCall, own: dict[str, Any]) -> dict[str, Any]:
    function = {"name": call.name, "arguments": arguments_text(call, own.pop("arguments", None))}
    return {"id": call.id, "type": "function", "function": function, **own}


class _ChunkReader:
    """Puts a reply together from chunks, any part of which a server may have left out."""

    def __init__(self, buffer: ReplyBuffer, max_output: int) -> None:
        self._buffer = buffer
        self._max_output = max_output
        self._by_index: dict[int, ToolCallBuffer] = {}
        self._fields = ReasoningFields()
        self._declined = False

    def message(self) -> dict[str, Any]:
        """The reply as it came, but for the ids and names of its calls."""
        calls = [{**call.extra, "arguments": "".join(call.arguments)} for call in self._buffer.calls]
        return self._fields.whole() | ({"tool_calls": calls} if calls else {})

    def take(self, chunk: StreamEvent) -> None:
        buffer = self._buffer
        self._take_usage(chunk.get("usage") or {})
        for choice in chunk.get("choices") or ():
            if choice.get("index"):
                continue
            self._take_delta(choice.get("delta") or choice.get("message") or {})
            if reason := choice.get("finish_reason"):
                self._stop(reason)
        if chunk.get("type") == DONE and buffer.stop is None and buffer.output_tokens:
            # Some servers give no finish reason. One that had broken off would not have counted.
            self._stop("length" if buffer.output_tokens >= self._max_output else "stop")

    def _stop(self, reason: str) -> None:
        if reason in _BROKEN_OFF:
            raise ProviderError(f"the server broke off the reply ({reason})")
        self._buffer.stop = "refusal" if self._declined else _STOPS.get(reason, "end")

    def _take_usage(self, usage: StreamEvent) -> None:
        buffer = self._buffer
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

    def _take_delta(self, delta: StreamEvent) -> None:
        self._buffer.add_reasoning(self._fields.take(delta))
        self._buffer.thought = self._buffer.thought or bool(delta.get("reasoning_details"))
        self._buffer.add_text(_text_of(delta.get("content") or delta.get("refusal")))
        self._declined = self._declined or bool(delta.get("refusal"))
        for part in delta.get("tool_calls") or ():
            function = part.get("function") or {}
            call_id, name = str(part.get("id") or ""), str(function.get("name") or "")
            call = self._call_for(part.get("index"), call_id, name)
            call.id = call.id or call_id
            call.name = call.name or name
            call.extra.update((key, part[key]) for key in _CALL_EXTRAS if part.get(key))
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
