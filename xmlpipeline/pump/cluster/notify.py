"""What each commit tells the other nodes, and how theirs reach this node's watchers.

A commit ends with a NOTIFY, and PostgreSQL delivers those in the order of the commits, which is also the
order of `seq`. The notice has the commit's last seq, the live events since the node's commit before, and
what has changed about its agents. Journalled events are not in it: whoever wants them reads the journal.
"""

import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import trio

from xmlpipeline.journal import Batch, Event, Message
from xmlpipeline.journal.driver import Connection, Listener
from xmlpipeline.pump.cluster.membership import OFFERS, Membership, addressed
from xmlpipeline.pump.cluster.nodes import NO_REPORT, RemoteNode, RemoteNodes
from xmlpipeline.pump.events import AGENT_STATE, AGENT_STEP, CATCH_UP_PAGE, EventBus
from xmlpipeline.pump.scheduler import Scheduler, state_event

PIECE = 7900
"""PostgreSQL takes a notification of less than 8,000 bytes."""
LIVE_BYTES = 1024 * 1024
"""How much of live events one commit carries. Any more are shown on their own node alone."""
BACKLOG_BYTES = 64 * 1024 * 1024
"""With this much of other nodes' notices not yet shown, their live events are dropped."""
OWN_BACKLOG = 10_000
"""With this many of its own events waiting for earlier ones, a node shows live events out of turn."""

_SENT = ("sender", "number", "topics", "live", "report")


@attrs.define
class Notice:
    """What one commit tells the other nodes."""

    sender: str
    number: int
    topics: Sequence[str]
    live: Sequence[Sequence[Any]]
    report: Mapping[str, Any] | None
    seq: int = 0
    size: int = 0


def send(batch: Batch, channel: str, notice: Notice) -> None:
    fields = {name: getattr(notice, name) for name in _SENT}
    text = json.dumps(fields, separators=(",", ":"))

    def notify(db: Connection) -> None:
        whole = f'{text[:-1]},"seq":{batch.events[-1].seq if batch.events else 0}}}'
        starts = range(0, len(whole), PIECE)
        # Numbered down to 0, also because PostgreSQL folds equal notifications into one.
        for left, start in zip(reversed(range(len(starts))), starts, strict=True):
            db.execute(f"NOTIFY {channel}, ?", [f"{left} {whole[start : start + PIECE]}"])

    batch.jobs.append(notify)


