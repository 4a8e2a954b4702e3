"""One task given to one entity, with the hooks and events around it."""

from contextlib import suppress
from typing import Any, Literal

import attrs

from xmlpipeline.errors import Malformed, Refusal
from xmlpipeline.models import model_view
from xmlpipeline.models.stored import deserialize
from xmlpipeline.patterns.kernel import AgentError
from xmlpipeline.patterns.orchestrations import hooks, usage
from xmlpipeline.patterns.orchestrations.context import RunContext
from xmlpipeline.patterns.orchestrations.definitions import Entity, EntityConfig
from xmlpipeline.patterns.text import filled, needed_fields
from xmlpipeline.payloads import PayloadType, parse_json, sole_text_field


@attrs.frozen
class DelegationResult:
    status: Literal["completed", "failed", "denied"]
    content: str | None = None
    error: str | None = None


async def delegate(
    context: RunContext, number: int, entity: Entity, task: str, payload: object = None
) -> DelegationResult:
    """Give an entity a task, or a ready `payload`. `number` must be the same in each repeat of the step."""
    about = {"delegation": number, "entity_id": entity.id, "agent": entity.agent}
    about["task"] = context.sanitize(task)
    # From the events and not from the ask's memo, which is out of reach once its agent has changed or gone.
    if event := context.earlier("delegation_completed", delegation=number):
        answer = DelegationResult(event["status"], event["content"], event["error"])
    else:
        address = f"{entity.agent}/{number}"
        if denial := await hooks.fire(context, "before_delegation", **about):
            answer = DelegationResult("denied", error=denial)
        else:
            await context.publish("delegation_started", number, **about)
            answer = await _ask(context, address, entity, task, payload)
        used = attrs.asdict(await usage.of_actor(context.system.journal, context.ctx.thread_id, address))
        await context.publish("delegation_completed", number, **about, **attrs.asdict(answer), usage=used)
    await hooks.fire(context, "after_delegation", **about, **attrs.asdict(answer))
    return answer


async def _ask(
    context: RunContext, address: str, entity: Entity, task: str, payload: object
) -> DelegationResult:
    await context.system.wait_for_tools([address])
    try:
        if payload is None:
            payload = _payload(context.system.registry.find(address).payload, task)
        timeout = deserialize(EntityConfig, entity.config).timeout
        view = await context.system.ask_view(address, payload, timeout)
    except (Refusal, AgentError) as error:
        denied = isinstance(error, AgentError) and error.reason == "denied"
        return DelegationResult("denied" if denied else "failed", error=context.system.clean(error.message))
    return DelegationResult("completed", context.sanitize(model_view(view)[0]))


def _payload(kind: PayloadType, task: str) -> dict[str, Any]:
    """A task as a payload: text for its only required field, or else a JSON object for all of them."""
    if not sole_text_field(kind):
        with suppress(Malformed):
            if isinstance(whole := parse_json(task), dict):
                return whole
    fields = needed_fields(kind)
    if len(fields) > 1:
        raise Malformed(f"its task must be a JSON object, because it takes {', '.join(fields)}")
    return filled(kind, fields[0], task) if fields else {}
