"""A run's journalled events: what watchers are told, and how a repeat of its step knows what is done."""

from collections.abc import Sequence
from typing import Any

from xmlpipeline.patterns.kernel import Context, Effects, Event, Journal, System
from xmlpipeline.patterns.orchestrations.records import COORDINATOR
from xmlpipeline.patterns.records import all_events

PREFIX = "orchestration."

NAMES = (
    "orchestration_started", "sequential_step", "delegation_started", "delegation_completed",
    "tool_call", "tool_result", "reasoning", "hook_result", "error", "orchestration_completed",
)  # fmt: skip

KINDS = frozenset(PREFIX + name for name in NAMES)


async def read_events(journal: Journal, run_id: str) -> list[Event]:
    return await all_events(journal, run_id, KINDS)


def named(events: Sequence[Event], name: str) -> list[Event]:
    return [event for event in events if event.kind == PREFIX + name]


class EventLog:
    def __init__(self, ctx: Context, earlier: Sequence[Event]) -> None:
        self._ctx = ctx
        self._system = System(ctx)
        self._earlier = earlier

    def earlier(self, name: str, /, **having: object) -> dict[str, Any] | None:
        """The fields of such an event, if it was told before this attempt of the step."""
        found = (e.fields for e in named(self._earlier, name) if having.items() <= e.fields.items())
        return next(map(dict, found), None)

    def event(self, name: str, /, **fields: Any) -> Event:
        run_id = self._ctx.thread_id
        return Event(PREFIX + name, run_id, (COORDINATOR,), {"run_id": run_id, **fields})

    async def publish(self, name: str, key: object = "", /, **fields: Any) -> None:
        """Commit an event, once for each name and key."""
        await self._system.publish(f"{name} {key}", Effects(events=[self.event(name, **fields)]))

    def sanitize(self, text: str) -> str:
        """An agent's or a model's text, with no configured secret and nothing that UTF-8 cannot hold."""
        return self._system.registry.redact(text).encode(errors="replace").decode()
