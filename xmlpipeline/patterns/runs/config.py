"""The `runs` section."""

from typing import Annotated, Literal

import attrs

from xmlpipeline.patterns.runs.task_graph import link_tasks
from xmlpipeline.settings import ConfigSection, OrganismSpec
from xmlpipeline.settings.base_types import Number
from xmlpipeline.settings.field_types import Count, Duration, ModelRef, Prompt, ToolRef
from xmlpipeline.settings.load_context import Section

MAX_TASKS = 100
MAX_ITERATIONS = 1000
MAX_RETAINED = 10_000
DEFAULT_ITERATIONS = 25
DEFAULT_EXPECTED_OUTPUT = "A complete and accurate response to the task."


@attrs.frozen(kw_only=True)
class ReviewSpec:
    timeout: Duration | None = None
    """Left out: the review waits for as long as it takes."""
    on_timeout: Literal["continue", "exit_early", "fail"] = "exit_early"


@attrs.frozen(kw_only=True)
class TaskSpec:
    description: Prompt
    """What to do. Each {identifier} is filled from the run's inputs."""
    name: str | None = None
    expected_output: Prompt = DEFAULT_EXPECTED_OUTPUT
    tools: tuple[ToolRef, ...] = ()
    model: ModelRef | None = None
    max_iterations: Annotated[int, Number(minimum=1, maximum=MAX_ITERATIONS, whole=True)] = DEFAULT_ITERATIONS
    context: tuple[str, ...] = ()
    """The tasks whose outputs this one is given: $name, or $N counting from 0."""
    review: ReviewSpec | None = None
    """A person decides on the output before the run goes on."""

    def check(self, section: Section) -> None:
        if not self.description.strip():
            section.report("a task's description must not be blank")

    def check_in(self, organism: OrganismSpec, section: Section) -> None:
        for agent in organism.agents:
            if agent.driven_by and agent.name in self.tools:
                section.report(
                    f"{agent.name!r} is driven by a model; a task's tools are handlers and MCP tools"
                )


@attrs.frozen(kw_only=True)
class RunsSpec:
    """Task runs."""

    model: ModelRef | None = None
    """For tasks that name none. Left out: the first alias."""
    workflow: Literal["sequential", "parallel"] | None = None
    """Left out: parallel if any task has a context."""
    max_concurrent: Count = 5
    max_retained: Annotated[int, Number(minimum=1, maximum=MAX_RETAINED, whole=True)] = 100
    """How many finished runs can be looked up."""
    tasks: tuple[TaskSpec, ...] = ()
    """The template: what a run does unless its request brings tasks of its own."""

    def check(self, section: Section) -> None:
        if len(self.tasks) > MAX_TASKS:
            section.report(f"a run has at most {MAX_TASKS} tasks, not {len(self.tasks)}")
            return
        for problem in link_tasks(self.tasks, in_order=self.workflow == "sequential").problems:
            section.report(str(problem))

    def check_in(self, organism: OrganismSpec, section: Section) -> None:
        if not organism.models:
            section.report("task runs need a model; declare one under `models`")


RUNS = ConfigSection[RunsSpec | None]("runs", RunsSpec, None)
