"""Who runs next: mailboxes keep each actor's order, and slots limit each agent's running steps.

Each agent has a queue of its own, so that a slow or paused one holds up no other. The scheduler calls
nobody: workers take from `runnable`.
"""

from collections import OrderedDict, deque
from typing import Generic, Literal, TypeVar

import attrs
import trio

from xmlpipeline.journal import Event, agent_of, now
from xmlpipeline.pump.events import AGENT_STATE, AGENT_STEP, EventBus
from xmlpipeline.pump.registry import Registry
from xmlpipeline.pump.state import HAS_TURN, NOT_BEGUN, Delivery, LiveThread, Phase
from xmlpipeline.pump.timers import Timers

MAX_WAITING_OS_THREADS = 10_000
"""How many `def` steps of one agent may wait at a time before the next has to wait for a thread."""

AgentState = Literal["idle", "processing", "waiting", "error"]

K = TypeVar("K")


class KeyedQueues(Generic[K]):
    """A queue of deliveries for each key. Most hold one, which costs no container, and removal is O(1)."""

    def __init__(self) -> None:
        self.first: OrderedDict[K, Delivery] = OrderedDict()
        self._rest: dict[K, OrderedDict[Delivery, None]] = {}

    def add(self, key: K, delivery: Delivery) -> bool:
        """Returns whether it is first."""
        if self.first.setdefault(key, delivery) is delivery:
            return True
        self._rest.setdefault(key, OrderedDict())[delivery] = None
        return False

    def pop(self) -> Delivery:
        """Take the first of the key whose turn it is. That key's next one goes to the back."""
        key, delivery = self.first.popitem(last=False)
        if key in self._rest:
            self.first[key] = delivery
            self.remove(key, delivery)
        return delivery

    def remove(self, key: K, delivery: Delivery) -> Delivery | None:
        """Returns the one that this makes first, if any."""
        if (rest := self._rest.get(key)) is None:
            del self.first[key]
            return None
        following = None
        if self.first[key] is delivery:
            following = self.first[key] = rest.popitem(last=False)[0]
        else:
            del rest[delivery]
        if not rest:
            del self._rest[key]
        return following


@attrs.frozen
class AgentStatus:
    state: AgentState
    paused: bool
    current_thread: str | None
    queue_depth: int
    """Messages whose step has not begun, those held for approval included."""
    last_activity: int | None


def state_event(kind: str, agent: str, status: AgentStatus, thread_id: str | None) -> Event:
    fields = {
        "agent": agent,
        "state": status.state,
        "current_thread": status.current_thread,
        "paused": status.paused,
        "queue_depth": status.queue_depth,
    }
    return Event(kind, thread_id, (agent,), fields, at=now())


@attrs.define
class RunQueue:
    """The deliveries that have been given a slot, and that no worker has taken yet."""

    deliveries: deque[Delivery] = attrs.field(factory=deque)
    idle_workers: trio.lowlevel.ParkingLot = attrs.field(factory=trio.lowlevel.ParkingLot)
    spare_workers: int = 0
    """How many have no step: those that are idle, and those that are about to look for one."""
    closed: bool = False
    """No step begins any more, because the pump is stopping."""


