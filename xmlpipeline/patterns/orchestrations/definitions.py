"""What clients define: orchestrations, their entities and their hooks."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import attrs

from xmlpipeline.models.stored import deserialize
from xmlpipeline.patterns.checks import between
from xmlpipeline.patterns.kernel import new_id, now

Strategy = Literal["supervisor", "sequential", "parallel"]
HookEvent = Literal["before_run", "before_delegation", "after_delegation", "after_run", "on_error"]
HookType = Literal["webhook", "agent"]

MAX_ITERATIONS = 200
MAX_TIMEOUT = 30 * 86400


@attrs.frozen(kw_only=True)
class Orchestration:
    kind: ClassVar[str] = "orchestration"

    id: str = attrs.field(factory=new_id)
    name: str
    description: str | None
    strategy: Strategy
    orchestrator_config: dict[str, Any]
    created_at: int = attrs.field(factory=now)
    updated_at: int = attrs.field(default=attrs.Factory(lambda self: self.created_at, takes_self=True))


@attrs.frozen(kw_only=True)
class Entity:
    """An agent's place in an orchestration."""

    kind: ClassVar[str] = "orchestration.entity"

    id: str = attrs.field(factory=new_id)
    orchestration_id: str
    entity_type: str
    entity_ref_id: str
    agent: str | None
    """The name that `entity_ref_id` stands for. None for every type but `agent`, which a run skips."""
    role_description: str | None
    config: dict[str, Any]
    position: int
    created_at: int = attrs.field(factory=now)


@attrs.frozen(kw_only=True)
class Hook:
    kind: ClassVar[str] = "orchestration.hook"

    id: str = attrs.field(factory=new_id)
    orchestration_id: str
    event: HookEvent
    type: HookType
    config: dict[str, Any] = attrs.field(repr=False)
    """With its secrets."""
    matcher: dict[str, Any] | None
    enabled: bool
    position: int
    created_at: int = attrs.field(factory=now)

    def fires_on(self, fields: dict[str, Any]) -> bool:
        matches = (key in fields and _same(fields[key], value) for key, value in (self.matcher or {}).items())
        return fields["event"] == self.event and all(matches)


def _same(left: object, right: object) -> bool:
    return left == right and isinstance(left, bool) == isinstance(right, bool)


@attrs.frozen(kw_only=True)
class CoordinatorConfig:
    """The keys of `orchestrator_config` that have a meaning."""

    model: str | None = None
    instructions: str = ""
    max_iterations: int = attrs.field(default=25, validator=between(1, MAX_ITERATIONS))

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "CoordinatorConfig":
        """With `CoordinatorAliases` folded in. Older configs hold those unchecked, so they may not fit."""
        config = deserialize(cls, stored)
        more, steps = stored.get("additional_instructions"), stored.get("max_steps")
        if isinstance(more, str):
            config = attrs.evolve(config, instructions="\n\n".join(filter(None, [config.instructions, more])))
        if type(steps) is int and steps > 0 and "max_iterations" not in stored:
            config = attrs.evolve(config, max_iterations=min(steps, MAX_ITERATIONS))
        return config


@attrs.frozen(kw_only=True)
class CoordinatorAliases:
    """Powabase's names for `instructions` and `max_iterations`."""

    additional_instructions: str | None = None
    max_steps: int | None = attrs.field(default=None, validator=between(1, MAX_ITERATIONS))


@attrs.frozen(kw_only=True)
class EntityConfig:
    """The keys of an entity's `config` that have a meaning."""

    timeout: float | None = attrs.field(default=None, validator=between(0.001, MAX_TIMEOUT))


@attrs.frozen(kw_only=True)
class AgentHookConfig:
    name: str
    timeout: float = attrs.field(default=300, validator=between(0.001, MAX_TIMEOUT))
    required: bool = False
