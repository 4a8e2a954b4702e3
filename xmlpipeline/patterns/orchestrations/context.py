"""What the coordinator, its strategy, its delegations and its hooks share during one step."""

from collections.abc import Sequence
from typing import Any

from xmlpipeline.models import Conversation
from xmlpipeline.patterns.kernel import Context, Effects, Event, System
from xmlpipeline.patterns.orchestrations.records import COORDINATOR, EVENT_PREFIX, Plan, Run, named


class RunContext:
    """A run in progress. Its events inform watchers, and show a repeat of the step what is already done."""

    def __init__(self, ctx: Context, run: Run, plan: Plan, earlier: Sequence[Event]) -> None:
        self.ctx = ctx
        self.system = System(ctx)
        self.run = run
        self.plan = plan
        self.conversation = Conversation(ctx, f"orchestration {run.session_key}")
        self._earlier = earlier

    def earlier(self, name: str, /, **having: object) -> dict[str, Any] | None:
        """The fields of such an event, if it was published before this attempt of the step."""
        found = (e.fields for e in named(self._earlier, name) if having.items() <= e.fields.items())
        return next(map(dict, found), None)

    def event(self, name: str, /, **fields: Any) -> Event:
        return Event(EVENT_PREFIX + name, self.run.id, (COORDINATOR,), {"run_id": self.run.id, **fields})

    async def publish(self, name: str, key: object = "", /, **fields: Any) -> None:
        """Commit an event, once for each name and key."""
        await self.system.publish(f"{name} {key}", Effects(events=[self.event(name, **fields)]))

    def sanitize(self, text: str) -> str:
        """An agent's or a model's text, with no configured secret and nothing that UTF-8 cannot hold."""
        return self.system.registry.redact(text).encode(errors="replace").decode()
