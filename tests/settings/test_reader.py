"""A section is an attrs class and nothing more."""

import enum
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import pytest

from xmlpipeline.settings.environment import Environment
from xmlpipeline.settings.field_types import Duration
from xmlpipeline.settings.load_context import LoadContext
from xmlpipeline.settings.mistakes import Reported
from xmlpipeline.settings.parsing import parse_yaml
from xmlpipeline.settings.reader import StructType


class Order(enum.Enum):
    SEQUENTIAL = "sequential"
    PARALLEL = "parallel"


@attrs.frozen
class Review:
    timeout: Duration


@attrs.frozen
class Task:
    review: bool | Review = False
    weight: float = attrs.field(default=1.0, validator=attrs.validators.le(1))


@attrs.frozen
class Plan:
    order: Order = Order.SEQUENTIAL
    tasks: Mapping[str, Task] = attrs.field(factory=dict)
    roots: tuple[Path, ...] = attrs.field(default=(), alias="folders")
    options: Mapping[str, Any] = attrs.field(factory=dict)

    def check(self, section):
        if self.order is Order.PARALLEL and len(self.tasks) < 2:
            section.report("one task cannot run in parallel", "order")


def read(text):
    """The plan, or else its mistakes."""
    context = LoadContext("f", Path("/base"), Environment({"N": "3"}))
    try:
        plan = StructType(Plan).read(parse_yaml(text, "f", context.report), context, "")
    except Reported:
        plan = None
    return [str(problem) for problem in context.error().details] or plan


def test_annotations_decide_how_values_are_read():
    plan = read("{order: parallel, folders: a/../b, tasks: {x: {review: yes}, y: {review: {timeout: 5m}}}}")
    tasks = {"x": Task(True), "y": Task(Review(300))}
    assert plan == Plan(Order.PARALLEL, tasks, (Path("/base/b"),))


def test_free_values_follow_json_and_not_yamls_guesses():
    plan = read("options:\n  a: [1, 0.5, true, null, no, '1', 010, 1e999]\n  b: ${N}")
    assert plan.options == {"a": [1, 0.5, True, None, "no", "1", "010", "1e999"], "b": 3}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("order: parallel", "f:1:1: one task cannot run in parallel"),
        ("order: Paralel", "f:1:8: order: expected sequential or parallel, not 'Paralel'; did you mean"),
        ("tasks: {x: {weight: 2}}", "f:1:21: 'weight' must be <= 1"),
        ("tasks: {x: {weight: nan}}", "f:1:21: weight: expected a number"),
        ("tasks: {x: {review: []}}", "f:1:21: review: expected true or false, or a mapping"),
        ("tasks: {x: {review: '${M}'}}", "f:1:21: review: the environment variable 'M' is not set"),
        ("{order: parallel, tasks: 3}", "f:1:26: tasks: expected a mapping, not a single value"),
    ],
)
def test_validators_and_hooks_report_in_place(text, expected):
    [mistake] = read(text)
    assert mistake.startswith(expected)
