"""Task runs: a list or graph of model tasks, which can be steered while it goes.

A request goes `service` > `planning` > `coordinator`, which asks one `worker` for each task and holds its
output at a `reviews` gate. They share what they know through `records`, and tell watchers through `events`.
"""

from xmlpipeline.models.json_schema.validation import SubprocessValidator
from xmlpipeline.patterns.base import HIGH_CONCURRENCY, Pattern
from xmlpipeline.patterns.runs.api import api
from xmlpipeline.patterns.runs.config import RUNS
from xmlpipeline.patterns.runs.coordinator import coordinate
from xmlpipeline.patterns.runs.plan import COORDINATOR, WORKER, Assignment, Plan, Report
from xmlpipeline.patterns.runs.worker import work
from xmlpipeline.payloads import class_type
from xmlpipeline.settings import AgentSpec, OrganismSpec

TASK_TIMEOUT = 6 * 3600.0
"""A task makes many slow calls, each of which has a deadline of its own."""


def agents(spec: OrganismSpec) -> list[AgentSpec]:
    """The built-in agents. They exist with no `runs` section too, so runs outlast a reload that drops it."""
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
            concurrency=HIGH_CONCURRENCY,
        ),
    ]


PATTERN = Pattern(section=RUNS, agents=agents, services=lambda _spec: [SubprocessValidator()], api=api)