class Notifier:
    """Merges this node's events and the others' into one order, for this node's watchers."""

    def __init__(
        self, membership: Membership, bus: EventBus, remotes: RemoteNodes, scheduler: Scheduler
    ) -> None:
        self.outbox: list[Sequence[Any]] = []
        """The live events that the next commit will carry."""
        self._outbox_size = 0
        self._membership = membership
        self._bus = bus
        self._remotes = remotes
        self._scheduler = scheduler
        self._pieces: list[str] = []
        self._inbox: deque[Notice] = deque()
        self._inbox_size = 0
        self._arrived = trio.lowlevel.ParkingLot()
        self._own: deque[Sequence[Message | Event]] = deque()
        self._shown: dict[str, object] = {}

    def committed(self, events: Sequence[Message | Event]) -> None:
        """Show this node's own events, once those of other nodes that come before them have been."""
        if events:
            self._own.append(events)
            self._show_own()

    def emitted(self, event: Event) -> None:
        """Show one of this node's live events, here and on the others."""
        self.send_live(event)
        self.show_live(event)

    def send_live(self, event: Event) -> None:
        size = event.size + 200
        if self._remotes.by_id and self._outbox_size + size <= LIVE_BYTES:
            self._outbox_size += size
            self.outbox.append([event.kind, event.thread_id, event.agents, event.fields, 0, event.at, size])

    def show_live(self, event: Event) -> None:
        if event.kind in (AGENT_STATE, AGENT_STEP):
            self.show_state(event.agents[0], event.thread_id)
        elif 0 < len(self._own) < OWN_BACKLOG and self._bus.watchers:
            self._own.append([event])
        else:
            self._bus.deliver_live(event)

    def take_outbox(self) -> list[Sequence[Any]]:
        outbox, self.outbox, self._outbox_size = self.outbox, [], 0
        return outbox

    def show_state(self, agent: str, thread_id: str | None = None) -> None:
        """Tell watchers, if the agent's state in the whole organism has changed."""
        status = self._remotes.status(self._scheduler.queue(agent))
        if self._shown.get(agent, ("idle", False)) != (shown := (status.state, status.paused)):
            self._shown[agent] = shown
            self._bus.deliver_live(state_event(AGENT_STATE, agent, status, thread_id))
        elif self._bus.demand.here:
            self._bus.note_activity()
            if thread_id is not None and AGENT_STEP in self._bus.demand.here:
                self._bus.deliver_live(state_event(AGENT_STEP, agent, status, thread_id))

    def update_demand(self) -> None:
        self._bus.demand.set_elsewhere(kind for remote in self._remotes for kind in remote.demand)

    def show_states(self, agents: Iterable[str]) -> None:
        """For watchers that have been here since before the node lost touch."""
        for agent in agents:
            self._shown[agent] = None
            self.show_state(agent)

    async def listen(self, listener: Listener, heard: Callable[[Notice], None]) -> None:
        """Act on each notice as it comes, and queue other nodes' for `follow`."""
        membership = self._membership
        while True:
            for notice in self._assemble(await listener()):
                if notice.sender != membership.id:
                    remote = self._remotes.heard_from(notice.sender)
                    if addressed(OFFERS, membership.id) in notice.topics:
                        remote.last_handoff = notice.number
                    if self._inbox_size > BACKLOG_BYTES:
                        notice.live, notice.size = (), 0
                    self._inbox.append(notice)
                    self._inbox_size += notice.size
                    self._arrived.unpark()
                    heard(notice)
                for topic in notice.topics:
                    membership.notify(topic)

    async def follow(self, reported: Callable[[], None]) -> None:
        """Show the other nodes' events in the order of their commits, for ever."""
        while True:
            if not self._inbox:
                await self._arrived.park()
            notices, self._inbox, self._inbox_size = self._inbox, deque(), 0
            newest = max(notice.seq for notice in notices)
            ahead = await self._read(newest)
            for notice in notices:
                if (remote := self._remotes.by_id.get(notice.sender)) is not None:
                    self._show_live(remote, notice)
                while notice.seq > self._bus.seq:
                    ahead = self._show_journalled(ahead or await self._read(newest), notice.seq)
                if remote is not None and notice.report is not None:
                    remote.reported(notice.report, self._membership.id)
                    self.update_demand()
                    for agent in notice.report["agents"]:
                        self.show_state(agent)
            self._show_own()
            reported()

    async def _read(self, newest: int) -> deque[Message | Event]:
        """The next events up to `newest`; or none, having skipped them, if nobody is watching."""
        bus, after = self._bus, self._bus.seq
        if newest <= after:
            return deque()
        if bus.watchers:
            if events := await bus.journal.events_after(after, min(newest - after, CATCH_UP_PAGE)):
                return deque(events)
            bus.wake()  # Retention has removed some, so any thread may have ended.
        elif bus.awaited:
            await bus.wake_between(after, newest)
        bus.skip_to(max(newest, bus.seq))
        return deque()

    def _show_journalled(self, ahead: deque[Message | Event], last: int) -> deque[Message | Event]:
        self._show_own()
        due = []
        while ahead and ahead[0].seq <= last:
            if (event := ahead.popleft()).seq > self._bus.seq:
                due.append(event)
        self._bus.publish(due)
        self._show_own()
        return ahead

    def _show_live(self, remote: RemoteNode, notice: Notice) -> None:
        for fields in notice.live:
            event = Event(*fields)
            if event.kind in (AGENT_STATE, AGENT_STEP):
                agent, told = event.agents[0], event.fields
                remote.agents[agent] = remote.agents.get(agent, NO_REPORT)._replace(
                    state=told["state"], current_thread=told["current_thread"], depth=told["queue_depth"]
                )
                self.show_state(agent, event.thread_id)
            else:
                self._bus.deliver_live(event)

    def _show_own(self) -> None:
        bus = self._bus
        while self._own and self._own[0][0].seq <= bus.seq + 1:
            events = self._own.popleft()
            if isinstance(live := events[0], Event) and not live.seq:
                bus.deliver_live(live)
            else:
                bus.publish([event for event in events if event.seq > bus.seq])

    def _assemble(self, notifications: Sequence[str]) -> Iterator[Notice]:
        for notification in notifications:
            left, _, piece = notification.partition(" ")
            if left.isdecimal():
                self._pieces.append(piece)
            if left == "0":
                text, self._pieces = "".join(self._pieces), []
                try:
                    fields = json.loads(text)
                    yield Notice(**{name: fields[name] for name in (*_SENT, "seq")}, size=len(text))
                except (ValueError, TypeError, KeyError):
                    pass  # Some other program has used the channel.
