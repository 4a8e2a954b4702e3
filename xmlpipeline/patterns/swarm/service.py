"""Requests that start or change a run. Each returns it once the change is on disk, or raises a `Refusal`."""

from collections.abc import Callable

import trio

from xmlpipeline.errors import Conflict
from xmlpipeline.patterns.coordination import shielded_lock
from xmlpipeline.patterns.kernel import Effects, Injection, StreamPump, new_id
from xmlpipeline.patterns.swarm import executors, knowledge, records, schedule
from xmlpipeline.patterns.swarm.coordinator import CHANGED, COORDINATOR, Drive
from xmlpipeline.patterns.swarm.spec import RunSpec
from xmlpipeline.patterns.swarm.state import Run, Submitted


async def submit(pump: StreamPump, spec: RunSpec, *, kickoff: bool) -> Run:
    """Register a run. A repeat of the same spec changes nothing, except that it may kick the run off."""
    async with shielded_lock(pump.journal, records.lock_of(spec.run_id)):
        run = await records.find(pump.journal, spec.run_id)
        if run is None:
            run = await _create(pump, spec, kickoff)
        elif run.spec.digest != spec.digest:
            raise Conflict(f"the run_id {spec.run_id!r} was already used for another spec")
        elif kickoff and run.status == "CREATED":
            await pump.signal(run.thread_id, CHANGED, None, effects=_effects_of(schedule.kick_off, run))
    return run


async def retry(pump: StreamPump, run_id: str) -> Run:
    async with shielded_lock(pump.journal, records.lock_of(run_id)):
        run = await records.load(pump.journal, run_id)
        drive = Injection(COORDINATOR, Drive(run_id), run.thread_id)
        await pump.inject(drive, builtin=True, effects=_effects_of(schedule.retry, run))
    return run


async def _create(pump: StreamPump, spec: RunSpec, kickoff: bool) -> Run:
    prior = await knowledge.prior_for(pump.journal, spec) if spec.reuse else None
    submitted = Submitted(spec, new_id(), prior)
    run = Run(submitted)
    await trio.to_thread.run_sync(executors.check, pump.registry, run)
    run.add_event("run_created", **({"reused_task_id": prior.task_id} if prior else {}))
    if kickoff:
        schedule.kick_off(run)
    drive = Injection(COORDINATOR, Drive(spec.run_id), new_thread_id=run.thread_id)
    await pump.inject(drive, builtin=True, effects=Effects([records.run_record(submitted)], events=run.log))
    return run


async def change_run(pump: StreamPump, run_id: str, change: Callable[[Run], None]) -> Run:
    """Commit the events that `change` adds to a run, and wake its coordinator."""
    async with shielded_lock(pump.journal, records.lock_of(run_id)):
        run = await records.load(pump.journal, run_id)
        await pump.signal(run.thread_id, CHANGED, None, effects=_effects_of(change, run))
    return run


def _effects_of(change: Callable[[Run], None], run: Run) -> Effects:
    first = len(run.log)
    change(run)
    return Effects(events=run.log[first:])
