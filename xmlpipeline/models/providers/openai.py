"""Chat completions, as OpenAI serves them and as compatible servers approximate them."""

import json
from typing import Any

import httpx2
import openai

from xmlpipeline.models.chat import NamedSchema, Prompt, Stop, Turn
from xmlpipeline.models.providers.base import NO_KEY, CallDraft, Draft, Failure
from xmlpipeline.models.providers.stream import (
    Event,
    count,
    read_response,
    refused,
    unreachable,
    with_options,
)
from xmlpipeline.settings.models import ModelSpec

_STOPS: dict[str, Stop] = {"length": "length", "model_length": "length", "content_filter": "refusal"}
_BROKEN_OFF = ("error", "abort", "insufficient_system_resource")


class OpenAIProvider:
    def __init__(self, spec: ModelSpec, http: httpx2.AsyncClient) -> None:
        self._spec = spec
        client = openai.AsyncOpenAI(
            api_key=spec.api_key or NO_KEY,
            base_url=spec.base_url,
            http_client=http,
            max_retries=0,
            timeout=None,
        )
        if spec.base_url:  # What the environment holds for the hosted service is not for other servers.
            client.organization = client.project = None
            client._custom_headers = {}
        self._completions = client.chat.completions.with_streaming_response
        # OpenAI's reasoning models refuse the older name, and most other servers know only that one.
        own = client.base_url.host.endswith((".openai.com", ".azure.com"))
        self._limit_key = "max_completion_tokens" if own else "max_tokens"

    async def attempt(self, prompt: Prompt, max_output: int, draft: Draft) -> None:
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
        try:
            await read_response(request, self._spec.timeout, draft, _Chunks(draft).take)
        except openai.APIStatusError as error:
            raise refused(error.response, error.body) from None
        except openai.APIError as error:
            raise unreachable(error) from None


def _tool(tool: NamedSchema) -> dict[str, Any]:
    function = {"name": tool.name, "description": tool.description, "parameters": tool.schema}
    return {"type": "function", "function": function}


def _message(turn: Turn) -> dict[str, Any]:
    if turn.role == "tool":
        content = f"Error: {turn.text}" if turn.failed else turn.text
        return {"role": "tool", "tool_call_id": turn.call_id, "content": content}
    message: dict[str, Any] = {"role": turn.role, "content": turn.text}
    if turn.calls:
        message["tool_calls"] = [
            {
                "id": call.id,
                "type": "function",
                "function": {
                    "name": call.name,
                    "arguments": json.dumps(call.as_object(), ensure_ascii=False),
                },
            }
            for call in turn.calls
        ]
    return message


class _Chunks:
    """Puts a reply together from chunks, any part of which a server may have left out."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._by_index: dict[int, CallDraft] = {}
        self._declined = False

    def take(self, chunk: Event) -> None:
        draft = self._draft
        usage = chunk.get("usage") or {}
        draft.input_tokens = count(usage, "prompt_tokens") or draft.input_tokens
        # Some servers count reasoning in the total only.
        beyond_prompt = count(usage, "total_tokens") - draft.input_tokens if draft.input_tokens else 0
        draft.output_tokens = max(count(usage, "completion_tokens"), beyond_prompt, draft.output_tokens)
        for choice in chunk.get("choices") or ():
            if choice.get("index"):
                continue
            self._take_delta(choice.get("delta") or choice.get("message") or {})
            reason = choice.get("finish_reason")
            if reason in _BROKEN_OFF:
                raise Failure(f"the server broke off the reply ({reason})")
            if reason:
                draft.stop = "refusal" if self._declined else _STOPS.get(reason, "end")

    def _take_delta(self, delta: Event) -> None:
        self._draft.add_reasoning(_text_of(delta.get("reasoning_content") or delta.get("reasoning")))
        self._draft.add_text(_text_of(delta.get("content") or delta.get("refusal")))
        self._declined = self._declined or bool(delta.get("refusal"))
        for part in delta.get("tool_calls") or ():
            function = part.get("function") or {}
            call_id, name = str(part.get("id") or ""), str(function.get("name") or "")
            call = self._call_for(part.get("index"), call_id, name)
            call.id = call.id or call_id
            call.name = call.name or name
            arguments = function.get("arguments") or ""
            call.arguments.append(arguments if isinstance(arguments, str) else json.dumps(arguments))

    def _call_for(self, index: int | None, call_id: str, name: str) -> CallDraft:
        """The call that a fragment continues, or a new one. Servers omit, repeat and reuse both keys."""
        calls = self._draft.calls
        if index is not None:
            call = self._by_index.get(index)
        else:
            same_id = [call for call in calls if call_id and call.id == call_id]
            call = (same_id or calls)[-1] if calls else None
        if call is None or _begins_another(call, call_id, name):
            call = CallDraft()
            calls.append(call)
        if index is not None:
            self._by_index[index] = call
        return call


def _begins_another(call: CallDraft, call_id: str, name: str) -> bool:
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


def _text_of(content: str | list[Event] | None) -> str:
    if content is None or isinstance(content, str):
        return content or ""
    return "".join(part.get("text") or "" for part in content)
