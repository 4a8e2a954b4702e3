"""Task runs: a list or graph of model tasks, which can be steered while it goes.

A request goes `service` > `planning` > `coordinator`, which asks one `worker` for each task and holds its
output at a `reviews` gate. They share what they know through `records`, and tell watchers through `events`.
"""

from xmlpipeline.models.json_schema.validation import SubprocessValidator
from xmlpipeline.patterns.base import Pattern
from xmlpipeline.patterns.runs import api
from xmlpipeline.patterns.runs.config import RUNS
from xmlpipeline.patterns.runs.coordinator import coordinate
from xmlpipeline.patterns.runs.plan import COORDINATOR, WORKER, Assignment, Plan, Report
from xmlpipeline.patterns.runs.worker import work
from xmlpipeline.payloads import class_type
from xmlpipeline.settings import AgentSpec, OrganismSpec

TASK_TIMEOUT = 6 * 3600.0
"""A task makes many slow calls, each of which has a deadline of its own."""

TASK_CONCURRENCY = 1024
"""High, because each alias limits its own calls, and a slow one should not hold up the others."""


def agents(spec: OrganismSpec) -> list[AgentSpec]:
    """They exist without a `runs` section too, so that a reload which drops it lets runs finish."""
    return [
        AgentSpec(
            name=COORDINATOR,
            description="Takes a run through its tasks and reviews",
            payload=class_type(Plan),
            handler=coordinate,
        ),
        AgentSpec(
            name=WORKER,
            description="Has a model do one task of a run",
            payload=class_type(Assignment),
            reply=class_type(Report),
            handler=work,
            timeout=TASK_TIMEOUT,
            concurrency=TASK_CONCURRENCY,
        ),
    ]


PATTERN = Pattern(
    section=RUNS, agents=agents, services=lambda _spec: [SubprocessValidator()], api=api.base.api
)
