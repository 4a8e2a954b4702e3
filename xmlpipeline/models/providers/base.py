"""What every provider offers: one attempt, which fills a buffer or raises a failure."""

import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, Literal

import attrs

from xmlpipeline.models.attachments import Attachment
from xmlpipeline.models.chat import Completion, Origin, Prompt, Stop, TokenUsage, ToolCall, Turn
from xmlpipeline.models.context_window import text_tokens, turn_tokens
from xmlpipeline.settings.models import ModelSpec

Channel = Literal["token", "reasoning"]

THINK_OPEN = "<think>"
THINK_CLOSE = "</think>"


class ProviderError(Exception):
    """The failure of one attempt. `transient` says whether the same request may yet succeed."""

    def __init__(
        self,
        reason: str,
        *,
        transient: bool = True,
        retry_after: float | None = None,
        overflow: bool = False,
        status: int = 0,
        said: str = "",
    ) -> None:
        super().__init__(reason)
        self.transient = transient
        self.retry_after = retry_after
        self.overflow = overflow
        """The provider found the prompt too long."""
        self.status = status
        self.said = said
        """The server's own words, in which a remedy may be named."""


@attrs.define
class ToolCallBuffer:
    id: str = ""
    name: str = ""
    arguments: list[str] = attrs.field(factory=list)
    extra: dict[str, Any] = attrs.field(factory=dict)
    """Fields of the server's own, which it wants back."""


class ReplyBuffer:
    """A reply as far as it has come. It is an answer only once `stop` is set."""

    def __init__(self, on_delta: Callable[[Channel, str], None]) -> None:
        self._on_delta = on_delta
        self._pieces: dict[Channel, list[str]] = {"token": [], "reasoning": []}
        self._held = ""
        self._place: Literal["start", "thought", "after thought", "text"] = "start"
        self.calls: list[ToolCallBuffer] = []
        self.parts: list[dict[str, Any]] = []
        """The reply in its provider's own words."""
        self.thought = False
        """Whether the model has reasoned, though it may not have shown how."""
        self.stop: Stop | None = None
        self.input_tokens = 0
        self.output_tokens = 0
        self.cached_input_tokens = 0
        self.cache_write_tokens = 0
        self.cache_write_1h_tokens = 0
        self.reasoning_tokens = 0
        self.accepted = False
        """Whether the provider took the request, and so may charge for it."""

    @property
    def text(self) -> str:
        return _valid("".join(self._pieces["token"]) + (self._held if self._place == "start" else ""))

    def add_reasoning(self, piece: str) -> None:
        self._add("reasoning", piece)

    def add_text(self, piece: str) -> None:
        """Take text. A `<think>` block at its start is reasoning, wherever the chunks divide it."""
        self._held += piece
        if self._place == "start":
            self._look_for_thought()
        if self._place == "thought":
            self._follow_thought()
        if self._place == "after thought":
            self._held = self._held.lstrip()
            if self._held:
                self._place = "text"
        if self._place == "text":
            self._add("token", self._held)
            self._held = ""

    def _look_for_thought(self) -> None:
        start = self._held.lstrip()
        if start.startswith(THINK_OPEN):
            self._place, self._held = "thought", start.removeprefix(THINK_OPEN)
        elif not THINK_OPEN.startswith(start):
            self._place = "text"

    def _follow_thought(self) -> None:
        thought, closed, self._held = self._held.partition(THINK_CLOSE)
        if closed:
            self._place = "after thought"
        elif (tag := thought.rfind("<")) >= 0 and THINK_CLOSE.startswith(thought[tag:]):
            thought, self._held = thought[:tag], thought[tag:]
        self._add("reasoning", thought)

    def _add(self, channel: Channel, piece: str) -> None:
        if piece:
            self.thought = self.thought or channel == "reasoning"
            self._pieces[channel].append(piece)
            self._on_delta(channel, _valid(piece))

    def usage(self, prompt_estimate: int) -> TokenUsage:
        """What was reported, with an estimate for whatever was not. Never zero once the request is taken."""
        if not self.accepted:
            return TokenUsage()
        written = turn_tokens(self._turn()) + text_tokens("".join(self._pieces["reasoning"]))
        # A count that came before the end of the reply covers only its beginning.
        output = self.output_tokens if self.stop else 0
        wrote = output or max(written, self.output_tokens)
        cached = min(self.cached_input_tokens, self.input_tokens)
        stored = min(self.cache_write_tokens, self.input_tokens - cached)
        return TokenUsage(
            input_tokens=self.input_tokens or prompt_estimate,
            output_tokens=wrote,
            estimated=not (self.input_tokens and output),
            cached_input_tokens=cached,
            cache_write_tokens=stored,
            cache_write_1h_tokens=min(self.cache_write_1h_tokens, stored),
            reasoning_tokens=min(self.reasoning_tokens, wrote),
        )

    def completion(self, origin: Origin | None = None) -> Completion:
        """The reply, with its own words added to `origin`. Raises `ProviderError` if it is not whole."""
        if self.stop is None and (self.calls or any(self._pieces.values())):
            raise ProviderError("the stream ended with no finish reason")
        if self.stop is None:
            raise ProviderError(
                "the stream ended empty, as some do when `context_window` is more than the server's"
            )
        reasoning = _valid("".join(self._pieces["reasoning"]))
        turn = self._turn()
        if origin:
            # The estimate of what was written errs on the high side, so this errs on the low.
            hidden = self.reasoning_tokens or text_tokens(reasoning) or self.output_tokens - turn_tokens(turn)
            origin = attrs.evolve(
                origin,
                parts=_valid(json.dumps(self.parts, ensure_ascii=False)) if self.parts else "",
                call_ids=tuple(call.id for call in turn.calls),
                tokens=max(hidden, 0) if self.thought and self.parts else 0,
            )
        return Completion(turn=attrs.evolve(turn, origin=origin), stop=self.stop, reasoning=reasoning)

    def filled_by_thought(self, limit: int) -> bool:
        """Whether the reply was cut off because reasoning, shown or not, took up its output limit."""
        if self.stop != "length":
            return False
        unseen = self.output_tokens - turn_tokens(self._turn())
        return self.thought or not (self.text or self.calls) or max(unseen, self.reasoning_tokens) > limit / 2

    def _turn(self) -> Turn:
        calls = tuple(
            ToolCall(_valid(call.id), _valid(call.name), _valid("".join(call.arguments)).strip() or "{}")
            for call in self.calls
        )
        return Turn("assistant", self.text, calls)


