"""What the model loop is given, and what it gives back."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import attrs

from xmlpipeline.journal import Effects
from xmlpipeline.models.answers import AnswerFormat
from xmlpipeline.models.attachments import Attachment
from xmlpipeline.models.chat import Completion, ToolCall, Turn
from xmlpipeline.payloads.base import Payload, PayloadType
from xmlpipeline.settings.models import ModelProtocol


class ToolError(Exception):
    """Raised by a tool's `call` to give the model this message as the call's error."""


@attrs.frozen
class Tool:
    """An agent, as it is offered to a model."""

    address: str
    name: str | None = attrs.field(default=None, kw_only=True)
    """Left out: the agent's. Either is adjusted to the providers' rules for names."""
    description: str | None = attrs.field(default=None, kw_only=True)
    payload: PayloadType | None = attrs.field(default=None, kw_only=True)
    """What the model fills in. Left out: the agent's own payload."""
    call: Callable[[Payload], Awaitable[str]] | None = attrs.field(default=None, kw_only=True)
    """Takes the checked arguments and gives the text for the model, in place of a plain ask of `address`.

    It runs again when the step is repeated, so its effects must go through the step's context. An
    `AgentError` or a `ToolError` becomes the call's error; any other exception ends the loop.
    """
    final: bool = attrs.field(default=False, kw_only=True)
    """Whether a valid call of it ends the job, with no answer, once the calls beside it have returned."""


@attrs.frozen
class Overrides:
    """What the loop's caller changes for the next model call."""

    model: str | None = None
    """The alias for the next call. None: the job's own."""
    directives: Sequence[str] = ()
    """All that are in force, oldest first. The new ones are added to the conversation."""


@attrs.frozen
class ToolResult:
    call: ToolCall
    text: str
    failed: bool = False
    invalid: bool = False
    """The call failed its schema or named no tool, and so went nowhere."""
    seconds: float = 0.0
    files: tuple[Attachment, ...] = ()


class Observer:
    """Callbacks for a loop's progress. Override what you need; an exception from any of them ends the loop.

    When the step is repeated, the async methods are called again for the part that is replayed, so a
    lasting effect must go through the step's context. The others tell only of calls that are really made.
    """

    def token(self, text: str) -> None: ...

    def reasoning(self, text: str) -> None: ...

    def retracted(self) -> None:
        """The attempt that gave the latest tokens has failed, and they are void."""

    async def iteration_started(self, index: int, turns: Sequence[Turn]) -> None: ...

    async def iteration_ended(self, index: int, completion: Completion) -> None: ...

    async def tool_started(self, call: ToolCall) -> None: ...

    async def tool_ended(self, result: ToolResult) -> None: ...


@attrs.frozen(kw_only=True)
class Job:
    """A task for the model loop, with its tools, its limits and the format of its answer."""

    model: str
    task: str
    """The user's turn that the model is to answer."""
    files: tuple[Attachment, ...] = ()
    """Those that go with the task."""
    system: str = ""
    history: Sequence[Turn] = ()
    tools: Sequence[Tool] = ()
    answer: AnswerFormat = attrs.field(factory=AnswerFormat)
    for_outside: bool = False
    """Whether its text is the reply to the outside, and its tokens are to say so."""
    key: str = ""
    """Names the loop's calls in the journal. Left out: a digest of the model, system prompt and task."""
    max_iterations: int = 25
    max_repairs: int = 2
    """How many invalid replies in a row are fed back."""
    max_tool_output: int = 20_000
    persistent: bool = False
    """Whether a later attempt of the step goes on, with fresh limits, from where this one gave up."""
    protocol: ModelProtocol | None = None
    options: dict[str, Any] = attrs.field(factory=dict)
    """Laid over the alias's own `options`."""
    overrides: Callable[[], Awaitable[Overrides]] | None = None
    """Consulted before each call that is really made, and not on replay: what it said lives on in the
    journalled reply. So it may read anything, but must leave no memo: ask, sleep or wait in
    `Observer.iteration_started`, which comes just before it."""
    checkpoint: Callable[[int, Sequence[Turn]], Effects] | None = None
    """Takes an iteration that calls tools and the turns since the last such, before the calls and again
    after them. What it returns is committed at once, so that it stands even if the step fails."""
    observer: Observer = attrs.field(factory=Observer)


@attrs.frozen(kw_only=True)
class JobResult:
    answer: Any
    """Text, a `Payload` or a JSON value, as the job's `AnswerFormat` has it; None after a final tool."""
    model: str
    """The alias that gave it."""
    turns: tuple[Turn, ...]
    """From the task to the final reply, to be added to the next job's `history`."""
