"""Definitions as clients see them."""

from typing import Annotated, Any

import attrs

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
from xmlpipeline.patterns.orchestrations.records import Session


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

    @classmethod
    def of(cls, entity: Entity) -> "EntityView":
        return cls(**_fields(entity))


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

    @classmethod
    def of(cls, hook: Hook) -> "HookView":
        config = webhooks.shown(hook.config) if hook.type == "webhook" else hook.config
        return cls(**_fields(attrs.evolve(hook, config=config)))


@attrs.frozen
class OrchestrationView:
    id: str
    name: str
    description: str | None
    strategy: Strategy
    orchestrator_config: dict[str, Any]
    created_at: str
    updated_at: str

    @classmethod
    def of(cls, orchestration: Orchestration) -> "OrchestrationView":
        return cls(**_fields(orchestration))


@attrs.frozen
class OrchestrationDetail(OrchestrationView):
    entities: list[EntityView]

    @classmethod
    def having(cls, orchestration: Orchestration, entities: list[Entity]) -> "OrchestrationDetail":
        return cls(**_fields(orchestration), entities=[EntityView.of(entity) for entity in entities])


@attrs.frozen
class SessionView:
    session_id: str
    run_count: int
    first_message: str
    created_at: str
    last_activity_at: str

    @classmethod
    def of(cls, session: Session) -> "SessionView":
        return cls(**_fields(session))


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


def _fields(value: attrs.AttrsInstance) -> dict[str, Any]:
    fields = attrs.asdict(value, recurse=False)
    return {key: to_iso(item) if key.endswith("_at") else item for key, item in fields.items()}
