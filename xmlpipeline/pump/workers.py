"""The tasks that run steps.

A task and a cancel scope cost more than all the rest of a short step. So a worker goes on to the next step
for as long as the last one left no trace on it, while a spare one takes the rest as soon as a step waits.
"""

import math

import trio

from xmlpipeline.pump.context import Context
from xmlpipeline.pump.step import TICK, Step, StepEnvironment


async def run_workers(environment: StepEnvironment) -> None:
    """Run the scheduler's runnable steps until cancelled."""
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_work, environment, nursery)


async def _work(environment: StepEnvironment, nursery: trio.Nursery) -> None:
    runnable = environment.scheduler.runnable
    while not runnable.deliveries:
        await runnable.idle_workers.park()
    nursery.start_soon(_work, environment, nursery)  # Before a handler can set a context variable.
    task = trio.lowlevel.current_task()
    untouched, until = task.context.copy(), trio.current_time() + TICK
    running, failure = None, None
    try:
        with trio.CancelScope() as scope:
            while runnable.deliveries:
                running = step = Step(environment, runnable.deliveries.popleft(), scope)
                task.name = step.delivery.agent
                outputs = await step.run(Context(step))
                running = None
                step.succeed(outputs)
                if trio.current_time() > until or scope.cancel_called or task.context != untouched:
                    break
    except BaseException as error:  # Not even `sys.exit()` in a handler may take the pump down.
        if running is None:
            raise
        failure = error
    if running is not None:
        if trio.current_effective_deadline() == -math.inf:  # The whole pump is being cancelled.
            environment.closing = True
        await running.fail(failure)
