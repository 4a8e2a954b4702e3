"""A handler that says when it was called."""

import time

import attrs

from xmlpipeline import Context


@attrs.frozen
class Stamp:
    number: int
    at: float = 0.0


async def stamp(payload: Stamp, ctx: Context) -> Stamp:
    return Stamp(payload.number, time.time())
