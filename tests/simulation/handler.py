"""The one handler of every agent. It runs the program that its message names, and records the run."""

import copy
import math

import attrs
import trio

from tests.simulation import checks
from tests.simulation.interpreter import DOCUMENTED_ERRORS, Interpreter, leaves


@attrs.define(eq=False, repr=False)
class Run:
    """One call of the handler."""

    number: int
    message_id: str
    job: str
    agent: object
    """The agent's settings in the version that was called."""
    attempt: int
    state: dict
    """As the handler found it."""
    began_at: float
    began_after: int
    """How many commits there had been."""
    epoch: int
    holds_slot: bool = True
    end: str | None = None
    """`returned`, `raised` or `cancelled`."""
    ended_after: float = math.inf
    """How many commits there had been when it had unwound."""
    ended_at: float = math.inf
    worked: float = 0
    """The seconds of `Work` that it has finished."""
    outputs: list = attrs.field(factory=list)
    """The address and job of each message that its commit must add. An answer's address is None."""
    starts: list = attrs.field(factory=list)
    """The address, job and thread key of each."""
    tagged: bool = False
    kept: int = 0
    path: list = attrs.field(factory=list)
    """Its calls, in the order of their outcomes. All its tasks add to this list."""
    cancelled_at: float = math.inf
    error: BaseException | None = None

    def __repr__(self):
        return f"run {self.number}({self.job})"


async def handle(world, process, agent, payload, ctx):
    if process.dead:
        await trio.sleep_forever()
    number, state = world.next_number(), copy.deepcopy(ctx.state)
    now = world.clock.now, world.tables.commits, world.epoch
    run = Run(number, ctx.message_id, payload.job, agent, ctx.attempt, state, *now)
    world.trace.add("step begins", run, world.tables.messages.get(run.message_id), "attempt", run.attempt)
    world.check(checks.AT_BEGIN, run)
    world.history.runs[run.message_id].append(run)
    process.running.append(run)
    world.check(checks.AT_SLOT, run)
    program = world.programs[payload.job]
    interpreter = Interpreter(world, process, run, ctx)
    try:
        result = await interpreter.execute(program)
        run.end = "returned"
        return result
    except BaseException as error:
        cancelled = any(isinstance(leaf, trio.Cancelled) for leaf in leaves(error))
        run.end, run.error = "cancelled" if cancelled else "raised", error
        run.cancelled_at = world.clock.now if cancelled else math.inf
        if interpreter.live and not all(isinstance(leaf, DOCUMENTED_ERRORS) for leaf in leaves(error)):
            world.fail("handlers_get_only_documented_errors", f"{run} got {error!r}")
        if cancelled and program.unwind and not process.dead:
            with trio.CancelScope(shield=True):
                await trio.sleep(program.unwind)
        raise
    finally:
        process.running.remove(run)
        run.ended_at, run.ended_after = world.clock.now, world.tables.commits
        if not process.dead:
            world.trace.add(f"step {run.end}", run)
