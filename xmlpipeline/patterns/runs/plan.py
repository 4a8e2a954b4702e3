"""The messages of a run. A plan is complete when it is submitted, so no reload changes it."""

from typing import Literal

import attrs

from xmlpipeline.patterns.runs.task_graph import role_of

COORDINATOR = "system.run"
WORKER = "system.run.task"

Workflow = Literal["SEQUENTIAL", "PARALLEL"]
OnTimeout = Literal["CONTINUE", "EXIT_EARLY", "FAIL"]


@attrs.frozen
class ReviewGate:
    timeout: float | None
    on_timeout: OnTimeout


@attrs.frozen(kw_only=True)
class Task:
    index: int
    name: str | None
    description: str
    expected_output: str
    model: str
    tools: list[str]
    max_iterations: int
    needs: list[int]
    """The tasks that must have finished first, and whose outputs it is given."""
    output_schema: str | None
    """A JSON Schema, as JSON text."""
    review: ReviewGate | None

    @property
    def role(self) -> str:
        return role_of(self.name, self.index)


@attrs.frozen
class Plan:
    workflow: Workflow
    tasks: list[Task]
    max_tool_output: int


@attrs.frozen
class Assignment:
    task: Task
    max_tool_output: int


@attrs.frozen(kw_only=True)
class Report:
    """How a task went: it has an output or an error."""

    output: str | None = None
    error: str | None = None
    model: str | None = None
    duration_ms: int = 0
    token_count: int = 0
    tool_call_count: int = 0
