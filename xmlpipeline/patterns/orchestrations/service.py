"""Requests that change definitions or start a run. Each change is on disk when its call returns."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any, TypeVar

import attrs

from xmlpipeline.errors import Conflict, Malformed, NotFound
from xmlpipeline.patterns.checks import check_copies, unknown_model_error
from xmlpipeline.patterns.coordination import shielded_lock
from xmlpipeline.patterns.kernel import Effects, Injection, Journal, Record, StreamPump, new_id, now
from xmlpipeline.patterns.orchestrations.definitions import Entity, Hook, Orchestration
from xmlpipeline.patterns.orchestrations.records import (
    COORDINATOR,
    SESSION,
    Plan,
    Run,
    Session,
    UserMessage,
    session_runs,
)
from xmlpipeline.patterns.records import from_record, to_data
from xmlpipeline.settings import OrganismSpec

Part = TypeVar("Part", Entity, Hook)

MAX_ORCHESTRATIONS = 1000
MAX_PARTS = 100
"""Of entities, and of hooks, in one orchestration."""

MAX_FIRST_MESSAGE = 1000
"""How many characters of it a session keeps for lists."""

_REASONING_OPTIONS = ("reasoning_effort", "reasoning", "thinking")


class Orchestrations:
    """The stored definitions: orchestrations, and their parts, which are entities and hooks."""

    def __init__(self, pump: StreamPump) -> None:
        self._pump = pump
        self._journal = pump.journal

    async def all(self) -> list[Orchestration]:
        """All orchestrations, newest first."""
        found = await self._journal.records(Orchestration.kind, newest_first=True, limit=MAX_ORCHESTRATIONS)
        return [from_record(record, Orchestration) for record in found]

    async def find(self, id: str) -> Orchestration:
        if (record := await self._journal.record(Orchestration.kind, id)) is None:
            raise NotFound(f"No orchestration exists with the given ID: {id[:100]!r}")
        return from_record(record, Orchestration)

    @asynccontextmanager
    async def locked(self, id: str) -> AsyncIterator[Orchestration]:
        """The orchestration, which with its parts stays as it is on every node until the block ends."""
        async with self._journal.exclusive(f"{Orchestration.kind}:{id[:100]!r}"):
            yield await self.find(id)

    async def create(self, orchestration: Orchestration) -> Orchestration:
        async with self._journal.exclusive(Orchestration.kind):
            if await self._journal.records(Orchestration.kind, limit=1, offset=MAX_ORCHESTRATIONS - 1):
                raise Conflict(f"there are already {MAX_ORCHESTRATIONS} orchestrations, which is the limit")
            await self._save(orchestration)
        return orchestration

    async def update(self, id: str, changes: Mapping[str, Any]) -> Orchestration:
        async with self.locked(id) as orchestration:
            orchestration = attrs.evolve(orchestration, **changes, updated_at=now())
            await self._save(orchestration)
        return orchestration

    async def delete(self, id: str) -> None:
        """Delete an orchestration and its parts. Its runs go on, and stay for as long as their threads."""
        async with self.locked(id):
            parts: list[Entity | Hook] = [*await self.parts(Entity, id), *await self.parts(Hook, id)]
            removed = [(Orchestration.kind, id), *((part.kind, part.id) for part in parts)]
            await self._pump.write(Effects(removed=removed))

    async def add(self, part: Part) -> Part:
        async with self.locked(part.orchestration_id):
            if len(await self.parts(type(part), part.orchestration_id)) >= MAX_PARTS:
                raise Conflict(f"an orchestration has at most {MAX_PARTS} entities and {MAX_PARTS} hooks")
            await self._save(part)
        return part

    async def update_entity(self, id: str, entity_id: str, changes: Mapping[str, Any]) -> Entity:
        async with self.locked(id):
            entity = attrs.evolve(await self._part(Entity, id, entity_id), **changes)
            await self._save(entity)
        return entity

    async def remove(self, cls: type[Part], id: str, part_id: str) -> None:
        async with self.locked(id):
            await self._part(cls, id, part_id)
            await self._pump.write(Effects(removed=[(cls.kind, part_id)]))

    async def parts(self, cls: type[Part], id: str) -> list[Part]:
        """An orchestration's entities or hooks, by position and then oldest first."""
        found = await self._journal.records(cls.kind, parent=id, limit=MAX_PARTS)
        return sorted((from_record(record, cls) for record in found), key=lambda part: part.position)

    async def _part(self, cls: type[Part], id: str, part_id: str) -> Part:
        record = await self._journal.record(cls.kind, part_id)
        if record is None or record.parent != id:
            noun = cls.__name__.lower()
            raise NotFound(f"No {noun} exists with the given ID for this orchestration: {part_id[:100]!r}")
        return from_record(record, cls)

    async def _save(self, value: Orchestration | Entity | Hook) -> None:
        parent = "" if isinstance(value, Orchestration) else value.orchestration_id
        await self._pump.write(Effects([Record(value.kind, value.id, to_data(value), parent)]))


