"""`function:` agents: what a signature and a docstring become, and how the function is called."""

import functools
import json
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from http import HTTPStatus
from pathlib import Path
from typing import Annotated, Any
from unittest.mock import Mock
from uuid import UUID

import pytest
from pydantic import BaseModel

from tests.support.kernel import agent, running
from xmlpipeline import Context, Forward, Secret
from xmlpipeline.config import ConfigError, config_from_mapping


@dataclass
class Order:
    id: str
    rush: bool


class Shelf:
    def count(self, sku: str): ...


def spec_of(function, **keys):
    config = {"agents": [{"name": "look_up", "function": function, **keys}]}
    return config_from_mapping(config, Path(__file__).parent).agents[0]


async def answer_of(function, payload, **keys):
    """What another agent gets from asking it."""
    got = []

    async def asker(_, ctx):
        got.append(await ctx.ask("f", payload))

    def other(n: int) -> int:
        return -n

    agents = [{"name": "f", "function": function, **keys}, {"name": "other", "function": other}]
    async with running("memory", agent("asker", asker, "f"), *agents) as organism:
        outcome = await organism.inject("asker", {})
    assert got, outcome
    return got[0]


def look_up(order_id: str, rush: bool = False) -> Order:
    """Find an order.

    Args:
        order_id: As printed on
            the receipt.
        rush: Skip the cache.
    """
    return Order(order_id, rush)


def numpy_style(order_id: str):
    """Find an order.

    Parameters
    ----------
    order_id : str
        As printed on the receipt.
    """


def sphinx_style(order_id: str):
    """Find an order.

    :param order_id: As printed on the receipt.
    """


@pytest.mark.parametrize("function", [look_up, numpy_style, sphinx_style, functools.partial(look_up)])
def test_the_docstring_describes_the_agent_and_its_fields(function):
    spec = spec_of(function)
    schema = spec.payload.json_schema()
    assert spec.description == "Find an order."
    assert schema["required"] == ["order_id"]
    assert schema["properties"]["order_id"] == {"type": "string", "description": "As printed on the receipt."}


def test_defaults_are_stored_and_the_yaml_has_the_last_word():
    spec = spec_of(look_up)
    stored = spec.payload.check({"order_id": "7"}).xml
    assert stored == "<LookUp><order_id>7</order_id><rush>false</rush></LookUp>"
    assert spec.stateless and spec.reply.cls is Order
    spec = spec_of(look_up, description="Mine", stateless=False)
    assert (spec.description, spec.stateless) == ("Mine", False)


@pytest.mark.parametrize(
    ("annotation", "result", "answer"),
    [
        (Order, Order("7", True), Order("7", True)),
        (Order | None, None, None),
        (str, "hi", {"text": "hi"}),
        (Secret, "hi", {"text": "hi"}),
        (Decimal, Decimal("1.10"), {"value": Decimal("1.10")}),
        (bool, False, {"value": False}),
        (list[Order], [Order("7", True)], {"value": [Order("7", True)]}),
        (dict, {"text": 1}, {"value": {"text": 1}}),
        (Order | str, "none", {"text": "none"}),
        (int | Forward, Forward("other", {"n": 1}), {"value": -1}),
        (None, None, None),
        (..., "hi", {"text": "hi"}),
        (..., {"a": [1]}, {"value": {"a": [1]}}),
        (..., Order("7", True), Order("7", True)),
    ],
)
async def test_the_result_is_the_reply(annotation, result, answer):
    def function():
        return result

    function.__annotations__ = {} if annotation is ... else {"return": annotation}
    assert await answer_of(function, {}, peers=["other"]) == answer


