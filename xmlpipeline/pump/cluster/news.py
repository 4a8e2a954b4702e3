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

from xmlpipeline.journal import Batch, Event, Message, now, reads
from xmlpipeline.journal.driver import Connection, Listener
from xmlpipeline.pump.cluster.peers import NO_FIGURES, Peer, Peers
from xmlpipeline.pump.cluster.seat import OFFERS, Seat, addressed
from xmlpipeline.pump.events import CATCH_UP_PAGE, Hub
from xmlpipeline.pump.scheduler import Lane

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


class News:
    def __init__(self, seat: Seat, hub: Hub, peers: Peers, lane: Callable[[str], Lane]) -> None:
        self.outbox: list[Sequence[Any]] = []
        """The live events that the next commit will carry."""
        self._outbox_size = 0
        self._seat = seat
        self._hub = hub
        self._peers = peers
        self._lane = lane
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
        size = event.size + 200
        if self._peers.by_id and self._outbox_size + size <= LIVE_BYTES:
            self._outbox_size += size
            self.outbox.append([event.kind, event.thread_id, event.agents, event.fields, 0, event.at, size])
        if event.kind == "agent_state":
            self.show_state(event.agents[0], event.thread_id)
        elif 0 < len(self._own) < OWN_BACKLOG and self._hub.watchers:
            self._own.append([event])
        else:
            self._hub.show(event)

    def take_outbox(self) -> list[Sequence[Any]]:
        outbox, self.outbox, self._outbox_size = self.outbox, [], 0
        return outbox

    def show_state(self, agent: str, thread_id: str | None = None) -> None:
        """Tell watchers, if the agent's state in the whole organism has changed."""
        status = self._peers.status(self._lane(agent))
        if self._shown.get(agent, ("idle", False)) != (shown := (status.state, status.paused)):
            self._shown[agent] = shown
            fields = {"agent": agent, **attrs.asdict(status)}
            del fields["last_activity"]
            self._hub.show(Event("agent_state", thread_id, (agent,), fields, at=now()))

    def show_states(self, agents: Iterable[str]) -> None:
        """For watchers that have been here since before the node lost touch."""
        for agent in agents:
            self._shown[agent] = None
            self.show_state(agent)

    async def listen(self, listener: Listener, heard: Callable[[Notice], None]) -> None:
        """Act on each notice as it comes, and queue other nodes' for `follow`."""
        seat = self._seat
        while True:
            for notice in self._assemble(await listener()):
                if notice.sender != seat.id:
                    peer = self._peers.heard_from(notice.sender)
                    if addressed(OFFERS, seat.id) in notice.topics:
                        peer.last_gift = notice.number
                    if self._inbox_size > BACKLOG_BYTES:
                        notice.live, notice.size = (), 0
                    self._inbox.append(notice)
                    self._inbox_size += notice.size
                    self._arrived.unpark()
                    heard(notice)
                for topic in notice.topics:
                    seat.ring(topic)

    async def follow(self, reported: Callable[[], None]) -> None:
        """Show the other nodes' events in the order of their commits, for ever."""
        while True:
            if not self._inbox:
                await self._arrived.park()
            notices, self._inbox, self._inbox_size = self._inbox, deque(), 0
            newest = max(notice.seq for notice in notices)
            ahead = await self._read(newest)
            for notice in notices:
                if (peer := self._peers.by_id.get(notice.sender)) is not None:
                    self._show_live(peer, notice)
                while notice.seq > self._hub.seq:
                    ahead = self._show_journalled(ahead or await self._read(newest), notice.seq)
                if peer is not None and notice.report is not None:
                    peer.reported(notice.report, self._seat.id)
                    for agent in notice.report["agents"]:
                        self.show_state(agent)
            self._show_own()
            reported()

    async def _read(self, newest: int) -> deque[Message | Event]:
        """The next events up to `newest`; or none, having skipped them, if nobody is watching."""
        hub, after = self._hub, self._hub.seq
        if newest <= after:
            return deque()
        if hub.watchers:
            if events := await hub.journal.events_after(after, min(newest - after, CATCH_UP_PAGE)):
                return deque(events)
            hub.wake()  # Retention has removed some, so any thread may have ended.
        elif hub.awaited:
            hub.wake(await hub.journal.read(reads.ended_between, after, newest))
        hub.skip_to(max(newest, hub.seq))
        return deque()

    def _show_journalled(self, ahead: deque[Message | Event], last: int) -> deque[Message | Event]:
        self._show_own()
        due = []
        while ahead and ahead[0].seq <= last:
            if (event := ahead.popleft()).seq > self._hub.seq:
                due.append(event)
        self._hub.publish(due)
        self._show_own()
        return ahead

    def _show_live(self, peer: Peer, notice: Notice) -> None:
        for fields in notice.live:
            event = Event(*fields)
            if event.kind == "agent_state":
                agent, told = event.agents[0], event.fields
                peer.agents[agent] = peer.agents.get(agent, NO_FIGURES)._replace(
                    state=told["state"], current_thread=told["current_thread"], depth=told["queue_depth"]
                )
                self.show_state(agent, event.thread_id)
            else:
                self._hub.show(event)

    def _show_own(self) -> None:
        hub = self._hub
        while self._own and self._own[0][0].seq <= hub.seq + 1:
            events = self._own.popleft()
            if isinstance(live := events[0], Event) and not live.seq:
                hub.show(live)
            else:
                hub.publish([event for event in events if event.seq > hub.seq])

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