on_request: ContextVar[Callable[[bytes], None] | None] = ContextVar("on_request", default=None)
"""Is given the body of each request that this task makes."""


async def note_request(request: Any) -> None:
    """A hook of the HTTP client, so it sees the body as it is sent. A redirected request has none to see."""
    if (note := on_request.get()) is not None:
        with suppress(RuntimeError):
            note(request.content)


def _valid(text: str) -> str:
    """Valid Unicode: surrogate pairs that two chunks divided are joined, and lone halves replaced."""
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")


def result_text(turn: Turn) -> str:
    """A turn's text, for a protocol that has no flag for a tool's failure."""
    return f"Error: {turn.text}" if turn.failed else turn.text


def content_parts(
    turn: Turn, text_type: str, part: Callable[[Attachment], dict[str, Any]]
) -> list[dict[str, Any]]:
    """A turn's files, each after its label, and then its text: the order that models read best."""
    files = [
        each for file in turn.files for each in ({"type": text_type, "text": f"{file.label}:"}, part(file))
    ]
    return [*files, {"type": text_type, "text": result_text(turn)}] if turn.text.strip() else files


def arguments_text(call: ToolCall, written: object) -> str:
    """A call's arguments as the model wrote them, if that is a JSON object, and otherwise as one."""
    if isinstance(written, str) and "unreadable_arguments" not in ToolCall("", "", written).as_object():
        return written
    return json.dumps(call.as_object(), ensure_ascii=False)


def request_headers(spec: ModelSpec, omit: object) -> dict[str, Any]:
    """The alias's `headers`. If it has no key they are its credentials, and no stand-in key is sent."""
    key_headers = {"authorization": "Authorization", "x-api-key": "X-Api-Key"}  # As the clients spell them.
    headers = dict.fromkeys(key_headers.values(), omit) if spec.headers and not spec.api_key else {}
    for name, value in spec.headers.items():
        headers[key_headers.get(name.lower(), name)] = value.strip()
    return headers


def client_settings(spec: ModelSpec, http: object) -> dict[str, Any]:
    """The arguments of either official client. It neither retries nor times out, since we do both."""
    key = spec.api_key or "none"  # With no key, a client would send the hosted service's to any URL.
    return {"api_key": key, "base_url": spec.base_url, "http_client": http, "max_retries": 0, "timeout": None}


Provider = Callable[[Prompt, int, ReplyBuffer], Awaitable[None]]
"""Sends a prompt once, with a limit on output tokens, and fills the buffer or raises `ProviderError`."""