def logged(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapper


class Shop:
    def method(self, n: int) -> int:
        return n + 1

    async def __call__(self, n: "int") -> "int":
        return n + 1


async def add(step, n: int, /, *, base=0, **ignored) -> int:
    return base + n + step


def scaled(n: int, step: object) -> int:
    return n + step


@pytest.mark.parametrize(
    "function",
    [
        Shop().method,
        Shop(),
        functools.partial(add, 1),
        functools.partial(scaled, step=1),
        logged(functools.partial(add, 1)),
        logged(Shop().__call__),
        functools.cache(Shop().method),
    ],
)
async def test_any_callable_with_a_signature_will_do(function):
    assert await answer_of(function, {"n": 1}) == {"value": 2}


def test_what_a_partial_fixes_cannot_be_sent():
    assert list(spec_of(functools.partial(look_up, rush=True)).payload.json_schema()["properties"]) == [
        "order_id"
    ]


async def test_a_plain_function_runs_in_a_thread_and_gets_fresh_or_its_own_defaults():
    unset, tags = object(), []

    def function(seen: list[str] = tags, limit: int = unset, note: str = None) -> list[bool]:  # noqa: RUF013
        seen.append("x")
        return [limit is unset, note is None, threading.current_thread() is not threading.main_thread()]

    assert await answer_of(function, {}) == {"value": [True, True, True]}
    assert tags == []


async def test_a_context_parameter_is_no_field_and_gives_the_agent_state():
    def count(context: Context, by: int) -> int:
        context.state["n"] = context.state.get("n", 0) + by
        return context.state["n"]

    async with running("memory", {"name": "count", "function": count}) as organism:
        first = await organism.inject("count", {"by": 2})
        await organism.inject("count", {"by": 3}, thread_id=first.thread_id)
        replies = await organism.journal.replies(first.thread_id, 0, "console")
    assert [json.loads(each.view) for each in replies] == [{"value": 2}, {"value": 5}]


def test_a_context_that_only_type_checkers_import_is_recognised():
    scope = {}
    exec("def f(n: 'int', ctx: 'Context'): ...", scope)
    assert not spec_of(scope["f"]).stateless


def untyped(order_id): ...
def bare_context(n: int, ctx): ...
def like_a_handler(payload, ctx): ...
def unsupported(n: int, z: Annotated[complex, 1]): ...
def unresolved(n: "Missing"): ...  # noqa: F821
def bad_result() -> complex: ...
def any_model(model: BaseModel): ...
def variadic(*args, **kwargs): ...
def generator():
    yield


@pytest.mark.parametrize(
    ("function", "said"),
    [
        (untyped, "untyped(): parameter order_id: it has no type; annotate it, as in `order_id: str`"),
        (bare_context, "as in `ctx: xmlpipeline.Context`"),
        (like_a_handler, "goes under 'handler'"),
        (unsupported, "unsupported(): parameter z: complex is not supported; use str"),
        (unresolved, "unresolved(): parameter n: its type cannot be resolved (name 'Missing'"),
        (bad_result, "bad_result(): its result, value: complex is not supported"),
        (variadic, "use functools.wraps"),
        (generator, "generator(): it yields"),
        (Shelf.count, "Shelf.count(): it is a method; make an instance"),
        (Mock(), "patch it with autospec=True"),
        (any_model, "parameter model: BaseModel has no fields; name your own model"),
        (Order, "expected a function, not a class"),
    ],
)
def test_a_signature_that_cannot_be_a_payload_is_reported(function, said):
    with pytest.raises(ConfigError) as caught:
        spec_of(function)
    assert said in str(caught.value)


def test_a_function_takes_no_other_payload():
    with pytest.raises(ConfigError, match="parameters are its payload; remove 'payload'"):
        spec_of(look_up, payload={"a": "str"})


def returning(value, annotation):
    def function():
        return value

    function.__annotations__ = {} if annotation is None else {"return": annotation}
    return function


@pytest.mark.parametrize("annotation", [None, dict, dict[str, Any] | None, dict[str, list[Any]]])
async def test_dates_and_the_like_in_an_untyped_result_become_json(annotation):
    row = [
        date(2030, 1, 31),
        Decimal("1.10"),
        UUID(int=0),
        timedelta(hours=1),
        Path("a"),
        HTTPStatus.OK,
        None,
    ]
    shown = ["2030-01-31", "1.10", str(UUID(int=0)), "PT1H", "a", 200, None]
    assert await answer_of(returning({"row": row}, annotation), {}) == {"value": {"row": shown}}


@pytest.mark.parametrize(("value", "annotation"), [([UUID(int=0)], list[str]), ([Order("a", True)], list)])
async def test_a_typed_result_and_an_instance_are_not_converted(value, annotation):
    async with running("memory", {"name": "f", "function": returning(value, annotation)}) as organism:
        assert "the handler's answer is invalid" in (await organism.inject("f", {})).error


async def test_an_iterable_result_may_be_a_generator():
    assert await answer_of(returning((n for n in (1, 2)), Iterable[int]), {}) == {"value": [1, 2]}


async def test_a_result_annotated_as_any_model_is_that_model():
    class Cat(BaseModel):
        name: str

    assert await answer_of(returning(Cat(name="Tom"), BaseModel), {}) == Cat(name="Tom")


def test_a_package_in_src_is_pointed_out(tmp_path):
    (tmp_path / "src" / "clinic").mkdir(parents=True)
    with pytest.raises(ConfigError, match=r"'clinic' is in src.*pip install -e"):
        config_from_mapping({"agents": [{"name": "a", "function": "clinic.visits.book"}]}, tmp_path)