class AgentQueue:
    """Shares one agent's `concurrency` slots: first to steps that were waiting, then to threads in turn."""

    def __init__(self, name: str, concurrency: int, events: EventBus, runnable: RunQueue) -> None:
        self.name = name
        self.concurrency = concurrency
        self.paused = False
        self.unsaved_resumes = 0
        """A pause holds at once, and a resume only when it is on disk."""
        self.depth = 0
        self.failed = False
        self.last_activity: int | None = None
        self.running: dict[Delivery, None] = {}
        self.waiting: dict[Delivery, None] = {}
        self._os_threads = trio.CapacityLimiter(2 * concurrency)
        self._ready = KeyedQueues[LiveThread]()
        self._resuming = trio.lowlevel.ParkingLot()
        self._promised = 0
        self._announced: tuple[object, ...] = ()
        self._events = events
        self._runnable = runnable

    @property
    def status(self) -> AgentStatus:
        steps = self.running or self.waiting
        state: AgentState = "error" if self.failed else "idle"
        if steps:
            state = "processing" if self.running else "waiting"
        thread_id = next(reversed(steps)).thread.id if steps else None
        return AgentStatus(state, self.paused, thread_id, self.depth, self.last_activity)

    @property
    def os_threads(self) -> trio.CapacityLimiter:
        """Limits the threads in which its blocking functions run."""
        self._fit_os_threads()
        return self._os_threads

    def resize(self, concurrency: int) -> None:
        self.concurrency = concurrency
        self._fit_os_threads()
        self.fill_slots()

    def resume_saved(self) -> None:
        self.unsaved_resumes -= 1
        self.fill_slots()

    def move(self, delivery: Delivery, phase: Phase) -> None:
        """Change its phase, and with it the depth."""
        self.depth += (phase in NOT_BEGUN) - (delivery.phase in NOT_BEGUN)
        delivery.enter(phase)

    def add_ready(self, delivery: Delivery) -> None:
        """Start its step now, or when its thread is next."""
        self.depth += delivery.phase not in NOT_BEGUN
        delivery.enter("ready")
        if not self._ready.first and self._may_start():
            self._start(delivery)
        else:
            self._ready.add(delivery.thread, delivery)

    def remove_ready(self, delivery: Delivery) -> None:
        self._ready.remove(delivery.thread, delivery)

    def suspend(self, delivery: Delivery) -> None:
        """Take back the slot of a step that waits."""
        self.running.pop(delivery, None)
        self.waiting[delivery] = None
        if self._os_threads.borrowed_tokens:
            self._fit_os_threads()
        self.fill_slots()
        self.announce(delivery.thread.id)

    async def wait_for_slot(self) -> None:
        """The caller then calls `resume` or `fill_slots`, before any checkpoint."""
        if not self._has_room():
            await self._resuming.park()
            self._promised -= 1

    def resume(self, delivery: Delivery) -> None:
        del self.waiting[delivery]
        self.running[delivery] = None
        self.announce(delivery.thread.id)

    def leave(self, delivery: Delivery) -> None:
        """Its worker is done with it."""
        self.running.pop(delivery, None)
        self.waiting.pop(delivery, None)
        self.last_activity = now()
        if self.waiting or self._ready.first:
            self.fill_slots()
        if self._events.subscribers or self._announced:
            self.announce(delivery.thread.id)

    def fill_slots(self) -> None:
        while self.waiting and self._resuming and self._has_room():
            self._promised += 1
            self._resuming.unpark()
        ready = self._ready
        while ready.first and self._may_start():
            self._start(ready.pop())

    def announce(self, thread_id: str | None = None) -> None:
        """Tell watchers, if the state has changed. `thread_id` is the thread that changed it."""
        if not self._events.subscribers:
            self._announced = ()
            return
        status, events = self.status, self._events
        shown = (status.state, status.paused)
        if shown != self._announced:
            self._announced = shown
            events.publish_live(state_event(AGENT_STATE, self.name, status, thread_id))
        elif events.demand.anywhere:
            events.note_activity()
            if thread_id is not None and AGENT_STEP in events.demand.anywhere:
                events.publish_live(state_event(AGENT_STEP, self.name, status, thread_id))

    def _fit_os_threads(self) -> None:
        # A `def` handler keeps its thread while it waits, and after it is cancelled until it returns.
        self._os_threads.total_tokens = 2 * self.concurrency + min(len(self.waiting), MAX_WAITING_OS_THREADS)

    def _has_room(self) -> bool:
        return len(self.running) + self._promised < self.concurrency

    def _may_start(self) -> bool:
        if len(self.running) + self._promised >= self.concurrency:
            return False
        return not (self.paused or self.unsaved_resumes or self._runnable.closed)

    def _start(self, delivery: Delivery) -> None:
        delivery.enter("running")
        self.depth -= 1
        self.running[delivery] = None
        if not self._runnable.deliveries:
            self._runnable.idle_workers.unpark()
        self._runnable.deliveries.append(delivery)
        if self._events.subscribers or self._announced:
            self.announce(delivery.thread.id)