async def start(
    pump: StreamPump, id: str, run_id: str, message: str, session_id: str | None, *, large: bool = False
) -> Run:
    """Start a run in one commit. `run_id` is from `new_id`, so the caller can watch the thread first."""
    plan = await _plan(pump, id)
    check_copies("message", len(message), _copies(plan), "entities and hooks")
    model = _model(pump.registry.spec, plan.orchestration)
    run = Run(
        id=run_id,
        orchestration_id=id,
        session_id=session_id or new_id(),
        message=message,
        model=model,
        reasoning_requested=model is not None and _asks_for_reasoning(pump.registry.spec, model),
        started_at=pump.journal.now(),
    )
    async with shielded_lock(pump.journal, f"{SESSION}:{run.session_key}"):
        session, replaced = await _session(pump.journal, run)
        effects = Effects([run.record(), plan.record(run.id), session.record(run)], replaced)
        injection = Injection(COORDINATOR, UserMessage(message), new_thread_id=run.id)
        await pump.inject(injection, effects=effects, builtin=True, large=large)
    return run


def check_model(spec: OrganismSpec, alias: str | None) -> None:
    if alias is not None and (message := unknown_model_error(spec, alias)):
        raise Malformed(f"orchestrator_config.model: {message}")


async def _plan(pump: StreamPump, id: str) -> Plan:
    service = Orchestrations(pump)
    async with service.locked(id) as orchestration:
        entities = tuple(entity for entity in await service.parts(Entity, id) if entity.agent)
        hooks = tuple(hook for hook in await service.parts(Hook, id) if hook.enabled)
    if not entities:
        raise Malformed("The orchestration has no entity agents — add at least one before running")
    for entity in entities:
        if entity.agent not in pump.registry.agents:
            raise Malformed(f"the agent {entity.agent!r} of entity {entity.id} is no longer in the organism")
    return Plan(orchestration, entities, hooks)


def _copies(plan: Plan) -> int:
    """How many agents are sent the run's message: those of its hooks, and the entities of a parallel run."""
    entities = len(plan.entities)
    hooks = sum(entities if "delegation" in h.event else 1 for h in plan.hooks if h.type == "agent")
    return hooks + (entities if plan.orchestration.strategy == "parallel" else 1)


def _model(spec: OrganismSpec, orchestration: Orchestration) -> str | None:
    if orchestration.strategy == "sequential":
        return None
    alias: str | None = orchestration.orchestrator_config.get("model") or next(iter(spec.models), None)
    check_model(spec, alias)
    if alias is None and orchestration.strategy == "supervisor":
        raise Malformed(
            "a supervisor needs a model, and the organism has no `models`; `sequential` needs none"
        )
    return alias


def _asks_for_reasoning(spec: OrganismSpec, alias: str) -> bool:
    given = [spec.models[alias].options.get(name) for name in _REASONING_OPTIONS]
    return any(value and value not in ("none", {"type": "disabled"}) for value in given)


async def _session(journal: Journal, run: Run) -> tuple[Session, list[tuple[str, str]]]:
    """The session with this run counted, and the record that it replaces."""
    for latest in await session_runs(journal, run.orchestration_id, run.session_id, limit=1):
        if record := await journal.record(SESSION, latest.id):
            session = from_record(record, Session)
            return attrs.evolve(session, run_count=session.run_count + 1), [(SESSION, latest.id)]
    session = Session(
        session_id=run.session_id,
        run_count=1,
        first_message=run.message[:MAX_FIRST_MESSAGE],
        created_at=run.started_at,
        last_activity_at=run.started_at,
    )
    return session, []
