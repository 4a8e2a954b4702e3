"""Who runs next. Each agent has a lane, so that a slow or paused one holds up no other."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Literal

import attrs
import trio

from xmlpipeline.journal import Event, now
from xmlpipeline.pump.events import Hub
from xmlpipeline.pump.state import Delivery, LiveThread

AgentState = Literal["idle", "processing", "waiting", "error"]


@attrs.frozen
class AgentStatus:
    state: AgentState
    paused: bool
    current_thread: str | None
    queue_depth: int
    """Messages whose step has not begun, those held for approval included."""
    last_activity: int | None


class Lane:
    """Shares one agent's `concurrency` slots: first to steps that were waiting, then to threads in turn."""

    def __init__(
        self, name: str, concurrency: int, hub: Hub, start: Callable[[Delivery, "Lane"], None]
    ) -> None:
        self.name = name
        self.concurrency = concurrency
        self.paused = False
        self.closed = False
        """No step begins any more, because the pump is stopping."""
        self.depth = 0
        self.failed = False
        self.last_activity: int | None = None
        self.running: dict[Delivery, None] = {}
        self.waiting: dict[Delivery, None] = {}
        # A cancelled `def` handler keeps its thread until it returns, hence the room to spare.
        self.workers = trio.CapacityLimiter(2 * concurrency)
        self._ready: OrderedDict[LiveThread, list[Delivery]] = OrderedDict()
        self._resuming = trio.lowlevel.ParkingLot()
        self._promised = 0
        self._announced: tuple[object, ...] = ()
        self._hub = hub
        self._start = start

    @property
    def status(self) -> AgentStatus:
        steps = self.running or self.waiting
        state: AgentState = "error" if self.failed else "idle"
        if steps:
            state = "processing" if self.running else "waiting"
        thread_id = next(reversed(steps)).thread.id if steps else None
        return AgentStatus(state, self.paused, thread_id, self.depth, self.last_activity)

    def resize(self, concurrency: int) -> None:
        self.concurrency = concurrency
        self.workers.total_tokens = 2 * concurrency
        self.advance()

    def expect(self, delivery: Delivery) -> None:
        delivery.queued = True
        self.depth += 1

    def offer(self, delivery: Delivery) -> None:
        """Start its step now, or when its thread's turn comes."""
        if not self._ready and not self.paused and not self.closed and self._has_room():
            self._begin(delivery)
            return
        delivery.ready = True
        self._ready.setdefault(delivery.thread, []).append(delivery)

    def forget(self, delivery: Delivery) -> None:
        """Its step will never begin."""
        if delivery.queued:
            delivery.queued = False
            self.depth -= 1
        if delivery.ready:
            delivery.ready = False
            queue = self._ready[delivery.thread]
            queue.remove(delivery)
            if not queue:
                del self._ready[delivery.thread]

    def suspend(self, delivery: Delivery) -> None:
        del self.running[delivery]
        self.waiting[delivery] = None
        self.advance()
        self.announce(delivery.thread.id)

    async def turn(self) -> None:
        """Wait for a free slot. The caller then calls `resume` or `advance`, before any checkpoint."""
        if not self._has_room():
            await self._resuming.park()
            self._promised -= 1

    def resume(self, delivery: Delivery) -> None:
        del self.waiting[delivery]
        self.running[delivery] = None
        self.announce(delivery.thread.id)

    def leave(self, delivery: Delivery) -> None:
        self.running.pop(delivery, None)
        self.waiting.pop(delivery, None)
        self.last_activity = now()
        self.advance()
        self.announce(delivery.thread.id)

    def advance(self) -> None:
        while self._resuming and self._has_room():
            self._promised += 1
            self._resuming.unpark()
        while self._ready and not self.paused and not self.closed and self._has_room():
            thread, queue = self._ready.popitem(last=False)
            delivery = queue.pop(0)
            if queue:
                self._ready[thread] = queue
            delivery.ready = False
            self._begin(delivery)

    def announce(self, thread_id: str | None = None) -> None:
        """Tell watchers, if the state has changed. `thread_id` is the thread that changed it."""
        if not self._hub.audience:
            self._announced = ()
            return
        status = self.status
        shown = (status.state, status.paused)
        if shown != self._announced:
            self._announced = shown
            fields = {
                "agent": self.name,
                "state": status.state,
                "current_thread": status.current_thread,
                "paused": status.paused,
                "queue_depth": status.queue_depth,
            }
            self._hub.publish_live(Event("agent_state", thread_id, (self.name,), fields, at=now()))

    def _has_room(self) -> bool:
        return len(self.running) + self._promised < self.concurrency

    def _begin(self, delivery: Delivery) -> None:
        delivery.queued = False
        self.depth -= 1
        self.running[delivery] = None
        self._start(delivery, self)
        self.announce(delivery.thread.id)