class Scheduler:
    def __init__(self, registry: Registry, events: EventBus) -> None:
        self.queues: dict[str, AgentQueue] = {}
        self.runnable = RunQueue()
        self.timers = Timers(events.journal.now)
        self._registry = registry
        self._events = events
        self._mailboxes = KeyedQueues[tuple[LiveThread, str]]()
        """By actor. The first in each has the turn, and keeps it until the end of its step is on disk."""

    def queue(self, agent: str) -> AgentQueue:
        if (queue := self.queues.get(agent)) is None:
            spec = self._registry.agents.get(agent)
            queue = AgentQueue(agent, spec.concurrency if spec else 1, self._events, self.runnable)
            self.queues[agent] = queue
        return queue

    def configure(self, registry: Registry) -> None:
        self._registry = registry
        for name, spec in registry.agents.items():
            self.queue(name).resize(spec.concurrency)

    def enqueue(self, delivery: Delivery) -> None:
        """Put a message that is now on disk into its mailbox, unless it has been moved on meanwhile."""
        if delivery.phase != "committing":
            return
        actor = delivery.thread, delivery.message.recipient
        if delivery.agent in self._registry.stateless or self._mailboxes.add(actor, delivery):
            self.queues[delivery.agent].add_ready(delivery)
        else:
            self.queues[delivery.agent].move(delivery, "queued")

    def remove(self, delivery: Delivery, phase: Phase) -> bool:
        """Take it out of the queues, into `phase`. If this returns True, `pass_turn` must follow."""
        was = delivery.phase
        if was == "ending":  # The usual case, in which it is in no queue.
            delivery.enter(phase)
            return True
        queue = self.queue(delivery.agent)
        queue.move(delivery, phase)
        if was == "ready":
            queue.remove_ready(delivery)
        elif was == "scheduled":
            self.timers.discard()
        elif was == "queued":
            self._mailboxes.remove((delivery.thread, delivery.message.recipient), delivery)
        return was in HAS_TURN

    def pass_turn(self, delivery: Delivery) -> None:
        """Give its actor's turn to the next message, if it had the turn: a stateless agent has none."""
        actor = delivery.thread, delivery.message.recipient
        if self._mailboxes.first.get(actor) is delivery and (
            following := self._mailboxes.remove(actor, delivery)
        ):
            self.queues[delivery.agent].add_ready(following)

    def unload(self, thread: LiveThread) -> None:
        """Forget a thread in which no step has begun."""
        for delivery in [d for d in thread.work.values() if self.remove(d, "unloaded")]:
            self.pass_turn(delivery)

    def find_cycle(self, asker: Delivery, address: str) -> str | None:
        """Words for the actors that would wait for ever if `asker` waited on the one at `address`."""
        if agent_of(address) in self._registry.stateless:
            return None

        def first_at(actor: str) -> Delivery | None:
            return self._mailboxes.first.get((asker.thread, actor))

        seen: set[Delivery] = set()
        firsts = [first] if (first := first_at(address)) else []
        # A step that a reload had held for approval has lost its turn, and still waits for its asks.
        waiting: Delivery | None = asker
        while waiting is not None:
            if waiting.message.recipient == address and not waiting.settled:
                firsts.append(waiting)
            waiting = waiting.asker
        paths = [(first, [asker.message.recipient]) for first in firsts]
        while paths:
            step, path = paths.pop()
            path = [*path, step.message.recipient]
            if step is asker:
                return f"ask cycle: {' -> '.join(path)} would wait for ever"
            if step not in seen and step.memos is not None:
                seen.add(step)
                paths += [(first_at(d.message.recipient) or d, path) for d in step.memos.asked.values()]
        return None
