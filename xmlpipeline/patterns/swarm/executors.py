"""Who can vote, and how each kind is asked. Models and services are reached through built-in agents."""

import json
from typing import Any
from urllib.parse import urlsplit

import attrs

from xmlpipeline.config import OrganismSpec
from xmlpipeline.config.swarm import ServiceSpec
from xmlpipeline.errors import Invalid, Malformed, Refusal, TooLarge, suggestion
from xmlpipeline.journal import Journal, Query
from xmlpipeline.models import Answer, Job, ModelError, run_loop
from xmlpipeline.patterns.outbound import CallFailed, Outbound, encode
from xmlpipeline.patterns.swarm.ballots import DEFAULT_CONFIDENCE, Attempt, as_text, read_ballot
from xmlpipeline.patterns.swarm.state import Run, Step
from xmlpipeline.payloads import PayloadType, class_type, parse_json
from xmlpipeline.pump import AgentError, Context, Roster, System
from xmlpipeline.pump.failures import describe

MODEL_VOTER = "system.swarm.model"
SERVICE_PREFIX = "system.swarm.service."
PRIOR_KEY = "prior_decision"
MOST_COPIED = 64 * 1024 * 1024
"""Characters of `shared_inputs`, over all steps: each step's message has a copy."""

_MODEL_BRIEF = (
    "You are one of several independent voters. Your decision is compared with the others' letter by letter, "
    "so make it as short and as plain as it can be, and put your explanation in the answer."
)


@attrs.frozen
class Work:
    """One execution of a step, for a model or a service."""

    executor: str
    task_id: str
    execution_id: str
    task_type: str
    agent_id: str
    profile: str
    prompt: str
    inputs: str
    """The shared inputs, as JSON."""
    prior_decision: str | None = None


@attrs.frozen
class ModelVote:
    """A short decision, the answer in full, a confidence from 0 to 1, and the evidence for it."""

    decision: str | None = None
    answer: str | None = None
    confidence: float = attrs.field(
        default=DEFAULT_CONFIDENCE, validator=[attrs.validators.ge(0), attrs.validators.le(1)]
    )
    evidence: list[str] = attrs.field(factory=list)


def slots(roster: Roster, name: str) -> int:
    """How many steps an executor takes at once. One that has gone gets one, in which they fail."""
    spec = roster.spec
    executor = spec.swarm.executors.get(name) or roster.agents.get(name) or spec.models.get(name)
    return executor.concurrency if executor else 1


def check(roster: Roster, run: Run) -> None:
    """Raise `Malformed` or `TooLarge` unless every step could be sent to its executor."""
    size, voters = len(json.dumps(run.spec.shared_inputs, ensure_ascii=False)), len(run.steps)
    if size * voters > MOST_COPIED:
        raise TooLarge(f"shared_inputs: {size} characters for each of {voters} agents exceed {MOST_COPIED}")
    for index, step in enumerate(run.steps.values()):
        try:
            roster.accept(*_message(roster, run, step))
        except Refusal as refusal:
            kind = TooLarge if isinstance(refusal, TooLarge) else Malformed
            raise kind(f"agents[{index}] ({step.voter.executor}): {describe(refusal)}") from None


async def execute(ctx: Context, run: Run, step: Step) -> Attempt:
    """Each execution has an address of its own, so that after a crash it finds its own answer again."""
    system = System(ctx)
    try:
        name, payload = _message(system.roster, run, step)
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


async def unapproved(journal: Journal, run: Run) -> list[Step]:
    """The leased steps that have not begun, because their agent waits for a person's approval."""
    held = await journal.thread_messages(run.thread_id, Query(status="held", limit=1000))
    addresses = {message.recipient for message in held.items}
    return [step for step in run.having("LEASED") if _address(step.voter.executor, step) in addresses]


async def ask_model(work: Work, ctx: Context) -> Attempt:
    system = System(ctx)
    job = Job(
        model=work.executor,
        system=_MODEL_BRIEF,
        task=_question(work),
        answer=Answer.of_type(class_type(ModelVote)),
        options=dict(system.service(OrganismSpec).swarm.profiles.get(work.profile, {})),
    )
    try:
        outcome = await run_loop(ctx, job)
    except ModelError as error:
        return Attempt(error=system.clean(error.message))
    return Attempt(read_ballot(attrs.asdict(outcome.answer.value)))


