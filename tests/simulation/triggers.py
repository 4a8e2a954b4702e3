"""A second scenario, of schedules and erasure, under the same faults.

It is apart from the first, whose checks count on no thread ever going away and on all coming to rest.
"""

import math
from collections import defaultdict
from contextlib import nullcontext
from functools import cache
from pathlib import Path

import attrs
import trio

from tests.simulation import actions
from tests.simulation.checks import triggers as checks
from tests.simulation.determinism import TICK
from tests.simulation.scenario import GAPS, play, started
from tests.simulation.trace import short
from tests.simulation.world import World
from xmlpipeline.config import config_from_mapping
from xmlpipeline.errors import Refusal, Unavailable
from xmlpipeline.journal import Effects, now
from xmlpipeline.patterns.schedules import service
from xmlpipeline.patterns.schedules.config import SCHEDULES, find_schedule
from xmlpipeline.patterns.schedules.ticker import run_schedules
from xmlpipeline.pump import Injection, Registry

CALM = 15.0
"""Seconds without faults at the end, in which a schedule gets over its longest backoff."""


@attrs.frozen
class Work:
    text: str = ""
    seconds: float = 0


async def work(payload: Work, ctx):
    ctx.state["last"] = payload.text
    await ctx.sleep(payload.seconds)
    return payload


@cache
def _spec():
    schedules = [
        {"name": "each", "every": 2, "to": "work", "overlap": "allow"},
        {"name": "slow", "every": 1, "to": "work", "payload": {"seconds": 2.5}, "missed": "skip"},
    ]
    config = {"agents": [{"name": "work", "handler": work}], "schedules": schedules}
    return config_from_mapping({"organism": {"name": "simulation"}, **config}, Path(__file__).parent)


class TriggerWorld(World):
    def __init__(self, seed):
        super().__init__(seed)
        self.schedules = {schedule.name: schedule for schedule in SCHEDULES.of(_spec())}
        self.starts = []
        """When each process began to run the schedules. Times are in microseconds since the epoch."""
        self.runs = defaultdict(list)
        """For each schedule, the due time of each of its threads and when that was committed."""
        self.texts = defaultdict(set)
        """The unique texts that each thread has been sent, erased or not."""
        self.erasing = set()
        """The threads that a client has asked to erase."""
        self.removed = set()
        self.unscrubbed = set()
        """Removed threads whose bytes may still be in the files."""
        self.announced = set()

    def registry(self, process):
        return Registry(_spec(), _spec().agents)

    async def follow(self, process):
        self.starts.append(process.pump.started_at)
        await run_schedules(process.pump)

    def scrubbed(self):
        super().scrubbed()
        self.trace.coverage["rewrite shared"] += len(self.unscrubbed) > 1
        self.unscrubbed.clear()

    def committed(self, db):
        commit = self.tables.refresh(db)
        self.trace.add("commit", self.tables.commits, "to seq", self.tables.head)
        for message in commit.messages:
            self.texts[message.thread_id] |= {message.payload["text"]} - {""}
        self.check(checks.AT_COMMIT, commit, db, now())


def simulate(seed):
    return attrs.evolve(play(seed, TriggerWorld(seed), _script), options="--triggers ")


async def _script(world, start):
    start([world])
    random = world.random
    for action in random.choices(list(WEIGHTS), list(WEIGHTS.values()), k=random.choice([12, 24, 48])):
        process = await started(world)
        world.trace.coverage[f"action {action.__name__}"] += 1
        process.clients.start_soon(action, world, process)
        await trio.sleep(random.choice([*GAPS, 2]))
    world.faults.clear()
    world.trace.add("calm")
    await trio.sleep(CALM / 3)
    await _set_paused(world, await started(world), "slow", False)
    await trio.sleep(CALM)
    world.check(checks.AT_END, now())


async def _request(world, process, kind, subject, call):
    """Whether it was acknowledged, and its result."""
    world.trace.add("request", kind, subject)
    try:
        with trio.move_on_after(world.random.choice([*[math.inf] * 8, TICK, 0.125])):
            result = await call
            world.trace.add(f"{kind} acknowledged", subject)
            return not process.dead, result
    except Refusal as refusal:
        world.trace.add(f"{kind} {'unsure' if isinstance(refusal, Unavailable) else 'refused'}", subject)
    return False, None


async def inject(world, process):
    """Few keys, so that threads are reopened while they are being erased."""
    text, key = f"<text {world.next_number()}>", world.random.choice("ab")
    injection = Injection("work", Work(text, world.random.choice([0, 0, 0.25])), thread_key=key)
    acknowledged, receipt = await _request(world, process, "inject", text, process.pump.inject(injection))
    if acknowledged:
        world.check([checks.an_acknowledged_inject_was_stored], receipt, text)


async def erase(world, process):
    """Mostly a thread with a key. At times several, or one that has gone already."""
    keyed = [thread.id for thread in world.tables.threads.values() if thread.key]
    ids = [*keyed * 6, *world.tables.threads, *sorted(world.removed)]
    async with trio.open_nursery() as tasks:
        for thread_id in world.random.choices(ids, k=world.random.choice([1, 1, 3])) if ids else ():
            tasks.start_soon(_erase, world, process, thread_id)


async def _erase(world, process, thread_id):
    world.erasing.add(thread_id)
    call = process.pump.erase(thread_id, nullcontext(Effects()))
    if (await _request(world, process, "erase", short(thread_id), call))[0]:
        world.check([checks.an_acknowledged_erasure_is_complete], thread_id)


async def pause_or_resume(world, process):
    await _set_paused(world, process, "slow", world.random.random() < 0.4)


async def _set_paused(world, process, name, paused):
    call = service.set_paused(process.pump, find_schedule(_spec(), name), paused)
    await _request(world, process, "pause" if paused else "resume", name, call)


async def stop(world, process):
    await process.pump.stop(world.random.choice([0, 0.125, 2]))


WEIGHTS = {inject: 6, erase: 5, pause_or_resume: 1, stop: 0.5, actions.crash: 1, actions.break_journal: 2}
