"""Estimates tokens, and fits a conversation into a model's context window."""

import json
from bisect import bisect_right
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
    return TURN_OVERHEAD + text_tokens(turn.text) + calls + sum(file.tokens for file in turn.files)


def _size(turns: Sequence[Turn]) -> int:
    """With the reasoning that goes back to the model."""
    return sum(turn_tokens(turn) + (turn.origin.tokens if turn.origin else 0) for turn in turns)


def prompt_tokens(prompt: Prompt) -> int:
    tools = sum(text_tokens(tool.name + tool.description + json.dumps(tool.schema)) for tool in prompt.tools)
    return text_tokens(prompt.system) + tools + _size(prompt.turns)


def shorten(text: str, limit: int) -> str:
    """At most `limit` characters of `text`, and a note of how many are missing."""
    if len(text) <= limit:
        return text
    return f"{text[:limit]}\n[{len(text) - limit} more characters were left out]"


@attrs.frozen
class Window:
    """The part of a conversation that a model is shown: all from the index `start` on.

    Where that begins in the middle of a task, the task is at `first`, and is shown too, with its directives.
    """

    first: int = 0
    start: int = 0

    def suits(self, turns: Sequence[Turn]) -> bool:
        return turns[self.first].role == "user" and turns[self.start].role != "tool"

    def of(self, prompt: Prompt) -> Prompt:
        skipped = enumerate(prompt.turns[self.first : self.start])
        head = [turn for index, turn in skipped if index == 0 or turn.directive]
        task = len(head) + prompt.task - self.start if prompt.task >= self.start else 0
        return attrs.evolve(prompt, turns=(*head, *prompt.turns[self.start :]), task=task)


def cut(prompt: Prompt, room: int) -> tuple[Window, Prompt]:
    """Drop the oldest turns until half of `room` is free, so that the next cut is a long way off.

    The task, its directives and the newest exchange always stay, and a call goes only together with its
    results. If those exceed `room`, the results are cut short; if that does not help, `ModelError` is raised.
    """
    turns, task = prompt.turns, prompt.task
    replies = [index for index in range(task, len(turns)) if turns[index].role == "assistant"]
    window = Window(task, replies[-1] if replies else task)
    newest = list(turns[window.start :]) if replies else []
    head = window.of(prompt).turns[: -len(newest) or None]
    left = room - prompt_tokens(attrs.evolve(prompt, turns=head))
    kept = _truncated(newest, left) if newest else []
    left -= sum(map(turn_tokens, kept))
    if left < 0:
        raise ModelError(
            f"the prompt needs about {room - left} tokens, and the model's context_window leaves {room}"
        )
    if kept != newest:
        return window, attrs.evolve(prompt, turns=(*head, *kept), task=0)
    window = _widened(window, prompt, left, spare=room // 2)
    return window, window.of(prompt)


def _widened(window: Window, prompt: Prompt, left: int, spare: int) -> Window:
    """The window with the earlier turns that fit in `left` tokens and leave `spare`.

    The message before the task, which it may well be about, may use the spare tokens too.
    """
    turns, task = prompt.turns, prompt.task
    asks = [i for i in range(task + 1) if turns[i].role == "user" and not turns[i].directive]
    for index in reversed(range(window.start)):
        turn, ask = turns[index], asks[bisect_right(asks, index) - 1]
        left -= 0 if index == task or (index > task and turn.directive) else _size([turn])
        if left < 0:
            break
        if index == ask and (left >= spare or index in asks[-2:]):
            window = Window(index, index)
        elif turn.role == "assistant" and left - (_size([turns[ask]]) if ask < task else 0) >= spare:
            window = Window(ask, index)
    return window


def _truncated(exchange: list[Turn], room: int) -> list[Turn]:
    """The exchange with its longest texts halved until it fits, or until halving gains nothing."""
    limit = max(len(turn.text) for turn in exchange)
    turns = exchange
    while sum(map(turn_tokens, turns)) > room and limit > 100:
        limit //= 2
        turns = [_shortened(turn, limit) for turn in exchange]
    return turns


def _shortened(turn: Turn, limit: int) -> Turn:
    if len(turn.text) <= limit or turn.directive:
        return turn
    return attrs.evolve(turn, text=shorten(turn.text, limit), origin=None)