async def ask_service(outbound: Outbound, service: ServiceSpec, work: Work, ctx: Context) -> Attempt:
    system = System(ctx)
    request = {
        "task_id": work.task_id,
        "execution_id": work.execution_id,
        "task_type": work.task_type,
        "inputs": {**_inputs_object(work), "prompt": work.prompt, "agent_id": work.agent_id},
        "profile": work.profile,
    }
    base = urlsplit(service.url)
    url = base._replace(path=base.path.rstrip("/") + "/execute").geturl()
    try:
        reply = parse_json((await outbound.post(url, encode(request), service.headers, service.timeout)).body)
        if not isinstance(reply, dict) or not isinstance(output := reply.get("candidate_output"), dict):
            raise Invalid("the reply has no candidate_output object")
        return Attempt(read_ballot({**output, "evidence": reply.get("evidence_inline")}))
    except CallFailed as failure:
        return Attempt(error=system.clean(str(failure)), may_retry=failure.transient)
    except Refusal as refusal:
        return Attempt(error=system.clean(describe(refusal)))


def _address(agent: str, step: Step) -> str:
    return f"{agent}/{step.id}.{step.executions}"


def _message(roster: Roster, run: Run, step: Step) -> tuple[str, object]:
    spec, voter, name = roster.spec, step.voter, step.voter.executor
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
    agents = {agent.name: agent for agent in roster.agents.values() if not agent.builtin}
    if name in spec.swarm.executors:
        return SERVICE_PREFIX + name, work
    if name in agents:
        return name, _agent_payload(agents[name].payload, work)
    if name not in spec.models:
        advice = suggestion(name, [*spec.swarm.executors, *agents, *spec.models])
        raise Malformed(f"there is no agent, model alias or service {name!r}{advice}")
    profiles = spec.swarm.profiles
    if profiles and voter.profile not in (*profiles, "default"):
        raise Malformed(f"swarm.profiles has no {voter.profile!r}{suggestion(voter.profile, profiles)}")
    return MODEL_VOTER, work


def _agent_payload(kind: PayloadType, work: Work) -> dict[str, Any]:
    schema = kind.json_schema()
    fields = schema.get("properties", {})
    values: dict[str, Any] = {"prompt": work.prompt, "profile": work.profile, "agent_id": work.agent_id}
    if "text" in fields and not fields.keys() & {"prompt", "inputs"}:
        values["text"] = _question(work)
    inputs = _fitted(work, fields["inputs"], schema) if "inputs" in fields else {}
    if isinstance(inputs, dict) and PRIOR_KEY not in inputs:
        values["prompt"] += _mention_of_prior(work)
    return {name: value for name, value in {**values, "inputs": inputs}.items() if name in fields}


def _fitted(work: Work, field: dict[str, Any], schema: dict[str, Any]) -> str | dict[str, Any]:
    """The inputs in the form that an agent's `inputs` field takes: JSON text, a mapping or a record."""
    field = field.get("anyOf", [field])[0]
    if "$ref" in field:
        field = schema.get("$defs", {}).get(field["$ref"].rpartition("/")[2], {})
    inputs = _inputs_object(work)
    if _is_text(field):
        return json.dumps(inputs, ensure_ascii=False) if work.prior_decision else work.inputs
    if "properties" in field:
        return {key: value for key, value in inputs.items() if key in field["properties"]}
    if _is_text(field.get("additionalProperties")):
        return {key: as_text(value) for key, value in inputs.items()}
    return {key: value for key, value in inputs.items() if key != PRIOR_KEY}


def _is_text(field: object) -> bool:
    return isinstance(field, dict) and field.get("type") in ("string", ["string", "null"])


def _inputs_object(work: Work) -> dict[str, Any]:
    inputs = json.loads(work.inputs)
    if not isinstance(inputs, dict):
        inputs = {} if inputs is None else {"shared_inputs": inputs}
    return {**inputs, PRIOR_KEY: work.prior_decision} if work.prior_decision else dict(inputs)


def _question(work: Work) -> str:
    return f"{work.prompt}\n\nInputs: {work.inputs}{_mention_of_prior(work)}"


def _mention_of_prior(work: Work) -> str:
    if work.prior_decision is None:
        return ""
    return f"\n\nAn earlier vote on this decided: {work.prior_decision}\nConfirm that only if it is right."
