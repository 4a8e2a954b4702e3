"""The graph of a run's tasks. The template and a request are checked by the same rules."""

import re
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Protocol

import attrs

from xmlpipeline.errors import Problem, suggestion

MAX_NAME_LENGTH = 100

_POSITION = re.compile(r"[0-9]{1,9}")


class LinkedTask(Protocol):
    @property
    def name(self) -> str | None: ...

    @property
    def context(self) -> Sequence[str]: ...


@attrs.frozen
class Graph:
    needs: Sequence[Sequence[int]]
    """For each task, the positions of those whose outputs it is given."""
    problems: Sequence[Problem]


def role_of(name: str | None, index: int) -> str:
    return name or f"task-{index + 1}"


def task_problem(index: int, task: LinkedTask, field: str, problem: str) -> Problem:
    named = f" (task {task.name[:MAX_NAME_LENGTH]!r})" if task.name else ""
    return Problem(f"tasks[{index}].{field}", problem + named)


def link_tasks(tasks: Sequence[LinkedTask], *, in_order: bool) -> Graph:
    """Resolve each `$name` and `$N`. With `in_order`, a task may need only those before it."""
    problems: list[Problem] = []
    positions: dict[str, int] = {}
    unnamed = {role_of(None, index): index for index, task in enumerate(tasks) if task.name is None}
    for index, task in enumerate(tasks):
        if task.name is not None:
            if message := _name_error(task.name, unnamed | positions):
                problems.append(task_problem(index, task, "name", message))
            positions.setdefault(task.name.casefold(), index)

    needs: list[list[int]] = [[] for _ in tasks]
    for index, task in enumerate(tasks):
        for reference in task.context:
            try:
                needed = _resolve(reference, positions, len(tasks))
                if in_order and needed > index:
                    raise LookupError(f"{reference!r} comes later, and the workflow is sequential")
            except LookupError as error:
                problems.append(task_problem(index, task, "context", str(error)))
            else:
                if needed not in needs[index]:
                    needs[index].append(needed)
    return Graph(needs, [*problems, *_cycle(tasks, needs)])


def _name_error(name: str, taken: Mapping[str, int]) -> str | None:
    if not name.strip() or not name.isprintable() or len(name) > MAX_NAME_LENGTH:
        return f"must be 1 to {MAX_NAME_LENGTH} printable characters, and not blank"
    if _POSITION.fullmatch(name):
        return "must not be a number, because $N means a position"
    if name.casefold() in taken:
        return f"is already the name of tasks[{taken[name.casefold()]}]"
    return None


def _resolve(reference: str, positions: Mapping[str, int], count: int) -> int:
    shown, target = repr(reference[: MAX_NAME_LENGTH + 1]), reference[1:].casefold()
    if not reference.startswith("$"):
        raise LookupError(f"{shown} must be $name or $N")
    if _POSITION.fullmatch(target):
        if int(target) >= count:
            raise LookupError(f"{shown} is out of bounds: positions go from $0 to ${count - 1}")
        return int(target)
    if target not in positions:
        raise LookupError(f"{shown} names no task{suggestion(target, positions)}")
    return positions[target]


def _cycle(tasks: Sequence[LinkedTask], needs: Sequence[Sequence[int]]) -> list[Problem]:
    try:
        TopologicalSorter(dict(enumerate(needs))).prepare()
    except CycleError as error:
        cycle: list[int] = error.args[1][::-1]
        path = " -> ".join(f"${tasks[index].name or index}" for index in cycle)
        return [task_problem(cycle[0], tasks[cycle[0]], "context", f"circular dependency: {path}")]
    return []
