"""Agents that put the console into each of its states."""

from decimal import Decimal
from typing import Any, Literal

import attrs
from attrs import validators

from xmlpipeline import Forward
from xmlpipeline.payloads import Secret


@attrs.frozen
class Line:
    sku: str = attrs.field(validator=validators.matches_re(r"[A-Z]{2}\d{3}"))
    quantity: int = attrs.field(validator=validators.ge(1))


@attrs.frozen
class Order:
    customer: str = attrs.field(metadata={"description": "As on the <b>invoice</b>"})
    lines: list[Line]
    speed: Literal["slow", "fast"] = "slow"
    gift: bool = False
    tip: Decimal | None = None
    extras: dict[str, Any] = attrs.Factory(dict)
    replaces: "Order | None" = None


@attrs.frozen
class Payment:
    amount: int
    note: str = "none"
    pin: Secret | None = None


async def greet(payload, ctx):
    return Forward("shouter", {"text": f"Hello, {payload.name}!"})


async def shout(payload, ctx):
    return {"text": payload.text.upper()}


async def describe(payload, ctx):
    return {"text": repr(payload)}


async def fail_once(payload, ctx):
    if ctx.attempt == 1:
        raise ValueError(payload.text)
    return {"text": "mended"}


async def stream(payload, ctx):
    await ctx.wait_for("start")
    ctx.emit("reasoning", text="thinking it over", iteration=0)
    for character in payload.text:
        ctx.emit("token", text=character, iteration=0)
    return {"text": await ctx.wait_for("finish")}


async def share_out(payload, ctx):
    await ctx.ask_all([(f"shouter/{key}", {"text": f"part {key}"}) for key in range(payload.parts)])
    return {"text": "shared out"}


async def keep(payload, ctx):
    return None
