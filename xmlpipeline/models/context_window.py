"""Estimates tokens, and fits a conversation into a model's context window."""

import json
from collections.abc import Sequence

import attrs

from xmlpipeline.models.chat import ModelError, Prompt, Turn

BYTES_PER_TOKEN = 3
"""Lower than English prose needs, so that code, JSON and other scripts are seldom underestimated."""

TURN_OVERHEAD = 4


def text_tokens(text: str) -> int:
    return -(-len(text.encode(errors="replace")) // BYTES_PER_TOKEN)


def turn_tokens(turn: Turn) -> int:
    calls = sum(text_tokens(call.name + call.arguments) for call in turn.calls)
    return TURN_OVERHEAD + text_tokens(turn.text) + calls


def prompt_tokens(prompt: Prompt) -> int:
    tools = sum(text_tokens(tool.name + tool.description + json.dumps(tool.schema)) for tool in prompt.tools)
    return text_tokens(prompt.system) + tools + sum(map(turn_tokens, prompt.turns))


def shorten(text: str, limit: int) -> str:
    """At most `limit` characters of `text`, and a note of how many are missing."""
    if len(text) <= limit:
        return text
    return f"{text[:limit]}\n[{len(text) - limit} more characters were left out]"


def _latest(turns: Sequence[Turn], room: int) -> tuple[Turn, ...]:
    """The longest end of a conversation that fits in `room` tokens and begins with a user's turn."""
    start = len(turns)
    for index in reversed(range(len(turns))):
        room -= turn_tokens(turns[index])
        if room < 0:
            break
        if turns[index].role == "user":
            start = index
    return tuple(turns[start:])


def fit(prompt: Prompt, room: int) -> Prompt:
    """Drop the oldest turns until the prompt fits in `room` tokens.

    The task and the newest exchange always stay, and a call goes only together with its results. If
    those are too long, the results are cut short; if that does not help, `ModelError` is raised.
    """
    task = prompt.turns[prompt.task]
    least = prompt_tokens(attrs.evolve(prompt, turns=(task,)))
    left = room - least
    exchanges = _exchanges(prompt.turns[prompt.task + 1 :])
    kept = _truncated(exchanges.pop(), left) if exchanges else []
    left -= sum(map(turn_tokens, kept))
    if left < 0:
        raise ModelError(
            f"the prompt needs about {room - left} tokens, and the model's context_window leaves {room}"
        )
    while exchanges and (size := sum(map(turn_tokens, exchanges[-1]))) <= left:
        kept = exchanges.pop() + kept
        left -= size
    earlier = () if exchanges else _latest(prompt.turns[: prompt.task], left)
    return attrs.evolve(prompt, turns=(*earlier, task, *kept), task=len(earlier))


def _exchanges(turns: Sequence[Turn]) -> list[list[Turn]]:
    """Each of the model's turns, together with what it was told in reply."""
    exchanges: list[list[Turn]] = []
    for turn in turns:
        if turn.role == "assistant" or not exchanges:
            exchanges.append([])
        exchanges[-1].append(turn)
    return exchanges


def _truncated(exchange: list[Turn], room: int) -> list[Turn]:
    """The exchange with its longest texts halved until it fits, or until halving gains nothing."""
    limit = max(len(turn.text) for turn in exchange)
    turns = exchange
    while sum(map(turn_tokens, turns)) > room and limit > 100:
        limit //= 2
        turns = [attrs.evolve(turn, text=shorten(turn.text, limit)) for turn in exchange]
    return turns
