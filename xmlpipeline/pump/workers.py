"""The tasks that run one agent's steps.

A task and a cancel scope cost more than all the rest of a short step. So a task goes on to the next step for
as long as the last one left no trace on it, while another stands by to take the rest as soon as one waits.
"""

import math
from collections import deque
from collections.abc import Awaitable, Callable

import trio

from xmlpipeline.pump.scheduler import Lane
from xmlpipeline.pump.state import Delivery
from xmlpipeline.pump.step import TICK, Stage, Step


class Crew:
    def __init__(self, stage: Stage, spawn: Callable[[Callable[[], Awaitable[None]]], None]) -> None:
        self._stage = stage
        self._spawn = spawn
        self._begun: deque[tuple[Delivery, Lane]] = deque()
        self._standing_by = False
        self._no_scope_yet = trio.CancelScope()

    def take(self, delivery: Delivery, lane: Lane) -> None:
        """Run its step soon, whatever the steps before it wait for."""
        delivery.scope = self._no_scope_yet
        self._begun.append((delivery, lane))
        self._stand_by()

    def _stand_by(self) -> None:
        if self._begun and not self._standing_by:
            self._standing_by = True
            self._spawn(self._work)

    async def _work(self) -> None:
        self._standing_by = False
        variables = trio.lowlevel.current_task().context
        untouched, until = variables.copy(), trio.current_time() + TICK
        running, failure = None, None
        try:
            with trio.CancelScope() as scope:
                while self._begun:
                    running = step = Step(self._stage, *self._begun.popleft(), scope)
                    self._stand_by()
                    outputs = await step.run()
                    running = None
                    step.succeed(outputs)
                    if trio.current_time() > until or scope.cancel_called or variables != untouched:
                        break
        except BaseException as error:  # Not even `sys.exit()` in a handler may take the pump down.
            if running is None:
                raise
            failure = error
        if running is not None:
            if trio.current_effective_deadline() == -math.inf:  # The whole pump is being cancelled.
                self._stage.closing = True
            await running.fail(failure)
