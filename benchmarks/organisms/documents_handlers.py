"""A ledger is forwarded, edited in one entry, asked about, and forwarded again."""

from typing import Any

from xmlpipeline import Context, Forward


async def passer(payload: Any, ctx: Context) -> Forward:
    return Forward("editor", payload)


async def editor(payload: Any, ctx: Context) -> Forward:
    payload["entry"][-1]["amount"] += 1
    return Forward("keeper", await ctx.ask("checker", payload))


async def checker(payload: Any, ctx: Context) -> Any:
    return payload


async def keeper(payload: Any, ctx: Context) -> dict[str, str]:
    return {"text": str(payload["entry"][-1]["amount"])}
