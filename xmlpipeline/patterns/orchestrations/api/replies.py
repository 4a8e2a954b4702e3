"""Definitions as clients see them."""

from typing import Annotated, Any, TypeVar

import attrs

from xmlpipeline.patterns.copying import copy_as
from xmlpipeline.patterns.kernel import to_iso
from xmlpipeline.patterns.orchestrations import webhooks
from xmlpipeline.patterns.orchestrations.definitions import (
    Entity,
    Hook,
    HookEvent,
    HookType,
    Orchestration,
    Strategy,
)

T = TypeVar("T", bound=attrs.AttrsInstance)


@attrs.frozen
class Deleted:
    deleted: bool = True


@attrs.frozen
class EntityView:
    id: str
    orchestration_id: str
    entity_type: str
    entity_ref_id: str
    agent: Annotated[str | None, "The name that `entity_ref_id` stands for"]
    role_description: str | None
    config: dict[str, Any]
    position: int
    created_at: str


@attrs.frozen
class HookView:
    id: str
    orchestration_id: str
    event: HookEvent
    type: HookType
    config: Annotated[dict[str, Any], "With its secrets masked"]
    matcher: dict[str, Any] | None
    enabled: bool
    position: int
    created_at: str


@attrs.frozen
class OrchestrationView:
    id: str
    name: str
    description: str | None
    strategy: Strategy
    orchestrator_config: dict[str, Any]
    created_at: str
    updated_at: str


@attrs.frozen
class OrchestrationDetail(OrchestrationView):
    entities: list[EntityView]


@attrs.frozen
class SessionView:
    session_id: str
    run_count: int
    first_message: str
    created_at: str
    last_activity_at: str


@attrs.frozen
class OrchestrationList:
    orchestrations: list[OrchestrationView]


@attrs.frozen
class EntityList:
    entities: list[EntityView]


@attrs.frozen
class HookList:
    hooks: list[HookView]


@attrs.frozen
class SessionList:
    sessions: list[SessionView]


def view(cls: type[T], value: object, **given: object) -> T:
    """A definition or a session as the reply `cls`, with its times in ISO 8601."""
    times = [field.name for field in attrs.fields(cls) if field.name.endswith("_at")]
    return copy_as(cls, value, **{name: to_iso(getattr(value, name)) for name in times}, **given)


def hook_view(hook: Hook) -> HookView:
    return view(HookView, hook, config=webhooks.shown(hook.config) if hook.type == "webhook" else hook.config)


def detail(orchestration: Orchestration, entities: list[Entity]) -> OrchestrationDetail:
    return view(OrchestrationDetail, orchestration, entities=[view(EntityView, each) for each in entities])
