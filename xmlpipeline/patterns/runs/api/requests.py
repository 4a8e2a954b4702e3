"""What clients send, over HTTP and on the socket alike."""

from typing import Annotated, Any, Literal

import attrs

from xmlpipeline.patterns.copying import copy_as
from xmlpipeline.patterns.runs.config import (
    DEFAULT_EXPECTED_OUTPUT,
    DEFAULT_ITERATIONS,
    MAX_ITERATIONS,
    MAX_TASKS,
    ReviewSpec,
)
from xmlpipeline.patterns.runs.plan import OnTimeout, Workflow
from xmlpipeline.patterns.runs.planning import CreateRun, Override, TaskDraft
from xmlpipeline.patterns.runs.reviews import Decision
from xmlpipeline.web.json_types import Length, Range

MAX_TOOLS = 128
MAX_DIRECTIVE_LENGTH = 10_000
MAX_REVIEW_MS = 365 * 86_400_000

Iterations = Annotated[int | None, Range(1, MAX_ITERATIONS)]
ToolNames = Annotated[tuple[str, ...] | None, Length(0, MAX_TOOLS)]


@attrs.frozen
class ReviewRequest:
    timeout_ms: Annotated[int, Range(0, MAX_REVIEW_MS), "0 waits for as long as it takes"] = 0
    on_timeout: OnTimeout = "EXIT_EARLY"

    def spec(self) -> ReviewSpec:
        action: Any = self.on_timeout.lower()
        return ReviewSpec(timeout=self.timeout_ms / 1000 or None, on_timeout=action)


@attrs.frozen
class TaskRequest:
    description: str
    name: str | None = None
    expected_output: str | None = None
    tools: ToolNames = None
    model: str | None = None
    max_iterations: Iterations = None
    context: Annotated[tuple[str, ...] | None, Length(0, MAX_TASKS), "`$name`, or `$N` from 0"] = None
    output_schema: Annotated[dict[str, Any] | None, "A JSON Schema that the output must fit"] = None
    additional_context: str | None = None
    review: ReviewRequest | None = None

    def draft(self) -> TaskDraft:
        return copy_as(
            TaskDraft,
            self,
            expected_output=self.expected_output or DEFAULT_EXPECTED_OUTPUT,
            tools=self.tools or (),
            max_iterations=self.max_iterations or DEFAULT_ITERATIONS,
            context=self.context or (),
            review=self.review.spec() if self.review else None,
        )


@attrs.frozen
class ToolChanges:
    add: ToolNames = None
    remove: ToolNames = None


@attrs.frozen
class TaskOverride:
    description: str | None = None
    expected_output: str | None = None
    model: str | None = None
    max_iterations: Iterations = None
    additional_context: str | None = None
    tools: ToolChanges | None = None

    def override(self) -> Override:
        fields = attrs.asdict(self, filter=lambda field, value: value is not None and field.name != "tools")
        tools = self.tools or ToolChanges()
        return Override(fields, tools.add or (), tools.remove or ())


@attrs.frozen
class RunOptions:
    max_tool_output_length: Annotated[int | None, Range(1), "Characters of a result that a model sees"] = None
    workflow: Workflow | None = None


@attrs.frozen
class RunRequest:
    inputs: dict[str, Any] | None = None
    tags: dict[str, Any] | None = None
    tasks: Annotated[tuple[TaskRequest, ...] | None, Length(1, MAX_TASKS), "Replace the template's"] = None
    task_overrides: Annotated[dict[str, TaskOverride] | None, "Ignored where `tasks` is given"] = None
    options: RunOptions | None = None

    def request(self) -> CreateRun:
        options = self.options or RunOptions()
        return CreateRun(
            inputs=self.inputs or {},
            tags=self.tags or {},
            tasks=[task.draft() for task in self.tasks] if self.tasks else None,
            overrides={key: each.override() for key, each in (self.task_overrides or {}).items()},
            workflow=options.workflow,
            max_tool_output=options.max_tool_output_length,
        )


@attrs.frozen
class ModelSwitch:
    model: str


@attrs.frozen
class DirectiveRequest:
    content: Annotated[str, Length(1, MAX_DIRECTIVE_LENGTH)]
    target: Annotated[str | None, "The task that it is for. Left out: all"] = None


@attrs.frozen
class ReviewDecision:
    decision: Literal["CONTINUE", "APPROVE", "EDIT", "EXIT_EARLY"]
    revised_output: str | None = None

    def __attrs_post_init__(self) -> None:
        if self.decision == "EDIT" and self.revised_output is None:
            raise ValueError("EDIT needs a revisedOutput")

    @property
    def effective_decision(self) -> Decision:
        return "CONTINUE" if self.decision == "APPROVE" else self.decision


@attrs.frozen
class ToolInput:
    input: Annotated[str | dict[str, Any] | None, "The payload, or text for its only required field"] = None
