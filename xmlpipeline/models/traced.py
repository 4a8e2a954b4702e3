"""What a trace shows of one request to a model, in the words of OpenTelemetry's GenAI conventions 1.41.0."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from typing import Any
from urllib.parse import urlsplit

import trio

from xmlpipeline.journal import Message
from xmlpipeline.models.aliases import Alias
from xmlpipeline.models.chat import Prompt, TokenUsage, Turn
from xmlpipeline.models.providers.base import ProviderError, ReplyBuffer
from xmlpipeline.money import to_dollars
from xmlpipeline.pump.tracing import TraceQueue

_FINISH_REASONS = {"end": "stop", "length": "length", "refusal": "content_filter"}


@contextmanager
def traced_request(
    traces: TraceQueue, step: Message, alias: Alias, sent: Prompt, buffer: ReplyBuffer
) -> Iterator[list[TokenUsage]]:
    """Note the request that the block makes. The block adds its usage, with the cost, to the list."""
    start, usage = traces.now(), list[TokenUsage]()
    attributes: dict[str, Any] = {}
    error = None
    try:
        yield usage
    except trio.Cancelled:
        attributes["error.type"], error = "cancelled", "the step was stopped"
        raise
    except Exception as failure:
        status = failure.status if isinstance(failure, ProviderError) else 0
        attributes["error.type"], error = str(status or type(failure).__name__), str(failure)
        raise
    finally:
        reason = "tool_call" if buffer.calls else _FINISH_REASONS.get(buffer.stop or "", "error")
        attributes |= _of_request(alias) | _of_usage(sum(usage, TokenUsage()))
        attributes["gen_ai.response.finish_reasons"] = None if error is not None else [reason]
        content, size = _content(sent, buffer, reason) if traces.with_content else ({}, 0)
        traces.model_called(step, start, error, attributes, content, size)


def _of_request(alias: Alias) -> dict[str, Any]:
    spec = alias.spec
    return {
        "gen_ai.operation.name": "chat",
        "gen_ai.provider.name": spec.provider,
        "gen_ai.request.model": spec.model,
        "server.address": urlsplit(spec.url or "").hostname,
        "xmlpipeline.model": alias.name,
    }


def _of_usage(usage: TokenUsage) -> dict[str, Any]:
    if not usage.total:
        return {}
    return {
        "gen_ai.usage.input_tokens": usage.input_tokens,
        "gen_ai.usage.output_tokens": usage.output_tokens,
        "gen_ai.usage.cache_read.input_tokens": usage.cached_input_tokens or None,
        "gen_ai.usage.cache_creation.input_tokens": usage.cache_write_tokens or None,
        "gen_ai.usage.reasoning.output_tokens": usage.reasoning_tokens or None,
        "xmlpipeline.usage.estimated": usage.estimated or None,
        "xmlpipeline.cost": to_dollars(usage.nanodollars),
    }


def _content(sent: Prompt, buffer: ReplyBuffer, reason: str) -> tuple[dict[str, Any], int]:
    """The turns since the model last spoke, and its reply; with their length.

    A call's arguments, and a reply that may be a payload, are left out. Which of their fields are secret is
    not known until they have been checked.
    """
    new = [*takewhile(lambda turn: turn.role != "assistant", reversed(sent.turns))][::-1]
    is_prose = sent.prose and buffer.text and not (sent.tools and "<" in buffer.text)  # Or a call in XML.
    parts = [{"type": "text", "content": buffer.text}] if is_prose else []
    parts += [{"type": "tool_call", "id": call.id, "name": call.name} for call in buffer.calls]
    content = {
        "gen_ai.system_instructions": [{"type": "text", "content": sent.system}],
        "gen_ai.input.messages": [{"role": turn.role, "parts": [_part(turn)]} for turn in new],
        "gen_ai.output.messages": [{"role": "assistant", "parts": parts, "finish_reason": reason}],
    }
    return content, len(sent.system) + len(buffer.text) + sum(len(turn.text) for turn in new)


def _part(turn: Turn) -> dict[str, str]:
    if turn.role == "tool":
        return {"type": "tool_call_response", "id": turn.call_id, "response": turn.text}
    return {"type": "text", "content": turn.text}
