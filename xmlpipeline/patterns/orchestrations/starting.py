"""Starts a run: its plan, its record, its place in its session and its message, in one commit."""

import attrs

from xmlpipeline.errors import Malformed
from xmlpipeline.patterns.checks import unknown_model_error
from xmlpipeline.patterns.coordination import shielded_lock
from xmlpipeline.patterns.kernel import Effects, Injection, Journal, StreamPump, new_id
from xmlpipeline.patterns.orchestrations.catalog import Catalog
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
from xmlpipeline.patterns.records import from_record
from xmlpipeline.settings import OrganismSpec

FIRST_MESSAGE = 1000
"""How many characters of it a session keeps for lists."""

_REASONING_OPTIONS = ("reasoning_effort", "reasoning", "thinking")


async def start(
    pump: StreamPump, id: str, run_id: str, message: str, session_id: str | None, *, large: bool = False
) -> Run:
    """`run_id` is from `new_id`, so that the caller can watch the thread from before its first event."""
    plan = await _plan(pump, id)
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
    if alias is not None and (fault := unknown_model_error(spec, alias)):
        raise Malformed(f"orchestrator_config.model: {fault}")


async def _plan(pump: StreamPump, id: str) -> Plan:
    catalog = Catalog(pump)
    async with catalog.holding(id) as orchestration:
        entities = tuple(entity for entity in await catalog.parts(Entity, id) if entity.agent)
        hooks = tuple(hook for hook in await catalog.parts(Hook, id) if hook.enabled)
    if not entities:
        raise Malformed("The orchestration has no entity agents — add at least one before running")
    for entity in entities:
        if entity.agent not in pump.registry.agents:
            raise Malformed(f"the agent {entity.agent!r} of entity {entity.id} is no longer in the organism")
    return Plan(orchestration, entities, hooks)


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
        first_message=run.message[:FIRST_MESSAGE],
        created_at=run.started_at,
        last_activity_at=run.started_at,
    )
    return session, []
