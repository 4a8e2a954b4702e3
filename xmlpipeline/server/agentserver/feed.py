"""The event feed: a snapshot, then each later event once and in order."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Annotated, Any, Literal

import attrs
import trio

from xmlpipeline import journal
from xmlpipeline.journal import NO_TAGS, lists, to_iso
from xmlpipeline.organism import Organism
from xmlpipeline.pump import Filter, Gap, Watcher
from xmlpipeline.server.agentserver import views
from xmlpipeline.server.agentserver.base import api
from xmlpipeline.web.grants import Grant
from xmlpipeline.web.json_types import Length
from xmlpipeline.web.output import preserialize
from xmlpipeline.web.race import race
from xmlpipeline.web.user_events import UserWatcher, watch_as

Names = Annotated[list[str] | None, Length(0, 1000)]
FeedEvent = journal.Message | journal.Event

MAX_BATCH_EVENTS = 500
MAX_BATCH_BYTES = 256 * 1024


@attrs.frozen
class EventFilter:
    """An event must pass each list that is given and not empty."""

    threads: Names = None
    agents: Names = None
    events: Names = None

    @property
    def filter(self) -> Filter:
        return Filter(
            *(frozenset(names) if names else None for names in (self.threads, self.agents, self.events))
        )


@attrs.frozen(kw_only=True)
class Connected:
    event: Literal["connected"] = "connected"
    seq: Annotated[int, "The events that follow are those after this one"]
    organism: Annotated[views.OrganismInfo | None, "Null for a user, whose `agents` are empty too"]
    agents: list[views.Agent]
    threads: list[views.Thread]


@attrs.frozen(kw_only=True)
class GapNotice:
    event: Literal["gap"] = "gap"
    since: int
    message: str


def render(event: FeedEvent) -> Any:
    """The event as JSON text, made once for all watchers."""
    if event.frame is None:
        event.frame = preserialize(_fields(event))
    return event.frame


def _fields(event: FeedEvent) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "event": event.kind,
        "thread_id": event.thread_id,
        "timestamp": to_iso(event.at),
    }
    if event.seq:
        fields["seq"] = event.seq
    if isinstance(event, journal.Message):
        fields["message"] = api.codec.write(views.show_message(event))
    elif event.kind == "thread_created":
        created = fields["timestamp"]
        thread = {"id": event.thread_id, "status": "active", "key": None, "user": None, "tags": NO_TAGS}
        fields["thread"] = {**thread, **event.fields, "created_at": created}
    else:
        fields.update((key, value) for key, value in event.fields.items() if key not in fields)
    return fields


@attrs.define(eq=False)
class Feed:
    """One client's subscription to events, which both /ws and /events run."""

    _organism: Organism
    _grant: Grant
    filter: Filter
    _announce: Callable[[Connected | GapNotice], Awaitable[None]]
    _deliver: Callable[[Sequence[FeedEvent]], Awaitable[None]]
    connected: trio.Event = attrs.field(init=False, factory=trio.Event)
    """Set once the first snapshot has been sent."""
    pause: float = attrs.field(init=False, default=0.0)
    """Seconds for which events gather after a batch that was not full."""
    _watcher: Watcher | UserWatcher | None = attrs.field(init=False, default=None)
    _busy: bool = attrs.field(init=False, default=True)

    def select(self, selection: EventFilter) -> None:
        self.filter = selection.filter
        if self._watcher is not None:
            self._watcher.filter = self.filter

    async def run(self, since: int | None) -> None:
        """Returns when the organism has stopped and its last event is out. Raises `TooSlow`."""
        await race(lambda: self._follow(since), self._finish)

    async def _follow(self, since: int | None) -> None:
        while True:
            # Watching begins before the snapshot is read, so that nothing falls between the two.
            async with watch_as(self._organism.pump, self._grant, since, self.filter) as watcher:
                self._watcher, watcher.filter = watcher, self.filter
                if isinstance(watcher, UserWatcher):
                    await self._announce(await self._user_snapshot(watcher))
                else:
                    await self._announce(await self._snapshot(watcher, resuming=since is not None))
                self.connected.set()
                try:
                    await self._forward(watcher)
                except Gap as gap:
                    self._busy = True
                    await self._announce(GapNotice(since=watcher.seq, message=str(gap)))
            since = None

    async def _snapshot(self, watcher: Watcher, resuming: bool) -> Connected:
        organism = self._organism
        snapshot = await organism.journal.snapshot()
        if not resuming:
            watcher.seq = snapshot.totals.seq
        return Connected(
            seq=watcher.seq,
            organism=views.show_organism(organism, snapshot.totals),
            threads=await views.show_threads(organism.pump, snapshot.threads),
            agents=await views.show_agents(organism.pump),
        )

    async def _user_snapshot(self, watcher: UserWatcher) -> Connected:
        pump, user = self._organism.pump, self._grant.user
        threads = await views.show_threads(pump, await pump.journal.read(lists.latest, user), user)
        return Connected(seq=watcher.seq, organism=None, agents=[], threads=threads)

    async def _forward(self, watcher: Watcher | UserWatcher) -> None:
        while True:
            self._busy = False
            events = await watcher.receive()
            self._busy = True
            batch: list[FeedEvent] = []
            size = 0
            for event in events:
                if batch and (len(batch) == MAX_BATCH_EVENTS or size + event.size > MAX_BATCH_BYTES):
                    await self._deliver(batch)
                    batch, size = [], 0
                batch.append(event)
                size += event.size
            await self._deliver(batch)
            if self.pause and len(batch) == len(events):
                await trio.sleep(self.pause)

    async def _finish(self) -> None:
        await self._organism.stopped.wait()
        last = self._organism.pump.seq
        while self._busy or (self._watcher is not None and self._watcher.seq < last):  # noqa: ASYNC110
            await trio.sleep(0.01)
