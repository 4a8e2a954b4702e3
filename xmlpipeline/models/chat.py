"""A conversation with a model, in no provider's words."""

import json
from collections.abc import Mapping
from typing import Any, Literal

import attr
import attrs

from xmlpipeline.errors import Refusal
from xmlpipeline.models.attachments import Attachment
from xmlpipeline.models.dialect import Api, Dialect
from xmlpipeline.money import to_dollars
from xmlpipeline.payloads import PayloadType, parse_json

JsonSchema = Mapping[str, Any]

Stop = Literal["end", "length", "refusal", "invalid"]
"""Why a model stopped: it had finished, ran out of room, declined, or could not keep to the schema."""


class ModelError(Refusal):
    """No answer could be had from a model. The message says why, and holds no key."""

    code = "MODEL_FAILED"


@attrs.frozen
class TokenUsage:
    """What a call used. The input includes what was cached, and the output includes the reasoning."""

    input_tokens: int = 0
    output_tokens: int = 0
    estimated: bool = False
    """True if any part was worked out from the length of the text, for want of a reported figure."""
    cached_input_tokens: int = 0
    """Read from the provider's cache."""
    cache_write_tokens: int = 0
    cache_write_1h_tokens: int = 0
    """Those of the cache writes that are kept for an hour, which costs more."""
    reasoning_tokens: int = 0
    nanodollars: int | None = None
    """None if the price is unknown."""

    @property
    def total(self) -> int:
        return self.input_tokens + self.output_tokens

    def __add__(self, other: "TokenUsage") -> "TokenUsage":
        return TokenUsage(
            self.input_tokens + other.input_tokens,
            self.output_tokens + other.output_tokens,
            self.estimated or other.estimated,
            self.cached_input_tokens + other.cached_input_tokens,
            self.cache_write_tokens + other.cache_write_tokens,
            self.cache_write_1h_tokens + other.cache_write_1h_tokens,
            self.reasoning_tokens + other.reasoning_tokens,
            other.nanodollars if self.nanodollars is None else self.nanodollars + (other.nanodollars or 0),
        )

    def shown(self) -> dict[str, Any]:
        """As an event has it."""
        names = "input_tokens", "output_tokens", "estimated", "cached_input_tokens", "reasoning_tokens"
        return {**{name: getattr(self, name) for name in names}, "cost": to_dollars(self.nanodollars)}


@attrs.frozen
class ToolCall:
    id: str
    name: str
    arguments: str
    """As the model wrote them: meant to be a JSON object, but not yet checked."""

    def as_object(self) -> dict[str, Any]:
        """The arguments for a later prompt. Servers refuse a history in which they are not an object."""
        try:
            parsed = parse_json(self.arguments)
        except Refusal:
            parsed = None
        return parsed if isinstance(parsed, dict) else {"unreadable_arguments": self.arguments}

    def view(self, kind: PayloadType) -> str | None:
        """The arguments with secret fields masked. None if they do not fit: any of them may be secret."""
        try:
            return kind.from_json(parse_json(self.arguments, zeros=True)).view
        except Refusal:
            return None


@attrs.frozen(kw_only=True)
class Origin:
    """How a model's turn came about: who wrote it, in which words, and in answer to which request."""

    alias: str
    api: Api = "chat"
    server: str = ""
    """A digest of the alias's address and model, which a reload may change."""

    # The turn as it came
    parts: str = ""
    """Its blocks, items or message, as a JSON list. Empty if it was plain text."""
    call_ids: tuple[str, ...] = ()
    tokens: int = 0
    """How many of its tokens were reasoning that goes back with it."""

    # The request
    prefix: str = ""
    """A digest of all that the model was sent."""
    first: int = 0
    start: int = 0
    """With `first`, the request's `Window`, counted back from this turn."""
    cuts: int = 0
    """How often history had been cut."""
    generation: int = 0
    """How often the server had refused the conversation's reasoning."""

    stale: bool = False
    """In a prompt: what comes before the turn has changed, so reasoning that is bound to it must go."""


@attrs.frozen
class Turn:
    """One entry of a conversation. Each call of an `assistant` turn is followed by its `tool` turn."""

    role: Literal["user", "assistant", "tool"]
    text: str = ""
    calls: tuple[ToolCall, ...] = ()
    call_id: str = ""
    """In a `tool` turn, the call that it answers."""
    failed: bool = False
    """In a `tool` turn, whether `text` is an error."""
    directive: bool = False
    """In a `user` turn, whether it stays for as long as its task does."""
    origin: Origin | None = None
    """In an `assistant` turn that a model wrote. A provider is given it only if the turn is its own."""
    files: tuple[Attachment, ...] = ()
    """In a `user` or a `tool` turn, its images and documents."""

    def own_parts(self) -> list[dict[str, Any]]:
        """A new copy of the turn in its provider's words; empty if it is to be made from the other fields."""
        parts: list[dict[str, Any]] = json.loads((self.origin and self.origin.parts) or "[]")
        return parts

    def to_json(self) -> dict[str, Any]:
        # Unlike `attrs.asdict`, `attr.asdict` makes lists of tuples.
        fields = attr.asdict(self, filter=attrs.filters.exclude(bytes))
        fields["origin"] = {name: value for name, value in (fields["origin"] or {}).items() if value}
        return {name: value for name, value in fields.items() if value}


@attrs.frozen
class NamedSchema:
    """Something that a model may write: the arguments of a tool, or a final answer."""

    name: str
    schema: JsonSchema
    description: str = ""
    element: str = ""
    """The payload's own root element, which is understood in XML as well as `name` is."""


@attrs.frozen(kw_only=True)
class Prompt:
    """All that one model call is sent. Tests that use `ScriptedModel` read its fields."""

    system: str = ""
    turns: tuple[Turn, ...]
    task: int = 0
    """The index of the turn that set the present task, which trimming never drops."""
    tools: tuple[NamedSchema, ...] = ()
    answer: NamedSchema | None = None
    """The form of the final answer; None where it is free text."""
    prose: bool = True
    """Whether plain prose will do as the final answer."""
    repairing: bool = False
    """The model has given its final answer, and is asked to put it right."""
    options: Mapping[str, Any] = attrs.field(factory=dict)
    dialect: Dialect = attrs.field(factory=Dialect)
    enforced: NamedSchema | None = None
    """The schema for the provider's structured output, if that is to be used."""


@attrs.frozen(kw_only=True)
class Completion:
    """One whole reply of a model."""

    turn: Turn
    stop: Stop = "end"
    usage: TokenUsage = TokenUsage()
    """With that of the attempts that broke off before this one."""
    model: str = ""
    """The alias that answered, which may be a fallback."""
    reasoning: str = ""
    repairs: tuple[str, ...] = ()
    """What had to be mended to read the calls in the text."""
    written: str = ""
    """The text as the model wrote it, where that needed repairs."""
    unreadable: str = ""
    """Why the text's calls could not be read; empty if they could."""
    seconds: float = 0.0
    directives: tuple[str, ...] = ()
    """Those that were added to the conversation for this call."""
    meant: str = ""
    """The text of the answer, where that is not the turn's own."""
    limit: str = ""
    """Names the limit at which the reply was cut off."""
    call_id: str = ""
    """As its tokens had it."""

    @property
    def answer(self) -> str:
        return self.meant or self.turn.text

    def to_json(self) -> dict[str, Any]:
        return {**attr.asdict(self), "turn": self.turn.to_json()}
