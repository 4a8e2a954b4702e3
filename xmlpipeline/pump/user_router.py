"""Hands each event to the end user whose thread it is. Other users' watchers add nothing to its cost."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager

import attrs
import trio

from xmlpipeline.journal import Event, Message
from xmlpipeline.journal.users import THREAD_EVENTS
from xmlpipeline.pump.events import MAX_QUEUED_BYTES, MAX_QUEUED_EVENTS, EventBus


@attrs.define(eq=False)
class UserQueue:
    """The events of one user's threads, inner ones too, for one watcher."""

    events: list[Message | Event] = attrs.field(factory=list)
    size: int = 0
    lost_after: int | None = None
    """Set when events after this seq were missed. None are queued until the watcher has cleared it."""
    changed: trio.lowlevel.ParkingLot = attrs.field(factory=trio.lowlevel.ParkingLot)

    def take(self) -> list[Message | Event]:
        events, self.events, self.size = self.events, [], 0
        return events

    def complete_to(self, newest: int) -> int:
        """The seq up to which all has been taken, where `newest` is the last that was routed."""
        if self.lost_after is not None:
            return self.lost_after
        return next((event.seq - 1 for event in self.events if event.seq), newest)

    def put(self, event: Message | Event, newest: int) -> None:
        if self.lost_after is None:
            self.events.append(event)
            self.size += event.size
            if len(self.events) > MAX_QUEUED_EVENTS or self.size > MAX_QUEUED_BYTES:
                self.lose(newest)
            self.changed.unpark()

    def lose(self, newest: int) -> None:
        self.lost_after = self.complete_to(newest)
        self.take()
        self.changed.unpark()


@attrs.define(eq=False)
class _User:
    queues: list[UserQueue] = attrs.field(factory=list)
    threads: set[str] = attrs.field(factory=set)


class UserRouter:
    """One subscriber of the bus for all the users who watch this node."""

    def __init__(self, bus: EventBus) -> None:
        self.seq = 0
        """The newest journalled event that has been routed."""
        self._bus = bus
        self._users: dict[str, _User] = {}
        self._owners: dict[str | None, _User] = {}
        """By id, the active threads of those users."""

    @contextmanager
    def queue(self, name: str) -> Iterator[UserQueue]:
        """For the threads that become active from now on, and for those that are given to `follow`."""
        if not self._users:
            self.seq = self._bus.seq
            self._bus.subscribe(self)
        user, queue = self._users.setdefault(name, _User()), UserQueue()
        user.queues.append(queue)
        try:
            yield queue
        finally:
            user.queues.remove(queue)
            if not user.queues:
                for thread_id in self._users.pop(name).threads:
                    del self._owners[thread_id]
            if not self._users:
                self._bus.unsubscribe(self)

    def follow(self, name: str, thread_ids: Iterable[str]) -> None:
        user = self._users[name]
        for thread_id in thread_ids:
            user.threads.add(thread_id)
            self._owners[thread_id] = user

    def offer(self, events: Sequence[Message | Event], size: int) -> None:
        for event in events:
            if isinstance(event, Message) or event.kind not in THREAD_EVENTS:
                self.offer_live(event)
            elif (name := event.fields.get("user")) in self._users and event.thread_id:
                self.follow(name, [event.thread_id])
                self.offer_live(event)
                if event.fields.get("status", "active") != "active":
                    self._owners.pop(event.thread_id).threads.remove(event.thread_id)
            self.seq = event.seq

    def offer_live(self, event: Message | Event) -> None:
        if (user := self._owners.get(event.thread_id)) is not None:
            for queue in user.queues:
                queue.put(event, self.seq)

    def forget(self, thread_ids: Collection[str | None]) -> None:
        for queue in self._queues():
            queue.events = [event for event in queue.events if event.thread_id not in thread_ids]

    def fall_behind(self) -> None:
        for queue in self._queues():
            queue.lose(self.seq)
        self.seq = self._bus.seq

    def _queues(self) -> Iterator[UserQueue]:
        return (queue for user in self._users.values() for queue in user.queues)
