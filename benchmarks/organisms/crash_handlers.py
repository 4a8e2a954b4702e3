"""Uses everything that must survive a crash, and puts what it has seen into messages to be checked."""

import asyncio
import json
import secrets
import time
from collections.abc import AsyncIterator

import attrs

from xmlpipeline import Context, Forward, Inject, WebhookRequest


@attrs.frozen
class Job:
    number: int
    counts: list[int] = attrs.field(factory=list)
    """The count of each actor that has had a hand in it."""
    token: str = ""
    attempt: int = 1


@attrs.frozen
class Stamp:
    number: int
    at: float = 0.0
    """When it was handled."""


def count(ctx: Context) -> int:
    ctx.state["count"] = ctx.state.get("count", 0) + 1
    return int(ctx.state["count"])


async def front(job: Job, ctx: Context) -> Forward:
    return Forward("worker", Job(job.number, [count(ctx)], attempt=ctx.attempt))


async def worker(job: Job, ctx: Context) -> Job:
    mine = count(ctx)
    # Were the token drawn afresh after a crash, the asks would differ from the journalled ones and go twice.
    token = await ctx.once("token", secrets.token_hex, 4)
    ctx.send("audit", Job(job.number, token=token))
    left, right = await ctx.ask_all([(f"counter/{side}", Job(job.number, token=token)) for side in "lr"])
    if job.number % 10 == 0:
        await ctx.sleep(0.05)
    return Job(job.number, [*job.counts, mine, *left.counts, *right.counts], token, ctx.attempt)


async def counter(job: Job, ctx: Context) -> Job:
    return Job(job.number, [count(ctx)], job.token, ctx.attempt)


async def audit(job: Job, ctx: Context) -> Job:
    return Job(job.number, [count(ctx)], job.token, ctx.attempt)


def needs_approval(payload: Job) -> bool:
    return payload.token != "small"


async def guarded(job: Job, ctx: Context) -> Job:
    reason = ctx.approval and ctx.approval.reason
    return Job(job.number, [count(ctx)], reason or "", ctx.attempt)


async def open_lock() -> AsyncIterator[asyncio.Lock]:
    yield asyncio.Lock()


async def desk(number: int, ctx: Context) -> Job:
    async def draw() -> str:
        async with ctx.resource("lock"):
            await asyncio.sleep(0.01)
            return secrets.token_hex(4)

    mine, job = count(ctx), Job(number, token=await ctx.once("token", draw))
    left, right = await asyncio.gather(ctx.ask("counter/l", job), ctx.ask("counter/r", job))
    return Job(number, [mine, *left.counts, *right.counts], job.token, ctx.attempt)


async def planner(stamp: Stamp, ctx: Context) -> Stamp:
    now = time.time()
    ctx.send("clock", stamp, after=1)
    ctx.start("clock", stamp)
    await ctx.sleep(0.2)  # Time for a crash, after which neither may go out twice.
    return Stamp(stamp.number, now)


async def clock(stamp: Stamp, ctx: Context) -> Stamp:
    return Stamp(stamp.number, time.time())


async def waiter(job: Job, ctx: Context) -> Job:
    mine = count(ctx)
    if job.token == "wait":
        ctx.send("audit", job)
        await ctx.wait_for("never")
    return Job(job.number, [mine], job.token, ctx.attempt)


def on_delivery(request: WebhookRequest) -> list[Inject]:
    number = json.loads(request.body)["number"]
    return [
        Inject("audit", Job(number), thread_key=f"hook-{number}", idempotency_key=f"{number}{half}")
        for half in "ab"
    ]
