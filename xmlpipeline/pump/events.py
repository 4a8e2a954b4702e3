"""Events on their way to watchers. The pump hands them over and never waits."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol

import attrs
import trio

from xmlpipeline.journal import Event, Journal, Message, reads
from xmlpipeline.journal.reads import HOLE
from xmlpipeline.settings.specs import CONSOLE

MAX_QUEUED_EVENTS = 10_000
MAX_QUEUED_BYTES = 64 * 1024 * 1024
LAGGING = 1000
"""With this many events queued, a watcher gets each agent's latest state rather than every one."""
STALL_TIMEOUT = 5.0
"""A watcher whose queue overflows is dropped if it has taken nothing for this many seconds."""
CATCH_UP_PAGE = 1000

THREAD_CANCELLED = "thread_cancelled"
THREAD_ERASED = "thread_erased"

AGENT_STATE = "agent_state"
AGENT_STEP = "(step)"
"""A step began or ended, and left its agent's state as it was. Only that thread's watchers are told."""
MESSAGE_ENDED = "message_ended"

OPT_IN = frozenset(
    {
        "token", "reasoning", MESSAGE_ENDED,
        "run.token", "run.llm_iteration_started", "run.task_input", "run.metrics_snapshot",
    }
)  # fmt: skip
"""Too many to send to anyone who has not asked for them by name."""
_UNASKED = OPT_IN | {HOLE}

KERNEL_EVENTS = frozenset(
    {
        "message", "thread_created", "thread_updated", "error", "step_retried", "signal_awaited",
        "approval_requested", "approval_decided", "agent_state", "agent_updated", "organism_reloaded",
        "connected", "disconnected", "ack", "gap", "batch", HOLE, AGENT_STEP,
    }
)  # fmt: skip
"""The kinds that `ctx.emit` refuses. Add no name that a handler may be using: its own event has no `seq`."""

_FAILURE_KINDS = ("error", "approval_decided", THREAD_CANCELLED)
_AWAITED_KINDS = ("thread_updated", *_FAILURE_KINDS)
_Topic = tuple[str, str | None]
"""What a caller waits for, and the id of the thread or inject."""


class Gap(Exception):
    """Some events after the watcher's `seq` are no longer in the journal, or never were."""


class TooSlow(Exception):
    """The watcher stopped taking events. A new one can go on from its `seq`."""


@attrs.frozen
class Filter:
    """The events that a watcher wants: those that pass each part that is set. `*` is all but `OPT_IN`."""

    threads: frozenset[str] | None = None
    agents: frozenset[str] | None = None
    events: frozenset[str] | None = None

    def passes(self, event: Message | Event) -> bool:
        if self.threads is not None and event.thread_id not in self.threads:
            return False
        if self.agents is not None and self.agents.isdisjoint(event.agents):
            return False
        return self.wants(event.kind)

    def select(self, events: Sequence[Message | Event]) -> list[Message | Event]:
        if self == EVERYTHING:
            return [event for event in events if event.kind not in _UNASKED]
        return list(filter(self.passes, events))

    def wants(self, kind: str) -> bool:
        if self.events is not None and kind in self.events:
            return kind != HOLE
        return (self.events is None or "*" in self.events) and kind not in _UNASKED


EVERYTHING = Filter()


class Demand:
    """Which of the events that cost something to make are wanted, by this node's watchers or by others'."""

    def __init__(self) -> None:
        self.here: frozenset[str] = frozenset()
        self.anywhere: frozenset[str] = frozenset()
        self.on_change: Callable[[], None] = lambda: None
        """Called when `here` has changed."""
        self._counts: Counter[str] = Counter()
        self._elsewhere: frozenset[str] = frozenset()

    def count(self, filter: Filter, change: int) -> None:
        """Add a watcher's filter with 1, or remove it with -1."""
        kinds = [kind for kind in (AGENT_STATE, MESSAGE_ENDED) if filter.wants(kind)]
        if AGENT_STATE in kinds and filter.threads is not None:
            kinds.append(AGENT_STEP)
        self._counts.update(dict.fromkeys(kinds, change))
        if (here := frozenset(+self._counts)) != self.here:
            self.here, self.anywhere = here, here | self._elsewhere
            self.on_change()

    def set_elsewhere(self, kinds: Iterable[str]) -> None:
        self._elsewhere = frozenset(kinds)
        self.anywhere = self.here | self._elsewhere


class Subscriber(Protocol):
    """What the bus hands events to: a `Watcher`, or the router of end users' events."""

    def offer(self, events: Sequence[Message | Event], size: int) -> None: ...
    def offer_live(self, event: Event) -> None: ...
    def forget(self, thread_ids: Collection[str | None]) -> None: ...
    def fall_behind(self) -> None: ...


