"""OpenAI's Responses API. Nothing is stored at the provider: each request holds the whole conversation."""

from collections.abc import Mapping
from typing import Any

from xmlpipeline.models.attachments import Attachment
from xmlpipeline.models.chat import Prompt, Stop, Turn
from xmlpipeline.models.providers.base import (
    ProviderError,
    ReplyBuffer,
    ToolCallBuffer,
    arguments_text,
    content_parts,
    result_text,
)
from xmlpipeline.models.providers.stream import StreamEvent, error_in_stream, tokens_in

_INCOMPLETE: dict[str, Stop] = {"content_filter": "refusal"}


def request_body(prompt: Prompt, max_output: int, schema: Mapping[str, Any] | None) -> dict[str, Any]:
    tools = [
        # Left out, `strict` would be true here, which makes every field required.
        {"type": "function", "name": t.name, "description": t.description, "parameters": t.schema}
        | {"strict": False}
        for t in prompt.tools
    ]
    return {
        "instructions": prompt.system or None,
        "input": [item for turn in prompt.turns for item in _items(turn)],
        "tools": tools or None,
        "max_output_tokens": max_output,
        "store": False,
        "include": ["reasoning.encrypted_content"],
        "text": schema and {"format": {"type": "json_schema", **schema}},
    }


def translated(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options that may have been written for chat completions, under the names that they have here."""
    moved = {key: value for key, value in options.items() if key != "stream_options"}
    if isinstance(form := moved.get("response_format"), Mapping):
        moved["response_format"] = {"type": form.get("type"), **form.get("json_schema", {})}
    for old, holder, new in (
        ("reasoning_effort", "reasoning", "effort"),
        ("verbosity", "text", "verbosity"),
        ("response_format", "text", "format"),
    ):
        if (value := moved.pop(old, None)) is not None:
            moved[holder] = {new: value, **(moved.get(holder) or {})}
    return moved


def _items(turn: Turn) -> list[dict[str, Any]]:
    if turn.role == "tool":
        return [{"type": "function_call_output", "call_id": turn.call_id, "output": _content(turn)}]
    if turn.role == "user":
        return [{"role": "user", "content": _content(turn)}]
    items = turn.own_parts()
    if not items:
        items = [{"role": "assistant", "content": turn.text}] if turn.text or not turn.calls else []
        items += [{"type": "function_call"} for _ in turn.calls]
    for item, call in zip((i for i in items if i.get("type") == "function_call"), turn.calls, strict=True):
        item.update(call_id=call.id, name=call.name, arguments=arguments_text(call, item.get("arguments")))
    thoughts = [item for item in items if item.get("type") == "reasoning"]
    readable = all(item.get("encrypted_content") or item.get("content") for item in thoughts)
    if thoughts and (not readable or (turn.origin and turn.origin.stale)):
        # An item that keeps its id is refused without the reasoning that came before it.
        rest = (item for item in items if item.get("type") != "reasoning")
        return [{key: value for key, value in item.items() if key != "id"} for item in rest]
    return items


def _content(turn: Turn) -> Any:
    """What a user or a tool has said."""
    return content_parts(turn, "input_text", _file) if turn.files else result_text(turn)


def _file(file: Attachment) -> dict[str, Any]:
    if file.is_image:
        return {"type": "input_image", "image_url": file.data_url, "detail": "auto"}
    return {"type": "input_file", "filename": file.file_name, "file_data": file.data_url}


class ResponseReader:
    """Puts a reply together from events. Text is passed on as it comes; an item counts once it is done."""

    def __init__(self, buffer: ReplyBuffer) -> None:
        self._buffer = buffer
        self._streamed: set[str] = set()
        """The kinds of item whose text has come in pieces, and so is not to be taken again."""
        self._declined = False

    def take(self, event: StreamEvent) -> None:
        match event.get("type"):
            case "response.output_text.delta" | "response.refusal.delta":
                self._streamed.add("message")
                self._buffer.add_text(event["delta"])
            case "response.reasoning_summary_text.delta" | "response.reasoning_text.delta":
                self._streamed.add("reasoning")
                self._buffer.add_reasoning(event["delta"])
            case "response.output_item.done":
                self._take_item(event["item"])
            case "response.completed" | "response.incomplete" | "response.failed":
                self._finish({"status": event["type"].removeprefix("response."), **event["response"]})
            case "error":
                raise error_in_stream(event)
            case None if "output" in event:
                self._finish(event)

    def _take_item(self, item: StreamEvent) -> None:
        buffer, kind = self._buffer, item.get("type")
        buffer.parts.append({key: value for key, value in item.items() if value is not None})
        parts = [*(item.get("summary") or ()), *(item.get("content") or ())]
        text = (
            "" if kind in self._streamed else "".join(p.get("text") or p.get("refusal") or "" for p in parts)
        )
        if kind == "function_call":
            arguments = [str(item.get("arguments") or "")]
            buffer.calls.append(ToolCallBuffer(str(item.get("call_id") or ""), str(item["name"]), arguments))
        elif kind == "message":
            self._declined = self._declined or any(part.get("type") == "refusal" for part in parts)
            buffer.add_text(text)
        elif kind == "reasoning":
            buffer.thought = True
            buffer.add_reasoning(text)

    def _finish(self, response: StreamEvent) -> None:
        self._take_usage(response.get("usage") or {})
        if response.get("error"):
            raise error_in_stream(response)
        if not self._buffer.parts:
            for item in response.get("output") or ():
                self._take_item(item)
        status = response.get("status")
        if status == "incomplete":
            reason = (response.get("incomplete_details") or {}).get("reason", "")
            self._buffer.stop = _INCOMPLETE.get(reason, "length")
        elif status == "completed":
            self._buffer.stop = "refusal" if self._declined else "end"
        else:
            raise ProviderError(f"the server broke off the reply ({status})")

    def _take_usage(self, usage: StreamEvent) -> None:
        buffer = self._buffer
        read, wrote = (usage.get(f"{side}_tokens_details") or {} for side in ("input", "output"))
        buffer.input_tokens = tokens_in(usage, "input_tokens")
        buffer.output_tokens = tokens_in(usage, "output_tokens")
        buffer.cached_input_tokens = tokens_in(read, "cached_tokens")
        buffer.cache_write_tokens = tokens_in(read, "cache_write_tokens")
        buffer.reasoning_tokens = tokens_in(wrote, "reasoning_tokens")
