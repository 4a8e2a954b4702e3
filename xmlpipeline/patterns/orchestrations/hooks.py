"""A run's hooks, which fire one after another and may deny what it is about to do."""

import json
import uuid
from contextlib import suppress
from typing import Any, Literal

import attrs

from xmlpipeline.backoff import backoff_delay
from xmlpipeline.errors import Refusal
from xmlpipeline.models import view_text
from xmlpipeline.models.stored import deserialize
from xmlpipeline.patterns.kernel import AgentError, PermanentError
from xmlpipeline.patterns.orchestrations import webhooks
from xmlpipeline.patterns.orchestrations.config import ORCHESTRATIONS
from xmlpipeline.patterns.orchestrations.context import RunContext
from xmlpipeline.patterns.orchestrations.definitions import AgentHookConfig, Hook, HookEvent
from xmlpipeline.patterns.orchestrations.webhooks import WebhookConfig
from xmlpipeline.patterns.outbound import CallFailed, Outbound
from xmlpipeline.payloads import parse_json, sole_text_field
from xmlpipeline.settings import AgentSpec

MAX_REASON_LENGTH = 1000
MAX_BACKOFF = 300.0


@attrs.frozen
class _HookResult:
    status: Literal["ok", "denied", "failed"]
    reason: str | None = None
    transient: bool = False
    attempts: int = 1


async def fire(context: RunContext, event: HookEvent, **more: Any) -> str | None:
    """Fire an event's hooks, and return why one denies it, or None.

    Raises `PermanentError` if a required hook fails before the run has.
    """
    run = context.run
    fields = {"event": event, "orchestration_id": run.orchestration_id, "run_id": run.id}
    fields |= {"session_id": run.session_id, "message": context.sanitize(run.message), **more}
    for hook in context.plan.hooks:
        if not hook.fires_on(fields):
            continue
        status, reason = await _deliver(context, hook, fields)
        if status == "denied":
            return f"denied by hook {hook.id}" + (f": {reason}" if reason else "")
        if status == "failed" and hook.config.get("required") and event != "on_error":
            raise PermanentError(f"the required {event} hook {hook.id} failed: {reason}")
    return None


async def _deliver(context: RunContext, hook: Hook, fields: dict[str, Any]) -> tuple[str, str | None]:
    delivery_id = str(uuid.uuid5(uuid.UUID(context.run.id), f"{hook.id} {fields.get('delegation')}"))
    if event := context.earlier("hook_result", delivery_id=delivery_id):
        return event["status"], event["reason"]
    ids = {"hook_id": hook.id, "delivery_id": delivery_id}
    if hook.type == "webhook":
        result = await _send_webhook(context, deserialize(WebhookConfig, hook.config), fields | ids)
    else:
        config = deserialize(AgentHookConfig, hook.config)
        result = _cleaned(context, await _ask(context, config, fields | ids))
    await context.publish(
        "hook_result",
        delivery_id,
        **ids,
        hook_event=hook.event,
        type=hook.type,
        status=result.status,
        reason=result.reason,
        attempts=result.attempts,
    )
    return result.status, result.reason


async def _send_webhook(context: RunContext, config: WebhookConfig, fields: dict[str, Any]) -> _HookResult:
    async def attempt() -> dict[str, Any]:
        return attrs.asdict(await _post(context, config, fields))

    attempts = 1
    while True:
        stored = await context.ctx.once(f"webhook {fields['delivery_id']}", attempt)
        result = deserialize(_HookResult, stored)
        if not result.transient or attempts > config.retries:
            return attrs.evolve(result, attempts=attempts)
        await context.ctx.sleep(backoff_delay(attempts, config.backoff, MAX_BACKOFF))
        attempts += 1


async def _post(context: RunContext, config: WebhookConfig, fields: dict[str, Any]) -> _HookResult:
    try:
        # The list as it is now: a reload may have changed it, even since the last attempt.
        webhooks.check_destination(config.url, ORCHESTRATIONS.of(context.system.registry.spec))
        body = await webhooks.post(context.system.service(Outbound), config, fields)
        result = _decision(fields["event"], body)
    except Refusal as refusal:
        result = _HookResult("failed", refusal.message)
    except CallFailed as failure:
        result = _HookResult("failed", str(failure), failure.transient)
    return _cleaned(context, attrs.evolve(result, reason=result.reason and config.redact(result.reason)))


async def _ask(context: RunContext, config: AgentHookConfig, fields: dict[str, Any]) -> _HookResult:
    await context.system.wait_for_tools([config.name])
    try:
        payload = _payload(context.system.registry.find(config.name, builtin=False), fields)
        address = f"{config.name}/{fields['delivery_id']}"
        view = await context.system.ask_view(address, payload, config.timeout)
    except (Refusal, AgentError) as error:
        return _HookResult("failed", error.message)
    # An agent that declares no `reply` can only write its answer as text.
    plain = _decision(fields["event"], view or "")
    return plain if plain.status == "denied" else _decision(fields["event"], view_text(view))


def _cleaned(context: RunContext, result: _HookResult) -> _HookResult:
    reason = result.reason and context.system.clean(result.reason)[:MAX_REASON_LENGTH]
    return attrs.evolve(result, reason=reason)


def _decision(event: str, answer: str | bytes) -> _HookResult:
    """The result of a hook's answer. Only a `before_*` hook can deny, and all but a denial is consent."""
    with suppress(Refusal):
        parsed = parse_json(answer) if event.startswith("before_") else None
        if isinstance(parsed, dict) and str(parsed.get("action")).strip().lower() == "deny":
            reason = parsed.get("reason")
            return _HookResult("denied", reason if isinstance(reason, str) else None)
    return _HookResult("ok")


def _payload(agent: AgentSpec, fields: dict[str, Any]) -> dict[str, Any]:
    """Those fields that the agent's payload has. A sole text field of another name gets all, as JSON."""
    wanted = agent.payload.json_schema().get("properties", {})
    payload = {key: value for key, value in fields.items() if key in wanted and value is not None}
    if (field := sole_text_field(agent.payload)) and field not in fields:
        payload[field] = json.dumps(fields, ensure_ascii=False)
    return payload