class Watcher:
    """A subscription: each journalled event after `seq` once and in order, with live events among them.

    One that is behind reads the journal until it has caught up, and meanwhile misses live events
    other than the agents' latest states. `filter` may be replaced at any time.
    """

    def __init__(self, bus: "EventBus", since: int, filter: Filter) -> None:
        self.seq = since
        self._filter = filter
        self._busy: dict[str, str] = {}
        """For a watcher of threads: each agent that it last heard was busy, with the thread concerned."""
        self._bus = bus
        self._behind = since != bus.seq
        self._dropped = False
        self._queue: list[Message | Event] = []
        self._size = 0
        self._states: dict[str, Event] = {}
        self._taken_at = trio.current_time()
        self._idle = trio.lowlevel.ParkingLot()

    @property
    def filter(self) -> Filter:
        return self._filter

    @filter.setter
    def filter(self, filter: Filter) -> None:
        if self in self._bus.watchers:
            self._bus.demand.count(filter, 1)
            self._bus.demand.count(self._filter, -1)
        self._filter = filter

    async def receive(self) -> list[Message | Event]:
        """The next events, at least one. Raises `Gap`, `TooSlow` or `JournalError`."""
        await trio.lowlevel.checkpoint()
        while True:
            if self._dropped:
                raise TooSlow(f"more than {MAX_QUEUED_EVENTS} events behind and not reading")
            if not (self._behind or self._queue or self._states):
                await self._idle.park()
                continue
            self._taken_at = trio.current_time()
            events = await self._read_journal() if self._behind else self._take_queue()
            if events := self.filter.select(events):
                return events

    def offer(self, events: Sequence[Message | Event], size: int) -> None:
        if self._behind:
            return
        if not self._queue:
            self._taken_at = trio.current_time()
        self._queue += events
        self._size += size
        if len(self._queue) > MAX_QUEUED_EVENTS or self._size > MAX_QUEUED_BYTES:
            self._dropped = trio.current_time() - self._taken_at > STALL_TIMEOUT
            self.fall_behind()
        self._idle.unpark()

    def offer_live(self, event: Event) -> None:
        if event.kind in (AGENT_STATE, AGENT_STEP) and self._filter.threads is not None:
            event = self._for_own_threads(event, self._filter.threads)
        if event.kind == AGENT_STEP or not self._filter.passes(event):
            return
        if event.kind == AGENT_STATE and (self._behind or len(self._queue) >= LAGGING):
            self._states[event.agents[0]] = event
        else:
            self.offer((event,), event.size)

    def _for_own_threads(self, event: Event, threads: frozenset[str]) -> Event:
        """Once an agent has taken up a watched thread, its states count as that thread's until it rests."""
        agent = event.agents[0]
        if event.thread_id is not None and event.thread_id in threads:
            thread_id = event.thread_id
        elif event.kind == AGENT_STATE and agent in self._busy:
            thread_id = self._busy[agent]
        else:
            return event
        if event.fields["state"] in ("processing", "waiting"):
            self._busy[agent] = thread_id
        else:
            self._busy.pop(agent, None)
        return attrs.evolve(event, kind=AGENT_STATE, thread_id=thread_id, frame=None)

    def forget(self, thread_ids: Collection[str | None]) -> None:
        """Drop the queued events of threads that have been erased."""
        self._queue = [e for e in self._queue if e.thread_id not in thread_ids or e.kind == "agent_state"]

    def fall_behind(self) -> None:
        states = {e.agents[0]: e for e in self._queue if isinstance(e, Event) and e.kind == "agent_state"}
        self._states = states | self._states
        self._queue, self._size, self._behind = [], 0, True
        self._idle.unpark()

    def _take_queue(self) -> list[Message | Event]:
        seen = self.seq
        events = [event for event in self._queue if not 0 < event.seq <= seen]
        events += self._states.values()
        self._queue, self._size, self._states = [], 0, {}
        self.seq = max(seen, self._bus.seq)
        return events

    async def _read_journal(self) -> list[Message | Event]:
        events = await self._bus.journal.events_after(self.seq, CATCH_UP_PAGE, reads.STREAM_PAGE_BYTES)
        if events is None:
            raise Gap(f"the events after {self.seq} are not all in the journal")
        if events:
            self.seq = events[-1].seq
        if self.seq >= self._bus.seq:
            self._behind = False
            events += self._take_queue()
        return events


