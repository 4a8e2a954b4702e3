"""The events that an end user is shown. A kind or a field that is not named here is not shown."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

import attrs

from xmlpipeline.journal import Event, Journal, Message, users
from xmlpipeline.pump import Filter, Gap, StreamPump, Watcher
from xmlpipeline.pump.events import CATCH_UP_PAGE, EVERYTHING
from xmlpipeline.web.grants import Grant
from xmlpipeline.web.users import as_seen_by_user

_WATCHED = Filter(events=frozenset({"message", "token", "model_failed", *users.EVENT_KINDS}))
_FIELDS = {
    "token": ("text", "agent", "call_id", "inject_id", "answer"),
    "model_failed": ("agent", "call_id", "inject_id"),
    "thread_cancelled": ("inject_ids",),
}


class UserWatcher:
    """Like a `Watcher`, for what one user may see of their own threads."""

    def __init__(
        self, journal: Journal, live: Watcher, user: str, start: users.Position, seq: int, filter: Filter
    ) -> None:
        self.filter = filter
        """Applied to the events as they are shown, so that it cannot be used to ask about the rest."""
        self._journal = journal
        self._live = live
        self._user = user
        self._start = start.seq
        """Events up to this one are read from the journal, and later ones come from `live`."""
        self._active: dict[str, set[str]] = {thread_id: set() for thread_id in start.active}
        """The user's active threads, each with the model calls whose tokens were shown."""
        self._read_to = seq

    @property
    def seq(self) -> int:
        return max(self._start, self._live.seq) if self._read_to == self._start else self._read_to

    async def receive(self) -> list[Message | Event]:
        """The next events, at least one. Raises what `Watcher.receive` does."""
        while True:
            behind = self._read_to != self._start
            own = await self._read_journal() if behind else self._own(await self._live.receive())
            if events := self.filter.select([shown for each in own if (shown := _shown(each, self._user))]):
                return events

    async def _read_journal(self) -> list[Message | Event]:
        events = await self._journal.read(
            users.events_between, self._user, self.seq, self._start, CATCH_UP_PAGE
        )
        if events is None:
            raise Gap(f"the events after {self.seq} are not all in the journal")
        self._read_to = events[-1].seq if events else self._start
        return events

    def _own(self, events: Iterable[Message | Event]) -> Iterable[Message | Event]:
        """Those of the user's threads. A thread says whose it is each time that it becomes active."""
        for event in events:
            if event.thread_id is None or 0 < event.seq <= self._start:
                continue
            if isinstance(event, Message) or event.kind not in users.THREAD_EVENTS:
                if event.thread_id in self._active and _concerns_user(event, self._active[event.thread_id]):
                    yield event
            elif event.fields.get("user") == self._user:
                if event.fields.get("status", "active") == "active":
                    self._active.setdefault(event.thread_id, set())
                else:
                    self._active.pop(event.thread_id, None)
                yield event


@asynccontextmanager
async def watch_as(
    pump: StreamPump, grant: Grant, since: int | None = None, filter: Filter = EVERYTHING
) -> AsyncIterator[Watcher | UserWatcher]:
    """`StreamPump.watch`, for the events that the caller may see."""
    if grant.user is None:
        with pump.watch(since, filter) as watcher:
            yield watcher
        return
    with pump.watch(None, _WATCHED) as live:
        start = await pump.journal.read(users.position, grant.user)
        yield UserWatcher(
            pump.journal, live, grant.user, start, start.seq if since is None else since, filter
        )


def _concerns_user(event: Message | Event, calls: set[str]) -> bool:
    """Of a model call, a user learns only if it writes the answer. Such a one is added to `calls`."""
    if isinstance(event, Message) or event.kind not in ("token", "model_failed"):
        return True
    call_id = str(event.fields.get("call_id"))
    if event.kind == "model_failed":
        return call_id in calls
    if is_answer := event.fields.get("answer") is True:
        calls.add(call_id)
    return is_answer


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
    elif event.kind in _FIELDS:
        fields = {name: said[name] for name in _FIELDS[event.kind] if name in said}
        agents = agents if "agent" in _FIELDS[event.kind] else ()
    else:
        return None
    return attrs.evolve(event, agents=agents, fields=fields, frame=None)
