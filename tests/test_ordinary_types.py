"""Plain functions and pydantic models, used from models, other agents and the client."""

from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from typing import Annotated, Generic, Literal, TypeVar

import pytest
from pydantic import BaseModel, Field, HttpUrl, SecretStr

from tests.support.kernel import agent, ended, running, said, start, until
from tests.support.server import serving
from xmlpipeline.client import Client
from xmlpipeline.models.chat import NamedSchema
from xmlpipeline.models.xml import reader, writer
from xmlpipeline.payloads import class_type
from xmlpipeline.testing import ScriptedModel, call, open_test_organism

T = TypeVar("T")
MODELS = {"m": {"provider": "openai", "model": "m"}}


class Card(BaseModel):
    kind: Literal["card"] = "card"
    number: SecretStr
    limit: Decimal = Field(alias="creditLimit", gt=0)


class Cash(BaseModel):
    kind: Literal["cash"] = "cash"
    coins: int


class Page(BaseModel, Generic[T]):
    items: list[T]


@dataclass
class Batch(Generic[T]):
    items: list[T]


async def test_a_model_uses_a_function_as_a_tool_and_answers_with_a_pydantic_model():
    def count(purse: Cash | Card, times: Annotated[int, Field(gt=0, description="How often")] = 1) -> int:
        """Count the coins."""
        return purse.coins * times

    model = ScriptedModel(
        call("count", purse={"coins": 2}, times=0),
        call("count", purse={"coins": 2}, times=3),
        {"coins": "six"},
        {"coins": 6},
    )
    agents = [
        {"name": "count", "function": count},
        {"name": "teller", "model": "m", "prompt": "Count.", "peers": ["count"], "reply_class": Cash},
    ]
    async with open_test_organism({"models": MODELS, "agents": agents}, models={"m": model}) as organism:
        outcome = await organism.inject("teller", {"text": "go"})
    [tool] = model.prompts[0].tools
    assert tool.description == "Count the coins."
    assert tool.schema["properties"]["times"]["description"] == "How often"
    assert "times: must be greater than 0" in model.prompts[1].turns[-1].text
    assert model.prompts[2].turns[-1].text == '{"value":6}'
    assert outcome.replies == [{"kind": "cash", "coins": 6}]


async def test_ctx_model_returns_a_pydantic_model():
    async def handler(payload: Cash, ctx):
        page = await ctx.model("m", "List them", reply=Page[Cash])
        return page.items[payload.coins]

    config = {"models": MODELS, "agents": [{"name": "a", "handler": handler}]}
    async with open_test_organism(config, models={"m": ScriptedModel({"items": [{"coins": 4}]})}) as organism:
        assert (await organism.inject("a", Cash(coins=0))).replies == [{"kind": "cash", "coins": 4}]


@dataclass
class Mixed:
    paid: Card | Cash
    pair: tuple[int, str]
    either: Cash | list[int] | bool | float


@pytest.mark.parametrize("either", [{"kind": "cash", "coins": 1}, [1, 2], True, 0.5])
def test_unions_and_tuples_are_read_from_a_models_xml(either):
    value = {"paid": {"kind": "cash", "coins": 2}, "pair": [1, "2"], "either": either}
    schema = NamedSchema("Mixed", class_type(Mixed).json_schema())
    [found] = reader.read(writer.element("Mixed", value), {"Mixed": schema}).found
    assert found.value == value


@pytest.mark.parametrize(
    "answer",
    [
        Card(number="4242", creditLimit="1.50"),
        Page[Cash](items=[Cash(coins=1)]),
        Batch[Cash]([Cash(coins=1)]),
    ],
)
async def test_an_answer_is_the_same_instance_after_a_restart(sqlite_store, answer):
    got = []

    async def asker(payload, ctx):
        got.append(await ctx.ask("source", {}))
        await ctx.wait_for("go")
        return payload

    async def source(payload, ctx):
        return answer

    agents = agent("asker", asker, "source"), agent("source", source)
    async with running(sqlite_store, *agents) as organism:
        thread = await start(organism, "asker", "done")
        await until(lambda: got)
    async with running(sqlite_store, *agents) as organism:
        await organism.pump.signal(thread, "go", None)
        await ended(organism, thread)
        assert await said(organism, thread) == ["done"]
    assert got == [answer, answer]


class Hook(BaseModel):
    url: HttpUrl
    every: timedelta
    paid: Card | Cash
    tags: set[int]
    prices: dict[int, Decimal]
    raw: bytes
    note: str | None = None


async def test_the_client_sends_a_model_whole(tmp_path):
    got = []

    async def take(payload: Hook, ctx):
        got.append(payload)
        return payload.paid

    card = Card(number="4242", creditLimit="0.10")
    sent = Hook(url="https://example.com", every=90, paid=card, tags={1, 2}, prices={1: "1.10"}, raw=b"\xff")
    config = {"agents": [{"name": "take", "handler": take}]}
    async with serving(config, tmp_path) as server, Client(server.url) as client:
        result = await client.inject("take", sent, wait=True)
    assert got == [sent] and got[0].model_fields_set == sent.model_fields_set
    assert "4242" not in repr(result) and "***" in repr(result)
