"""One run from its seed: random actions and faults, then calm until every thread has ended."""

import logging
import traceback
from contextlib import suppress
from functools import partial
from unittest.mock import patch

import attrs
import trio

from tests.simulation import actions, checks
from tests.simulation.determinism import TICK, run_seeded
from tests.simulation.process import Process
from tests.simulation.trace import Trace
from tests.simulation.watchers import random_followers
from tests.simulation.world import Failure, World
from xmlpipeline.journal import JournalError

ACTION_COUNTS = (6, 8, 12, 24)
GAPS = (0, 0, TICK, 4 * TICK, 16 * TICK, 64 * TICK, 0.125, 0.25, 0.5)
CALM_ROUNDS = 100
"""After so many rounds of help, a thread that is still active will never end."""
QUIET = 60.0
"""After so many seconds without a commit, no timer is left that would cause one."""


@attrs.frozen
class Result:
    seed: int
    failure: Failure | None
    trace: Trace
    options: str = ""

    @property
    def failed(self):
        return self.failure is not None

    def report(self, last=60):
        """The failure, the trace that led to it, and how to see it again."""
        lines = self.trace.lines()
        end = next(index for index, line in enumerate(lines, 1) if "BROKEN" in line)
        repeat = (
            f"Repeat it, with its whole trace: python -m tests.simulation {self.options}--seed {self.seed}"
        )
        return "\n".join([*lines[:end][-last:], f"Seed {self.seed} breaks {self.failure}", repeat])


def simulate(seed):
    return play(seed, World(seed), _script)


def play(seed, world, script):
    """Run `script(world, start)`. It calls `start(followers)` to have a process kept running."""
    try:
        with patch.object(logging.getLogger("xmlpipeline"), "disabled", True):
            run_seeded(seed, world.clock, lambda: _run(world, script))
    except Exception as error:
        world.fail("the_pump_raises_only_refusals", "".join(traceback.format_exception(error)))
    return Result(seed, world.failure, world.trace)


async def _script(world, start):
    followers = random_followers(world)
    start(followers)
    await _disturb(world)
    await _calm(world)
    world.check(checks.AT_END, followers)


async def _run(world, script):
    try:
        async with trio.open_nursery() as tasks:

            def end():
                tasks.cancel_scope.cancel()
                world.process.end()

            world.on_failure = end
            world.process = Process(world)
            await script(world, partial(tasks.start_soon, _keep_running, world))
            world.trace.add("checked to the end")
            end()
    finally:
        world.on_failure = lambda: None
        await world.database.aclose()


async def _keep_running(world, followers):
    async with trio.open_nursery() as processes:
        while True:
            # A dead process may take a while to unwind, and the next one does not wait for that.
            processes.start_soon(world.process.run, followers)
            await world.process.ended.wait()
            await trio.sleep(world.random.choice([TICK, 0.125, 1]))
            world.process = Process(world)


async def started(world):
    while world.process.dead or world.process.clients is None:  # noqa: ASYNC110
        await trio.sleep(0.125)
    return world.process


async def _disturb(world):
    random = world.random
    weights = [weight * random.choice([0.2, 1, 1, 2]) for weight in actions.WEIGHTS.values()]
    chosen = random.choices(list(actions.WEIGHTS), weights, k=random.choice(ACTION_COUNTS))
    for action in [actions.inject, actions.inject, *chosen]:
        process = await started(world)
        world.trace.coverage[f"action {action.__name__}"] += 1
        process.clients.start_soon(action, world, process)
        await trio.sleep(random.choice(GAPS))


async def _calm(world):
    """Stop the faults. Whenever all is quiet, give each thread what it waits for, until none is active."""
    world.faults.clear()
    world.trace.add("calm")
    for _ in range(CALM_ROUNDS):
        before = world.tables.commits, world.epoch
        await trio.sleep(QUIET)
        process = await started(world)
        if (world.tables.commits, world.epoch) == before:
            world.check(checks.AT_QUIET)
            if not (active := [t.id for t in world.tables.threads.values() if t.status == "active"]):
                return
            process.clients.start_soon(_help, world, process, active)


async def _help(world, process, active):
    for name in list(world.tables.paused):
        await actions.resume(world, process, name)
    for message in world.tables.with_status("held"):
        await actions.decide(world, process, message)
    for thread_id in active:
        with suppress(JournalError):  # A handler may still crash the process.
            for name in await process.pump.journal.waits(thread_id):
                await actions.signal(world, process, thread_id, name)
