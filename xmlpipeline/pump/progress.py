"""The live events from which a GUI follows queues and messages. None is made unless a watcher wants it."""

from collections.abc import Callable, Iterable

import trio

from xmlpipeline.journal import Batch, Event, agent_of, now
from xmlpipeline.pump.events import AGENT_STATE, MESSAGE_ENDED, EventBus
from xmlpipeline.pump.scheduler import AgentStatus, state_event

DEPTH_INTERVAL = 0.05
SECONDS_PER_AGENT = 0.0001
"""Added to the interval, so that looking at every queue takes the same share of time at any size."""

_ENDED = frozenset({"done", "failed", "dropped", "denied", "replaced", "dismissed"})


def message_endings(batch: Batch) -> tuple[list[Event], list[Event]]:
    """The events of the messages that a batch ends: of older ones, and of those that it also adds.

    The first go before the batch's own events, so that a thread ends after its messages; the others after.
    """
    added, at = set(batch.events), now()
    older: list[Event] = []
    new: list[Event] = []
    for message, progress in batch.progress.items():
        if progress.status in _ENDED:
            agent = agent_of(message.recipient)
            fields = {"agent": agent, "id": message.id, "status": progress.status, "error": progress.error}
            event = Event(MESSAGE_ENDED, message.thread_id, message.agents, fields, at=at)
            event.size = len(progress.error or "")
            (new if message in added else older).append(event)
    return older, new


class DepthAnnouncer:
    """Sends an `agent_state` when an agent's queue depth or current thread changes and its state does not.

    Those change with every message, so it looks at intervals. A change must last from one look to the next,
    which a message that is only on its way to an idle agent does not.
    """

    def __init__(self, bus: EventBus, statuses: Callable[[], Iterable[tuple[str, AgentStatus]]]) -> None:
        self._bus = bus
        self._statuses = statuses
        self._watched = AGENT_STATE in bus.demand.here

    def demand_changed(self) -> None:
        """A first watcher has the present figures from its snapshot, so changes count from now."""
        was, self._watched = self._watched, AGENT_STATE in self._bus.demand.here
        if self._watched and not was:
            self._bus.shown = {name: (s.queue_depth, s.current_thread) for name, s in self._statuses()}

    async def run(self) -> None:
        bus = self._bus
        changed: set[str] = set()
        while True:
            if not changed:
                await bus.activity.wait()
            bus.activity = trio.Event()
            statuses = dict(self._statuses())
            earlier, changed = changed, set()
            for name, status in statuses.items():
                if (status.queue_depth, status.current_thread) == bus.shown.get(name, (0, None)):
                    continue
                if name in earlier:
                    bus.deliver_live(state_event(AGENT_STATE, name, status, None))
                else:
                    changed.add(name)
            await trio.sleep(DEPTH_INTERVAL + SECONDS_PER_AGENT * len(statuses))
