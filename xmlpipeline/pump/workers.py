"""The tasks that run steps.

A task and a cancel scope cost more than all the rest of a short step. So a worker goes on to the next step
for as long as the last one left no trace on it, while a spare one takes the rest as soon as a step waits.
"""

import math

import trio

from xmlpipeline.pump.context import Context, blame, replay_of
from xmlpipeline.pump.replay.tasks import SPAWN_TRACKER, Branch, current_branch
from xmlpipeline.pump.retries import prepare_retry
from xmlpipeline.pump.step import Step, StepEnvironment

TIME_SLICE = 0.004
"""For how many seconds steps follow each other in one task, before the event loop gets a turn."""


async def run_workers(environment: StepEnvironment) -> None:
    """Run the scheduler's runnable steps until cancelled."""
    trio.lowlevel.add_instrument(SPAWN_TRACKER)
    environment.clock = trio.lowlevel.current_clock()
    current_branch.set(None)  # The pump may have been started by a handler of another.
    async with trio.open_nursery() as environment.nursery:
        environment.nursery.start_soon(_work, environment)


async def _work(environment: StepEnvironment) -> None:
    runnable = environment.scheduler.runnable
    while not runnable.deliveries:
        await runnable.idle_workers.park()
    environment.nursery.start_soon(_work, environment)  # Before any context variable is set.
    current_branch.set(root := Branch())
    task = trio.lowlevel.current_task()
    clock = environment.clock
    untouched, until = task.context.copy(), clock.current_time() + TIME_SLICE
    running, failure = None, None
    try:
        with trio.CancelScope() as scope:
            while runnable.deliveries:
                step = Step(environment, runnable.deliveries.popleft(), scope)
                running = context = Context(step, root)
                task.name = step.delivery.agent
                outputs = await step.run(context)
                if outputs is not None and step.delivery.memos is not None and step.live:
                    replay_of(context).sequencer.handler_returned()
                if step.outbox is not None and outputs is not None:
                    await step.commit_outbox(step.outbox, outputs)
                    outputs = None
                running = None
                step.succeed(outputs)
                touched = (
                    scope.cancel_called or root.counts or root.tasks.several or task.context != untouched
                )
                if touched or clock.current_time() > until:
                    break
    except BaseException as error:  # Not even `sys.exit()` in a handler may take the pump down.
        if running is None:
            raise
        failure = error
    if running is not None:
        if trio.current_effective_deadline() == -math.inf:  # The whole pump is being cancelled.
            environment.closing = True
        if step.live and step.delivery.memos is not None:
            prepare_retry(step.transitions, step.delivery, *blame(running, failure))
        await step.fail(failure)