class EventBus:
    """Hands each commit's events, and live ones, to the watchers of this node."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.seq = 0
        """The newest journalled event that has been handed to watchers."""
        self.watchers: list[Subscriber] = []
        self.subscribers = 0
        """How many may want live events: the watchers, and the other nodes as one."""
        self.publish_live: Callable[[Event], None] = self.deliver_live
        self.demand = Demand()
        self.shown: dict[str, tuple[int, str | None]] = {}
        """Each agent's queue depth and current thread, as watchers last heard them."""
        self.activity = trio.Event()
        """Set when those may have changed, if anyone is watching."""
        self.outcomes_awaited = 0
        """How many callers are within `inject_outcome`."""
        self._waiters: dict[_Topic, dict[trio.Event, None]] = {}

    @contextmanager
    def watch(self, since: int | None, filter: Filter) -> Iterator[Watcher]:
        watcher = Watcher(self, self.seq if since is None else since, filter)
        self.subscribe(watcher)
        self.demand.count(filter, 1)
        try:
            yield watcher
        finally:
            self.unsubscribe(watcher)
            self.demand.count(watcher.filter, -1)

    def subscribe(self, subscriber: Subscriber) -> None:
        self.watchers.append(subscriber)
        self.subscribers += 1

    def unsubscribe(self, subscriber: Subscriber) -> None:
        self.watchers.remove(subscriber)
        self.subscribers -= 1

    def note_activity(self) -> None:
        if AGENT_STATE in self.demand.here:
            self.activity.set()

    def relay_to(self, relay: Callable[[Event], None] | None) -> None:
        """Hand live events to `relay`, which then calls `deliver_live`; with None, deliver them at once."""
        self.publish_live = relay or self.deliver_live
        self.subscribers = len(self.watchers) + (relay is not None)

    def thread_end(self, thread_id: str) -> AbstractContextManager[trio.Event]:
        """An event that is set when the thread's next end is on disk, or by `wake`."""
        return self._awaiting(("end", thread_id))

    @contextmanager
    def inject_outcome(self, thread_id: str, inject_id: str) -> Iterator[trio.Event]:
        """Like `thread_end`, but also set by a reply to this inject, and by what may be its failure."""
        self.outcomes_awaited += 1
        try:
            with self._awaiting(("end", thread_id), ("failure", thread_id), ("reply", inject_id)) as happened:
                yield happened
        finally:
            self.outcomes_awaited -= 1

    @contextmanager
    def _awaiting(self, *topics: _Topic) -> Iterator[trio.Event]:
        happened = trio.Event()
        for topic in topics:
            self._waiters.setdefault(topic, {})[happened] = None
        try:
            yield happened
        finally:
            for topic in topics:
                del self._waiters[topic][happened]
                if not self._waiters[topic]:
                    del self._waiters[topic]

    @property
    def awaited(self) -> bool:
        return bool(self._waiters)

    def wake(self, topics: Iterable[_Topic] | None = None) -> None:
        """Let go of those who wait for these topics, or for any."""
        for topic in self._waiters if topics is None else topics:
            for happened in self._waiters.get(topic, ()):
                happened.set()

    async def wake_between(self, after: int, last: int) -> None:
        """`wake` for a stretch of events that will not be published here."""
        events, replied = await self.journal.read(reads.awaited_between, after, last, _AWAITED_KINDS)
        self.wake([*_topics(events), *(("reply", inject_id) for inject_id in replied)])

    def skip_to(self, seq: int) -> None:
        """Learn of events that were committed without passing through here."""
        if seq != self.seq:
            self.seq = seq
            for watcher in self.watchers:
                watcher.fall_behind()

    def publish(self, events: Sequence[Message | Event]) -> None:
        """Hand over the events of one commit."""
        if not events:
            return
        self.skip_to(events[0].seq - 1)
        self.seq = events[-1].seq
        if self.watchers:
            size = sum([event.size for event in events])
            erased = {event.thread_id for event in events if event.kind == THREAD_ERASED}
            for watcher in self.watchers:
                if erased:
                    watcher.forget(erased)
                watcher.offer(events, size)
        if self._waiters:
            self.wake(_topics(events))

    def deliver_live(self, event: Event) -> None:
        if event.kind == AGENT_STATE:
            self.shown[event.agents[0]] = event.fields["queue_depth"], event.fields["current_thread"]
        for watcher in self.watchers:
            watcher.offer_live(event)


def _topics(events: Iterable[Message | Event]) -> Iterator[_Topic]:
    for event in events:
        if isinstance(event, Message):
            if event.recipient == CONSOLE:
                yield "reply", event.inject_id
        elif event.kind in _FAILURE_KINDS:
            yield "failure", event.thread_id
        elif event.kind == "thread_updated" and event.fields["status"] != "active":
            yield "end", event.thread_id
