"""The kernel's settings, frozen. Durations are in seconds and sizes in bytes."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Annotated, Any, Literal

import attrs

from xmlpipeline.payloads.base import SERVED_NAME, PayloadType
from xmlpipeline.settings.base_types import Number
from xmlpipeline.settings.field_types import Count, Delay, Size
from xmlpipeline.settings.models import ModelDriven

CONSOLE = "console"
"""The name of the world outside."""

BUILTIN_PREFIX = "system."

ReplayMode = Literal["warn", "strict"]
Loop = Literal["trio", "asyncio"]

DEFAULT_CONCURRENCY = 64
DEFAULT_TIMEOUT = 300.0


@attrs.frozen
class Limits:
    """The `limits:` section."""

    max_messages: Count = 1000
    """A thread's budget of messages, from its latest inject."""
    max_tokens: Count = 1_000_000
    """A thread's budget of model tokens, from its latest inject."""
    max_payload: Size = 4 * 1024 * 1024
    mailbox: Count = 100_000
    """Messages that may wait for one agent."""
    max_cost: Annotated[float | None, Number(minimum=0, maximum=1_000_000)] = None
    """A thread's budget of dollars for model calls, from its latest inject. Every model needs a price."""
    max_user_cost: Annotated[float | None, Number(minimum=0, maximum=1_000_000)] = None
    """An end user's budget of dollars for model calls, in each day of UTC. Every model needs a price."""
    max_scheduled: Count = 1_000_000
    """Delayed messages that may wait on one node."""
    max_start_depth: Count = 8
    """How many times in a row `ctx.start` may lead from one thread to another."""
    max_handoffs: Count = 5
    """How many times agents may hand a conversation on while they answer one message."""


@attrs.frozen
class Retry:
    """How often a failing step is tried, and the first delay between tries."""

    attempts: Count = 1
    backoff: Delay = 1.0


@attrs.frozen(kw_only=True)
class AgentSpec:
    """An agent as the kernel runs it, with its handler imported and its types compiled."""

    name: str
    payload: PayloadType
    handler: Callable[[Any, Any], Any] | None = None
    """None until the organism supplies one, for an agent that a model drives."""
    function: Callable[..., Any] | None = None
    """The plain function that the handler was made from, if it was."""
    reply: PayloadType | None = None
    """None where the agent declares none: it may answer with any class, or with `{text: str}`."""
    description: str = ""
    is_agent: bool = False
    payload_class: str | None = None
    peers: tuple[str, ...] = ()
    """Agent names, or `("*",)` for all that are not built in. `SERVER.*` is all of a server's tools."""
    concurrency: int = DEFAULT_CONCURRENCY
    timeout: float = DEFAULT_TIMEOUT
    retry: Retry = Retry()
    public: bool = False
    """End users may inject to it."""
    approval: bool = False
    approval_function: Callable[[Any], Any] | None = None
    """With `approval`, says of each payload whether it is to be held. Without it, all are."""
    stateless: bool = False
    replay: ReplayMode | None = None
    """None for the organism's."""
    loop: Loop | None = None
    """The event loop of its handler. None for the organism's."""
    record: bool = True
    takes_context: bool = True
    """False for a function that is given only its payload, and so cannot record what it does."""
    driven_by: ModelDriven | None = None
    linked: frozenset[str] = frozenset()
    """The agents that handoffs join to it. It may forward to whichever of them holds a conversation."""
    shown: Mapping[str, Any] = attrs.field(factory=dict)
    """This agent's section of the file, as JSON values with secrets masked."""

    @property
    def builtin(self) -> bool:
        return self.name.startswith(BUILTIN_PREFIX)

    @property
    def handoffs(self) -> tuple[str, ...]:
        return self.driven_by.handoffs if self.driven_by else ()

    @cached_property
    def deterministic(self) -> bool:
        """Whether its steps must repeat their course. Built-in handlers, the model loop too, need not."""
        return not self.builtin and self.driven_by is None

    @property
    def types(self) -> dict[str, PayloadType]:
        """Its `payload`, and its `reply` if it declares one."""
        return {"payload": self.payload} | ({"reply": self.reply} if self.reply else {})

    @property
    def xsd_texts(self) -> list[str]:
        """Every XSD file of its types, imported ones too."""
        return [text for kind in self.types.values() for text in kind.xsd_files(SERVED_NAME).values()]

    def may_address(self, name: str) -> bool:
        return name in self.peers or name in self.linked or self.has_peer(name)

    def has_peer(self, name: str) -> bool:
        if name in self.peers or self.builtin or f"{name.partition('.')[0]}.*" in self.peers:
            return True
        return "*" in self.peers and not name.startswith(BUILTIN_PREFIX)
