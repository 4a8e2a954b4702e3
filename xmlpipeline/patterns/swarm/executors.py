"""Executors: who can vote, and how each kind is asked. Models and services are reached through `voters`."""

import json

from xmlpipeline.errors import Malformed, Refusal, TooLarge, suggestion
from xmlpipeline.patterns.checks import check_copies
from xmlpipeline.patterns.kernel import AgentError, Context, Journal, Query, Registry, System, describe
from xmlpipeline.patterns.swarm.ballots import Attempt, read_ballot
from xmlpipeline.patterns.swarm.config import SWARM
from xmlpipeline.patterns.swarm.state import Run, VoteStep
from xmlpipeline.patterns.swarm.work import Work, agent_payload
from xmlpipeline.payloads import parse_json

MODEL_VOTER = "system.swarm.model"
SERVICE_PREFIX = "system.swarm.service."


def slots(registry: Registry, name: str) -> int:
    """How many steps an executor takes at once. One that has gone gets one, in which they fail."""
    spec = registry.spec
    executor = SWARM.of(spec).executors.get(name) or registry.agents.get(name) or spec.models.get(name)
    return executor.concurrency if executor else 1


def check(registry: Registry, run: Run) -> None:
    """Raise `Malformed` or `TooLarge` unless every step could be sent to its executor."""
    size = len(json.dumps(run.spec.shared_inputs, ensure_ascii=False))
    check_copies("shared_inputs", size, len(run.steps), "agents")
    if run.prior is not None:
        size += len(run.prior.decision)
        check_copies("shared_inputs and the decision to reuse", size, len(run.steps), "agents")
    for index, step in enumerate(run.steps.values()):
        try:
            registry.accept(*_message(registry, run, step))
        except Refusal as refusal:
            kind = TooLarge if isinstance(refusal, TooLarge) else Malformed
            raise kind(f"agents[{index}] ({step.voter.executor}): {describe(refusal)}") from None


async def execute(ctx: Context, run: Run, step: VoteStep) -> Attempt:
    """Execute a step once, at an address of its own, so that after a crash it finds its own answer again."""
    system = System(ctx)
    await system.wait_for_tools([step.voter.executor])
    try:
        name, payload = _message(system.registry, run, step)
    except Refusal as refusal:
        return Attempt(error=system.clean(describe(refusal)), may_retry=False)
    address = _address(name, step)
    try:
        if isinstance(payload, Work):
            attempt: Attempt = await ctx.ask(address, payload)
            return attempt
        view = await system.ask_view(address, payload)
        return Attempt(read_ballot(view and parse_json(view)))
    except AgentError as error:
        return Attempt(error=system.clean(error.message), may_retry=error.reason not in ("refused", "denied"))
    except Refusal as refusal:
        return Attempt(error=system.clean(describe(refusal)))


async def unapproved(journal: Journal, run: Run) -> list[VoteStep]:
    """The leased steps that have not begun, because their agent waits for a person's approval."""
    held = await journal.thread_messages(run.thread_id, Query(status="held", limit=1000))
    addresses = {message.recipient for message in held.items}
    return [step for step in run.steps_in("LEASED") if _address(step.voter.executor, step) in addresses]


def _address(agent: str, step: VoteStep) -> str:
    return f"{agent}/{step.id}.{step.executions}"


def _message(registry: Registry, run: Run, step: VoteStep) -> tuple[str, object]:
    spec, voter, name = registry.spec, step.voter, step.voter.executor
    work = Work(
        executor=name,
        task_id=run.spec.run_id,
        execution_id=f"{run.thread_id}:{step.id}:{step.executions}",
        task_type=run.spec.task_type,
        agent_id=voter.agent_id,
        profile=voter.profile,
        prompt=voter.prompt,
        inputs=json.dumps(run.spec.shared_inputs, ensure_ascii=False),
        prior_decision=run.prior.decision if run.prior else None,
    )
    agents = {agent.name: agent for agent in registry.agents.values() if not agent.builtin}
    if name in SWARM.of(spec).executors:
        return SERVICE_PREFIX + name, work
    if name in agents:
        return name, agent_payload(agents[name].payload, work)
    if name not in spec.models:
        advice = suggestion(name, [*SWARM.of(spec).executors, *agents, *spec.models])
        raise Malformed(f"there is no agent, model alias or service {name!r}{advice}")
    profiles = SWARM.of(spec).profiles
    if profiles and voter.profile not in (*profiles, "default"):
        raise Malformed(f"swarm.profiles has no {voter.profile!r}{suggestion(voter.profile, profiles)}")
    return MODEL_VOTER, work
