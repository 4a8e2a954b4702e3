"""The planner: from the template and a request to a plan, or to a list of all that is wrong. No I/O."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, cast

import attrs

from xmlpipeline.errors import MAX_PROBLEMS, Problem, TooLarge, suggestion, validation_errors
from xmlpipeline.patterns.checks import unknown_model_error
from xmlpipeline.patterns.kernel import Registry
from xmlpipeline.patterns.runs.config import RunsSpec, TaskSpec
from xmlpipeline.patterns.runs.output_schema import schema_error
from xmlpipeline.patterns.runs.plan import OnTimeout, Plan, ReviewGate, Task, Workflow
from xmlpipeline.patterns.runs.task_graph import link_tasks, task_problem
from xmlpipeline.patterns.runs.tools import tool_catalog, tools_named
from xmlpipeline.patterns.text import as_text

MATCHED_PREFIX = 50
DEFAULT_TOOL_OUTPUT = 20_000

_VARIABLE = re.compile(r"\{([^\W\d]\w*)\}")


@attrs.frozen(kw_only=True)
class TaskDraft(TaskSpec):
    """A task before its variables are filled and its references resolved."""

    additional_context: str | None = None
    output_schema: Mapping[str, Any] | None = None


@attrs.frozen
class Override:
    """A request's changes to one task of the template. `fields` has the new values, by attribute."""

    fields: Mapping[str, Any]
    add_tools: Sequence[str]
    remove_tools: Sequence[str]


@attrs.frozen(kw_only=True)
class CreateRun:
    inputs: Mapping[str, Any] = attrs.field(factory=dict)
    tags: Mapping[str, Any] = attrs.field(factory=dict)
    tasks: Sequence[TaskDraft] | None = None
    """They replace the template's, and then `overrides` is not looked at."""
    overrides: Mapping[str, Override] = attrs.field(factory=dict)
    workflow: Workflow | None = None
    max_tool_output: int | None = None


def make_plan(registry: Registry, template: RunsSpec, request: CreateRun) -> Plan:
    """The plan for a request. Raises `Malformed`, naming each task and field at fault, or `TooLarge`."""
    return _Planner(registry, template, request).plan()


def find_task(key: str, tasks: Sequence[tuple[str | None, str]]) -> int:
    """The position of the name and description that `key` means. Raises `LookupError` with the reason."""
    prefix = key[:MATCHED_PREFIX].casefold()
    openings = [description[:MATCHED_PREFIX].casefold() for _, description in tasks]
    found = (
        [index for index, (name, _) in enumerate(tasks) if name and name.casefold() == key.casefold()]
        or [index for index, opening in enumerate(openings) if opening == prefix]
        or [index for index, opening in enumerate(openings) if key.strip() and opening.startswith(prefix)]
    )
    if not found:
        advice = suggestion(key, [name for name, _ in tasks if name])
        raise LookupError(f"{key[:100]!r} is neither a task's name nor the start of a description{advice}")
    if len(found) > 1:
        raise LookupError(f"{key[:100]!r} starts the descriptions of {len(found)} tasks; use a name")
    return found[0]


