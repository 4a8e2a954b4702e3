"""The handlers through which models and HTTP services vote."""

from urllib.parse import urlsplit

import attrs

from xmlpipeline.errors import Invalid, Refusal
from xmlpipeline.models import AnswerFormat, Job, ModelError, run_loop
from xmlpipeline.patterns.kernel import Context, System, describe
from xmlpipeline.patterns.outbound import CallFailed, Outbound, encode
from xmlpipeline.patterns.swarm.ballots import DEFAULT_CONFIDENCE, Attempt, read_ballot
from xmlpipeline.patterns.swarm.config import SWARM, ServiceSpec
from xmlpipeline.patterns.swarm.execute_request import execute_request
from xmlpipeline.patterns.swarm.work import Work, question
from xmlpipeline.payloads import class_type, parse_json
from xmlpipeline.settings import OrganismSpec

_MODEL_PROMPT = (
    "You are one of several independent voters. Your decision is compared with the others' letter by letter, "
    "so make it as short and as plain as it can be, and put your explanation in the answer."
)


@attrs.frozen
class ModelVote:
    """A short decision, the answer in full, a confidence from 0 to 1, and the evidence for it."""

    decision: str | None = None
    answer: str | None = None
    confidence: float = attrs.field(
        default=DEFAULT_CONFIDENCE, validator=[attrs.validators.ge(0), attrs.validators.le(1)]
    )
    evidence: list[str] = attrs.field(factory=list)


async def ask_model(work: Work, ctx: Context) -> Attempt:
    system = System(ctx)
    job = Job(
        model=work.executor,
        system=_MODEL_PROMPT,
        task=question(work),
        answer=AnswerFormat.of_type(class_type(ModelVote)),
        options=dict(SWARM.of(system.service(OrganismSpec)).profiles.get(work.profile, {})),
    )
    try:
        outcome = await run_loop(ctx, job)
    except ModelError as error:
        return Attempt(error=system.clean(error.message))
    return Attempt(read_ballot(attrs.asdict(outcome.answer.value)))


async def ask_service(outbound: Outbound, service: ServiceSpec, work: Work, ctx: Context) -> Attempt:
    system = System(ctx)
    request = execute_request(work, service.timeout)
    base = urlsplit(service.url)
    url = base._replace(path=base.path.rstrip("/") + "/execute").geturl()
    try:
        reply = parse_json(await outbound.post(url, encode(request), service.headers, service.timeout))
        if not isinstance(reply, dict) or not isinstance(output := reply.get("candidate_output"), dict):
            raise Invalid("the reply has no candidate_output object")
        return Attempt(read_ballot({**output, "evidence": reply.get("evidence_inline")}))
    except CallFailed as failure:
        return Attempt(error=system.clean(str(failure)), may_retry=failure.transient)
    except Refusal as refusal:
        return Attempt(error=system.clean(describe(refusal)))
