"""The events that an end user is shown. A kind or a field that is not named here is not shown."""

from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import attrs
import trio

from xmlpipeline.journal import Event, Message, users
from xmlpipeline.pump import Filter, Gap, StreamPump, Watcher
from xmlpipeline.pump.events import CATCH_UP_PAGE, EVERYTHING
from xmlpipeline.pump.user_router import UserQueue
from xmlpipeline.web.grants import Grant
from xmlpipeline.web.users import as_seen_by_user

REMEMBERED_CALLS = 100
"""So many of the latest model calls whose tokens were shown can still be shown to have failed."""

_FIELDS = {
    "token": ("text", "agent", "call_id", "inject_id", "answer"),
    "model_failed": ("agent", "call_id", "inject_id"),
}


class UserWatcher:
    """Like a `Watcher`, for what one user may see of their own threads."""

    def __init__(self, pump: StreamPump, user: str, queue: UserQueue, filter: Filter) -> None:
        self.filter = filter
        """Applied to the events as they are shown, so that it cannot be used to ask about the rest."""
        self._pump = pump
        self._user = user
        self._queue = queue
        self._queued_after = 0
        """Events up to this seq are read from the journal, and later ones come from the queue."""
        self._read_to = 0
        self._calls: deque[object] = deque(maxlen=REMEMBERED_CALLS)

    @property
    def seq(self) -> int:
        if self._read_to != self._queued_after:
            return self._read_to
        return max(self._read_to, self._queue.complete_to(self._pump.user_router.seq))

    async def start(self, since: int | None) -> None:
        """Have the user's active threads routed to the queue. What it lacks until then is in the journal."""
        router, self._queue.lost_after = self._pump.user_router, None
        try:
            position = await self._pump.journal.read(users.position, self._user)
        except BaseException:
            self._queue.lost_after = since
            raise
        router.follow(self._user, position.active)
        self._queued_after = max(position.seq, router.seq)
        self._read_to = position.seq if since is None else since

    async def receive(self) -> list[Message | Event]:
        """The next events, at least one. Raises `Gap` or `JournalError`."""
        await trio.lowlevel.checkpoint()
        while True:
            if self._read_to != self._queued_after:
                own = await self._read_journal()
            elif self._queue.lost_after is not None:
                await self.start(self.seq)
                continue
            elif not (own := self._take_queue()):
                await self._queue.changed.park()
            shown = [seen for each in own if self._concerns_user(each) and (seen := _shown(each, self._user))]
            if events := self.filter.select(shown):
                return events

    async def _read_journal(self) -> list[Message | Event]:
        events = await self._pump.journal.read(
            users.events_between, self._user, self._read_to, self._queued_after, CATCH_UP_PAGE
        )
        if events is None:
            raise Gap(f"the events after {self.seq} are not all in the journal")
        self._read_to = events[-1].seq if events else self._queued_after
        return events

    def _take_queue(self) -> list[Message | Event]:
        """Without those that were read from the journal, or the live ones that came before them."""
        events = self._queue.take()
        read = [place for place, event in enumerate(events) if 0 < event.seq <= self._queued_after]
        return events[read[-1] + 1 :] if read else events

    def _concerns_user(self, event: Message | Event) -> bool:
        """Of a model call, a user learns only if it writes the answer."""
        if isinstance(event, Message) or event.kind not in ("token", "model_failed"):
            return True
        call_id = event.fields.get("call_id")
        if event.kind == "model_failed":
            return call_id in self._calls
        if (is_answer := event.fields.get("answer") is True) and call_id not in self._calls:
            self._calls.append(call_id)
        return is_answer


@asynccontextmanager
async def watch_as(
    pump: StreamPump, grant: Grant, since: int | None = None, filter: Filter = EVERYTHING
) -> AsyncIterator[Watcher | UserWatcher]:
    """`StreamPump.watch`, for the events that the caller may see."""
    if grant.user is None:
        with pump.watch(since, filter) as watcher:
            yield watcher
        return
    with pump.user_router.queue(grant.user) as queue:
        own = UserWatcher(pump, grant.user, queue, filter)
        await own.start(since)
        yield own


def _shown(event: Message | Event, user: str) -> Message | Event | None:
    """An event of the user's own thread, as they see it."""
    if isinstance(event, Message):
        return as_seen_by_user(event) if users.is_shown(event, user) else None
    said, agents = event.fields, event.agents
    if event.kind == "thread_created":
        fields = {"participants": said["participants"], "key": said.get("key"), "user": user}
    elif event.kind == "thread_updated" and "tags" not in said:
        # A thread's first two participants are the console and the agent that the user addressed.
        fields, agents = {"status": said["status"], "error": None, "user": user}, agents[:2]
    elif event.kind == "thread_cancelled" and event.seq:
        fields, agents = {"inject_ids": said["inject_ids"]}, ()
    elif event.kind in _FIELDS:
        fields = {name: said[name] for name in _FIELDS[event.kind] if name in said}
    else:
        return None
    return attrs.evolve(event, agents=agents, fields=fields, frame=None)