class _Planner:
    def __init__(self, registry: Registry, template: RunsSpec, request: CreateRun) -> None:
        self._registry = registry
        self._template = template
        self._request = request
        self._inputs = {name: as_text(value) for name, value in request.inputs.items()}
        self._room = registry.limits.max_payload
        self._problems: dict[Problem, None] = {}

    def plan(self) -> Plan:
        request = self._request
        drafts = self._overridden() if request.tasks is None else request.tasks
        inferred = "PARALLEL" if any(draft.context for draft in drafts) else "SEQUENTIAL"
        workflow = cast(Workflow, (request.workflow or self._template.workflow or inferred).upper())
        graph = link_tasks(drafts, in_order=workflow == "SEQUENTIAL")
        self._report(*graph.problems)
        tasks = []
        for index, (draft, needs) in enumerate(zip(drafts, graph.needs, strict=True)):
            if workflow == "SEQUENTIAL" and index and index - 1 not in needs:
                needs = [*needs, index - 1]
            tasks.append(self._task(index, draft, needs))
        if self._problems:
            raise validation_errors([*self._problems])
        return Plan(workflow, tasks, request.max_tool_output or DEFAULT_TOOL_OUTPUT)

    def _overridden(self) -> list[TaskDraft]:
        drafts = [TaskDraft(**attrs.asdict(task, recurse=False)) for task in self._template.tasks]
        labels = [(draft.name, draft.description) for draft in drafts]
        keys: dict[int, str] = {}
        for key, override in self._request.overrides.items():
            path = f"taskOverrides.{key[:100]}"
            try:
                index = find_task(key, labels)
            except LookupError as error:
                self._report(Problem(path, str(error)))
                continue
            if keys.setdefault(index, path) != path:
                self._report(Problem(path, f"means the same task as {keys[index]}"))
            drafts[index] = self._override(drafts[index], override, path)
        return drafts

    def _override(self, draft: TaskDraft, override: Override, path: str) -> TaskDraft:
        changes = dict(override.fields)
        if "model" in changes and (message := unknown_model_error(self._registry.spec, changes["model"])):
            self._report(Problem(f"{path}.model", message))
            del changes["model"]
        if "description" in changes and not changes["description"].strip():
            self._report(Problem(f"{path}.description", "must not be blank"))
            del changes["description"]
        for field, names in (("add", override.add_tools), ("remove", override.remove_tools)):
            self._report(*(Problem(f"{path}.tools.{field}", message) for message in self._tool_errors(names)))
        removed = self._tools(override.remove_tools)
        tools = [tool for tool in self._tools([*draft.tools, *override.add_tools]) if tool not in removed]
        return attrs.evolve(draft, **changes, tools=tuple(tools))

    def _task(self, index: int, draft: TaskDraft, needs: Sequence[int]) -> Task:
        def report(field: str, message: str) -> None:
            self._report(task_problem(index, draft, field, message))

        def filled(field: str, text: str) -> str:
            for name in self._missing(text):
                report(field, f"uses {{{name[:100]}}}, which is not among the inputs")
            return _VARIABLE.sub(self._value, text)

        description = filled("description", draft.description)
        if not description.strip():
            report("description", "must not be blank")
        if draft.additional_context:
            description += "\n\n" + filled("additionalContext", draft.additional_context)
        if draft.model is not None and (message := unknown_model_error(self._registry.spec, draft.model)):
            report("model", message)
        for message in self._tool_errors(draft.tools):
            report("tools", message)
        if draft.output_schema is not None and (message := schema_error(draft.output_schema)):
            report("outputSchema", message)
        review = draft.review
        return Task(
            index=index,
            name=draft.name,
            description=description,
            expected_output=filled("expectedOutput", draft.expected_output),
            model=draft.model or self._template.model or next(iter(self._registry.spec.models)),
            tools=self._tools(draft.tools),
            max_iterations=draft.max_iterations,
            needs=list(needs),
            output_schema=None if draft.output_schema is None else as_text(draft.output_schema),
            review=ReviewGate(review.timeout, cast(OnTimeout, review.on_timeout.upper())) if review else None,
        )

    def _missing(self, text: str) -> set[str]:
        """The variables that have no input. `${name}` may well be shell or JavaScript, so it needs none."""
        used = {found[1] for found in _VARIABLE.finditer(text) if not text.endswith("$", 0, found.start())}
        return used - self._inputs.keys() if self._inputs else set()

    def _value(self, variable: re.Match[str]) -> str:
        value = self._inputs.get(variable[1], variable[0])
        # Counted as it goes, because a short request can use a long input a great many times.
        self._room -= len(value)
        if self._room < 0:
            limit = self._registry.limits.max_payload
            raise TooLarge(f"with the inputs filled in, the tasks exceed limits.max_payload ({limit})")
        return value

    def _tools(self, names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(tool for name in names for tool in tools_named(self._registry, name)))

    def _tool_errors(self, names: Sequence[str]) -> list[str]:
        unknown = [name for name in names if not tools_named(self._registry, name)][:MAX_PROBLEMS]
        return [f"there is no tool {n[:100]!r}{suggestion(n, tool_catalog(self._registry))}" for n in unknown]

    def _report(self, *problems: Problem) -> None:
        self._problems.update(dict.fromkeys(problems))
        if len(self._problems) >= MAX_PROBLEMS:
            raise validation_errors([*self._problems])
