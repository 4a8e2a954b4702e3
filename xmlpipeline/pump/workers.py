"""The tasks that run steps.

A task and a cancel scope cost more than all the rest of a short step. So a worker goes on to the next step
for as long as the last one left no trace on it, while a spare one takes the rest as soon as a step waits.
"""

import logging
import math

import trio

from xmlpipeline.pump import completion, stop_signal
from xmlpipeline.pump.context import Context, blame, replay_of
from xmlpipeline.pump.engine import Engine
from xmlpipeline.pump.failures import describe
from xmlpipeline.pump.log_records import current_delivery, label_records
from xmlpipeline.pump.replay.tasks import SPAWN_TRACKER, Branch, current_branch
from xmlpipeline.pump.retries import prepare_retry
from xmlpipeline.pump.step import Step

log = logging.getLogger("xmlpipeline")

MAX_SPARE_WORKERS = 2
"""With two, steps that come one at a time need no new task."""
TIME_SLICE = 0.004
"""For how many seconds steps follow each other in one task, before the event loop gets a turn."""


async def run_workers(engine: Engine) -> None:
    """Run the scheduler's runnable steps until cancelled."""
    environment = engine.environment
    trio.lowlevel.add_instrument(SPAWN_TRACKER)
    environment.clock = trio.lowlevel.current_clock()
    label_records()
    current_branch.set(None)  # The pump may have been started by a handler of another.
    current_delivery.set(None)
    async with trio.open_nursery() as environment.nursery:
        _add_spare(engine)


def _add_spare(engine: Engine) -> None:
    engine.scheduler.runnable.spare_workers += 1
    engine.environment.nursery.start_soon(_work, engine)


async def _wait_for_work(engine: Engine) -> None:
    """Return when a step is runnable. Another worker is then awake if there is a second, or else idle."""
    runnable = engine.scheduler.runnable
    while not runnable.deliveries:
        await runnable.idle_workers.park()
    runnable.spare_workers -= 1
    if not runnable.spare_workers:
        _add_spare(engine)  # Before any context variable is set.
    elif len(runnable.deliveries) > 1:
        runnable.idle_workers.unpark()


async def _work(engine: Engine) -> None:
    """`blocking` finds the running step among this function's variables."""
    environment, runnable = engine.environment, engine.scheduler.runnable
    task, clock = trio.lowlevel.current_task(), environment.clock
    running, failure = None, None
    while True:
        await _wait_for_work(engine)
        no_branch = current_branch.set(root := Branch())
        untouched, until = task.context.copy(), clock.current_time() + TIME_SLICE
        try:
            with trio.CancelScope() as scope:
                while runnable.deliveries:
                    step = Step(environment, runnable.deliveries.popleft(), scope)
                    running = context = Context(step, root)
                    task.name = step.delivery.agent
                    unset = current_delivery.set(step.delivery)
                    try:
                        outputs = await step.run(context)
                    except BaseException as error:
                        if stop_signal.received and step.live and not scope.cancel_called:
                            await _leave_for_next_start(step, context, error)
                        raise
                    current_delivery.reset(unset)
                    if outputs is not None and step.delivery.memos is not None and step.live:
                        replay_of(context).sequencer.handler_returned()
                    if step.outbox is not None and outputs is not None:
                        await completion.commit_outbox(engine, step, step.outbox, outputs)
                        outputs = None
                    running = None
                    completion.succeed(step, outputs)
                    if scope.cancel_called or root.counts or root.tasks.several or task.context != untouched:
                        return
                    if clock.current_time() > until:
                        break
        except BaseException as error:  # Not even `sys.exit()` in a handler may take the pump down.
            if running is None:
                raise
            failure = error
        if running is not None:
            await _fail(step, running, failure)
            return
        if runnable.deliveries or runnable.spare_workers >= MAX_SPARE_WORKERS:
            return
        del step, context, outputs  # An idle worker keeps no message in memory.
        current_branch.reset(no_branch)
        runnable.spare_workers += 1


async def _fail(step: Step, context: Context, failure: BaseException | None) -> None:
    if trio.current_effective_deadline() == -math.inf:  # The whole pump is being cancelled.
        step.environment.closing = True
    memos = {} if step.delivery.memos is None else dict(step.delivery.memos.values)
    if step.live and step.delivery.memos is not None:
        prepare_retry(step.transitions, step.delivery, *blame(context, failure))
    await completion.fail(step, failure, memos)


async def _leave_for_next_start(step: Step, context: Context, error: BaseException) -> None:
    """Wait for the stop to interrupt a step that may have failed only because of the signal."""
    agent, thread = step.delivery.message.recipient, step.delivery.thread
    text = step.transitions.sanitize(thread, describe(error))
    log.info("%s failed in thread %s during the stop, and will run again: %s", agent, thread.id, text)
    # Any other failure of a `once` function may have had its effect, and so stands.
    if step.delivery.memos is not None and stop_signal.lost_a_child(error):
        prepare_retry(step.transitions, step.delivery, *blame(context, error))
    await step.wait(trio.sleep_forever)
