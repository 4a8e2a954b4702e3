"""One task given to one entity, with the hooks and events around it."""

from contextlib import suppress
from typing import Any, Literal

import attrs

from xmlpipeline.errors import Malformed, Refusal
from xmlpipeline.models import view_text
from xmlpipeline.models.stored import deserialize
from xmlpipeline.patterns.kernel import AgentError, Context, System
from xmlpipeline.patterns.orchestrations import usage
from xmlpipeline.patterns.orchestrations.definitions import Entity, EntityConfig
from xmlpipeline.patterns.orchestrations.events import EventLog
from xmlpipeline.patterns.orchestrations.hooks import Hooks
from xmlpipeline.patterns.text import filled, needed_fields
from xmlpipeline.payloads import PayloadType, parse_json, sole_text_field


@attrs.frozen
class DelegationResult:
    status: Literal["completed", "failed", "denied"]
    content: str | None = None
    error: str | None = None


class Delegator:
    def __init__(self, ctx: Context, log: EventLog, hooks: Hooks) -> None:
        self._ctx = ctx
        self._system = System(ctx)
        self._log = log
        self._hooks = hooks

    async def delegate(
        self, number: int, entity: Entity, task: str, payload: object = None
    ) -> DelegationResult:
        """`number` is the same in each repeat of the step. With no `payload`, one is made of `task`."""
        about = {"delegation": number, "entity_id": entity.id, "agent": entity.agent}
        about["task"] = self._log.sanitize(task)
        # From the log and not from the ask's memo, which is out of reach once its agent has changed or gone.
        if event := self._log.earlier("delegation_completed", delegation=number):
            answer = DelegationResult(event["status"], event["content"], event["error"])
        else:
            address = f"{entity.agent}/{number}"
            if denial := await self._hooks.fire("before_delegation", **about):
                answer = DelegationResult("denied", error=denial)
            else:
                await self._log.publish("delegation_started", number, **about)
                answer = await self._ask(address, entity, task, payload)
            used = attrs.asdict(await usage.of_actor(self._system.journal, self._ctx.thread_id, address))
            await self._log.publish(
                "delegation_completed", number, **about, **attrs.asdict(answer), usage=used
            )
        await self._hooks.fire("after_delegation", **about, **attrs.asdict(answer))
        return answer

    async def _ask(self, address: str, entity: Entity, task: str, payload: object) -> DelegationResult:
        try:
            if payload is None:
                payload = _payload(self._system.registry.find(address).payload, task)
            view = await self._system.ask_view(
                address, payload, deserialize(EntityConfig, entity.config).timeout
            )
        except (Refusal, AgentError) as error:
            denied = isinstance(error, AgentError) and error.reason == "denied"
            return DelegationResult("denied" if denied else "failed", error=self._system.clean(error.message))
        return DelegationResult("completed", self._log.sanitize(view_text(view)))


def _payload(kind: PayloadType, task: str) -> dict[str, Any]:
    """Text fills the only required field. An agent that needs more takes a JSON object as its payload."""
    if not sole_text_field(kind):
        with suppress(Malformed):
            if isinstance(whole := parse_json(task), dict):
                return whole
    fields = needed_fields(kind)
    if len(fields) > 1:
        raise Malformed(f"its task must be a JSON object, because it takes {', '.join(fields)}")
    return filled(kind, fields[0], task) if fields else {}
