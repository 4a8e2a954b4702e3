"""A checkout with a race, an approval, a timeout and a fallback. Each of its effects is a call to a bank."""

import os
from decimal import Decimal
from typing import Any

import attrs
import httpx
import trio

from xmlpipeline import AgentError, Context

APPROVAL_LIMIT = 500
COOLING_OFF = 0.3


@attrs.frozen
class Order:
    number: int
    bank: str
    """The bank's URL."""
    card_timeout: float
    confirm_timeout: float
    """How long the customer has to confirm; 0 if that is not needed."""
    decimals: bool
    """Whether `once` returns the bank's sums as Decimals or as text."""


@attrs.frozen
class Ending:
    text: str


async def checkout(order: Order, ctx: Context) -> Ending:
    total = await call_bank(ctx, order, "quote")
    if order.confirm_timeout and not await confirmed(ctx, order.confirm_timeout):
        return await close(ctx, order, "release", total, "not confirmed")
    if Decimal(total) > APPROVAL_LIMIT:
        try:
            await ctx.ask("credit", order)
        except AgentError as error:
            return await close(ctx, order, "release", total, error.reason)

    with trio.move_on_after(order.card_timeout) as deadline:
        try:
            paid, how = await call_bank(ctx, order, "card", total), "by card"
        except httpx.HTTPStatusError as error:
            paid, how = None, f"by wallet after a {error.response.status_code}"
    if deadline.cancelled_caught:
        paid, how = None, "by wallet after a timeout"
    if paid is None:
        paid = await call_bank(ctx, order, "wallet", total)
    return await close(ctx, order, "settle", paid, how)


async def credit(order: Order, ctx: Context) -> Ending:
    return Ending(str(await call_bank(ctx, order, "credit")))


async def confirmed(ctx: Context, seconds: float) -> bool:
    """Whether the customer's signal comes before the timer."""
    finished = []

    async def race(name: str, wait: Any, argument: object) -> None:
        await wait(argument)
        finished.append(name)
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(race, "signal", ctx.wait_for, "confirm")
        nursery.start_soon(race, "timer", ctx.sleep, seconds)
    return finished[0] == "signal"


async def close(ctx: Context, order: Order, name: str, amount: Decimal | str, why: str) -> Ending:
    closed = await call_bank(ctx, order, name, amount)
    await ctx.sleep(COOLING_OFF)
    await call_bank(ctx, order, "statement", closed)
    return Ending(f"{name} {closed!r} {why}")


async def call_bank(ctx: Context, order: Order, name: str, amount: Decimal | str = "0") -> Any:
    async def post() -> Decimal | str:
        headers = {"Idempotency-Key": f"{order.number}/{name}"}
        body = {"amount": str(amount), "pid": os.getpid()}
        async with httpx.AsyncClient(trust_env=False, verify=False, timeout=None) as http:
            response = await http.post(f"{order.bank}/calls", json=body, headers=headers)
        answer = response.raise_for_status().json()["amount"]
        return Decimal(answer) if order.decimals else str(answer)

    return await ctx.once(name, post)
