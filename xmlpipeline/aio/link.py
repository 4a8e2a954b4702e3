"""The messages between a step's two sides, which are functions for the other side to call.

A replay hands over the next outcome only when all of a step's tasks wait. So the asyncio side takes trio's
messages one at a time, each when its tasks have done all they can. Then it answers with what they have asked
for meanwhile. Once every message is answered, trio knows all that follows from them. Trio takes the
messages of an answer in the same way, so things happen there in the order in which they were asked for.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from contextvars import Context
from functools import partial

import trio

from xmlpipeline.aio.clock import in_real_time
from xmlpipeline.aio.loop import tell_trio
from xmlpipeline.journal.driver import on_virtual_clock
from xmlpipeline.pump.replay.tasks import MAX_SETTLING_ROUNDS, Tasks

Message = Callable[[], object]


class Link:
    def __init__(self, loop: asyncio.AbstractEventLoop, waits_for_trio: Callable[[], bool]) -> None:
        """While the asyncio side `waits_for_trio`, a virtual clock may jump."""
        self.loop = loop
        self.token = trio.lowlevel.current_trio_token()
        self.clock = trio.lowlevel.current_clock()
        self.virtual = on_virtual_clock()
        self.closed = False
        self._inbox: deque[Message] = deque()
        # Trio's
        self._sent = self._answered = 0
        self._answers = trio.lowlevel.ParkingLot()
        self._received: deque[Message] = deque()
        self._arrival = trio.lowlevel.ParkingLot()
        self._real_time: ExitStack | None = None
        # Asyncio's
        self.scheduled = False
        """Whether the loop has been given a callback of the step's since the latest turn was queued."""
        self._waits_for_trio = waits_for_trio
        self._outbox: list[Message] = []
        self._taken = 0
        self._turning = False

    # On trio

    @property
    def settled(self) -> bool:
        return self.closed or (self._answered == self._sent and not self._received)

    def to_asyncio(self, message: Message) -> None:
        self._sent += 1
        self._hold_clock(True)
        self._inbox.append(message)
        with suppress(RuntimeError):  # The loop is closed.
            self.loop.call_soon_threadsafe(self._begin_turns, context=Context())

    async def settle(self) -> None:
        """Return when the asyncio side has said all that it has to say by now."""
        if self.settled:
            self.to_asyncio(lambda: None)
        while not self.settled:
            await self._answers.park()

    async def serve(self, tasks: Tasks) -> None:
        """Take the asyncio side's messages until `close`. A step that is cancelled still needs them."""
        with trio.CancelScope(shield=True):
            while self._received or not self.closed:
                if not self._received:
                    await self._arrival.park()
                    continue
                self._received.popleft()()
                for _ in range(MAX_SETTLING_ROUNDS):
                    if not (tasks.runnable and self._received):
                        break
                    await trio.lowlevel.checkpoint()

    def close(self) -> None:
        self.closed = True
        self._hold_clock(False)
        self._answers.unpark_all()
        self._arrival.unpark()

    def _receive(self, messages: list[Message], taken: int, waits_for_trio: bool) -> None:
        if self.closed:  # Tasks may outlast the step.
            for message in messages:
                message()
        else:
            self._received += [*messages, partial(self._note_answer, taken, waits_for_trio)]
            self._arrival.unpark()

    def _note_answer(self, taken: int, waits_for_trio: bool) -> None:
        self._answered = taken
        if self.settled:
            self._answers.unpark_all()
            self._hold_clock(not waits_for_trio)

    def _hold_clock(self, hold: bool) -> None:
        if hold and self.virtual and not self.closed:
            if self._real_time is None:
                self._real_time = ExitStack()
                self._real_time.enter_context(in_real_time())
        elif self._real_time is not None:
            self._real_time.close()
            self._real_time = None

    # On asyncio

    def to_trio(self, message: Message) -> None:
        """`message` must not raise."""
        self._outbox.append(message)
        self._begin_turns()

    def _begin_turns(self) -> None:
        if not self._turning:
            self._turning = True
            self._queue_turn(0)

    def _queue_turn(self, rounds: int) -> None:
        self.scheduled = False
        self.loop.call_soon(self._turn, rounds, context=Context())

    def _turn(self, rounds: int) -> None:
        if self.scheduled and rounds < MAX_SETTLING_ROUNDS:
            self._queue_turn(rounds + 1)
        elif self._inbox:
            self._taken += 1
            self._queue_turn(0)
            self._inbox.popleft()()
        else:
            self._turning = False
            messages, self._outbox = self._outbox, []
            tell_trio(self.token, partial(self._receive, messages, self._taken, self._waits_for_trio()))
