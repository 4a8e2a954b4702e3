"""The request bodies, and how they become definitions.

Keys that are not named here are ignored, since clients send back whole objects that they have read.
"""

import json
from collections.abc import Mapping
from typing import Annotated, Any

import attrs

from xmlpipeline.errors import suggestion, validation_error
from xmlpipeline.patterns.checks import identifier
from xmlpipeline.patterns.kernel import Registry
from xmlpipeline.patterns.orchestrations.config import ORCHESTRATIONS
from xmlpipeline.patterns.orchestrations.definitions import (
    AgentHookConfig,
    CoordinatorAliases,
    CoordinatorConfig,
    Entity,
    EntityConfig,
    Hook,
    HookEvent,
    HookType,
    Strategy,
)
from xmlpipeline.patterns.orchestrations.service import check_model
from xmlpipeline.patterns.orchestrations.webhooks import WebhookConfig, check_destination
from xmlpipeline.web.codec import Codec
from xmlpipeline.web.ids import agent_id
from xmlpipeline.web.json_types import Length
from xmlpipeline.web.paging import Limit, Offset

LENIENT = Codec(ignore_unknown=True)
_STRICT = Codec()
"""For a hook's config, where a misspelt `required` or `secret` must not pass for none."""

MAX_OBJECT_SIZE = 32_768
"""In characters of JSON."""

_CONFIG_KEYS = attrs.fields_dict(CoordinatorConfig) | attrs.fields_dict(CoordinatorAliases)
MISPLACED_IN_CHANGES = dict.fromkeys(_CONFIG_KEYS, "belongs in `orchestrator_config`")
MISPLACED_IN_ORCHESTRATION = {
    **MISPLACED_IN_CHANGES,
    "entities": "are added one by one, at /{id}/entities",
    "hooks": "are added one by one, at /{id}/hooks",
}
MISPLACED_IN_ENTITY = {"role": "is now `role_description`", "timeout": "belongs in `config`"}
MISPLACED_IN_RUN = {
    **MISPLACED_IN_CHANGES,
    **dict.fromkeys(
        [
            "temperature", "response_format", "max_context_tokens", "citations_enabled", "knowledge_bases",
            "context_handler_id", "context_override", "context_items",
        ],
        "is not supported for a run",
    ),
}  # fmt: skip

Name = Annotated[str, Length(1, 255)]
Description = Annotated[str | None, Length(0, 10_000)]
Object = dict[str, Any] | None


@attrs.frozen(kw_only=True)
class OrchestrationChanges:
    """An update of an orchestration. Only the keys that are sent change."""

    name: Name = ""
    description: Description = None
    strategy: Strategy = "supervisor"
    orchestrator_config: Annotated[Object, "`model`, `instructions` and `max_iterations`"] = None

    def checked(self, registry: Registry) -> dict[str, Any]:
        config = _bounded(self.orchestrator_config, "orchestrator_config")
        LENIENT.json_object(CoordinatorAliases).read(config, "orchestrator_config")
        check_model(
            registry.spec, LENIENT.json_object(CoordinatorConfig).read(config, "orchestrator_config").model
        )
        return attrs.asdict(self) | {"orchestrator_config": config}


@attrs.frozen(kw_only=True)
class NewOrchestration(OrchestrationChanges):
    name: Name


@attrs.frozen(kw_only=True)
class EntityChanges:
    """An update of an entity. Only the keys that are sent change."""

    role_description: Description = None
    config: Annotated[Object, "`timeout`, in seconds"] = None
    position: int = 0

    def checked(self) -> dict[str, Any]:
        config = _bounded(self.config, "config")
        LENIENT.json_object(EntityConfig).read(config, "config")
        return attrs.asdict(self) | {"config": config}


@attrs.frozen(kw_only=True)
class NewEntity(EntityChanges):
    entity_type: Annotated[str, Length(1, 50), "Any but `agent` is stored, and skipped by runs"]
    entity_ref_id: Annotated[Name, "An agent's name or id"]

    def defined(self, registry: Registry, orchestration_id: str) -> Entity:
        agent = _agent(registry, self.entity_ref_id, "entity_ref_id") if self.entity_type == "agent" else None
        check_max_steps(registry, agent, self.config or {})
        return Entity(orchestration_id=orchestration_id, agent=agent, **self.checked())


@attrs.frozen(kw_only=True)
class NewHook:
    event: HookEvent
    type: HookType
    config: Annotated[dict[str, Any], "A webhook's has `url`, and an agent's `name`"] = attrs.field(
        repr=False
    )
    matcher: Annotated[Object, "Each key must equal that field of the event"] = None
    enabled: bool = True
    position: int = 0

    def defined(self, registry: Registry, orchestration_id: str) -> Hook:
        config = _bounded(self.config, "config")
        _bounded(self.matcher, "matcher")
        if self.type == "webhook":
            webhook = _STRICT.json_object(WebhookConfig).read(config, "config")
            check_destination(webhook.url, ORCHESTRATIONS.of(registry.spec))
        else:
            name = _STRICT.json_object(AgentHookConfig).read(config, "config").name
            config = config | {"name": _agent(registry, name, "config.name")}
        return Hook(orchestration_id=orchestration_id, **attrs.asdict(attrs.evolve(self, config=config)))


@attrs.frozen(kw_only=True)
class OrchestrationMessage:
    message: Annotated[str, Length(1)]
    session_id: Annotated[str | None, "Left out or unknown: a new session"] = attrs.field(
        default=None, validator=identifier(200)
    )


@attrs.frozen
class SessionQuery:
    limit: Annotated[Limit, "How many runs, counting back from the latest"] = 100
    offset: Annotated[Offset, "How many of the latest runs to pass over"] = 0


def refuse_misplaced(sent: Mapping[str, Any], advice: Mapping[str, str]) -> None:
    """Refuse the keys that ask for something which ignoring them would leave undone."""
    for key, problem in advice.items():
        if sent.get(key) not in (None, [], {}) and sent[key] is not False:
            raise validation_error(key, problem)


def check_max_steps(registry: Registry, agent: str | None, config: Mapping[str, Any]) -> None:
    """Refuse an entity's `max_steps` that would not hold: an agent's own `max_iterations` is what counts."""
    spec, steps = registry.agents.get(agent or ""), config.get("max_steps")
    if spec and spec.driven_by and isinstance(steps, int) and steps < spec.driven_by.max_iterations:
        raise validation_error("config.max_steps", f"cannot lower the `max_iterations` of {agent}; set that")


def only_sent(values: Mapping[str, Any], sent: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key in sent}


def _bounded(value: Object, path: str) -> dict[str, Any]:
    if (size := len(json.dumps(value, ensure_ascii=False))) > MAX_OBJECT_SIZE:
        raise validation_error(path, f"is {size} characters as JSON; the limit is {MAX_OBJECT_SIZE}")
    return value or {}


def _agent(registry: Registry, reference: str, path: str) -> str:
    names = [agent.name for agent in registry.agents.values() if not agent.builtin]
    if reference in names:
        return reference
    for name in names:
        if agent_id(name) == reference.lower():
            return name
    raise validation_error(path, f"there is no agent {reference[:100]!r}{suggestion(reference, names)}")
