"""Uses everything that must survive a crash, and puts what it has seen into messages to be checked."""

import secrets

import attrs

from xmlpipeline import Context, Forward


@attrs.frozen
class Job:
    number: int
    counts: list[int] = attrs.field(factory=list)
    """The count of each actor that has had a hand in it."""
    token: str = ""
    attempt: int = 1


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
