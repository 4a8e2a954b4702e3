"""Fires a run's hooks, one after another, and says whether they let it go on."""

import json
import uuid
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal

import attrs

from xmlpipeline.backoff import backoff_delay
from xmlpipeline.errors import Refusal
from xmlpipeline.models import view_text
from xmlpipeline.models.stored import deserialize
from xmlpipeline.patterns.kernel import AgentError, Context, Fatal, System
from xmlpipeline.patterns.orchestrations import webhooks
from xmlpipeline.patterns.orchestrations.config import ORCHESTRATIONS
from xmlpipeline.patterns.orchestrations.definitions import AgentHookConfig, Hook, HookEvent
from xmlpipeline.patterns.orchestrations.events import EventLog
from xmlpipeline.patterns.orchestrations.records import Run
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


class Hooks:
    def __init__(self, ctx: Context, log: EventLog, run: Run, hooks: Sequence[Hook]) -> None:
        self._ctx = ctx
        self._system = System(ctx)
        self._log = log
        self._outbound = System(ctx).service(Outbound)
        self._run = run
        self._hooks = hooks

    async def fire(self, event: HookEvent, **more: Any) -> str | None:
        """Why a hook denies it, or None. Raises `Fatal` if a required hook fails before the run has."""
        run = self._run
        fields = {"event": event, "orchestration_id": run.orchestration_id, "run_id": run.id}
        fields |= {"session_id": run.session_id, "message": self._log.sanitize(run.message), **more}
        for hook in self._hooks:
            if not hook.fires_on(fields):
                continue
            status, reason = await self._deliver(hook, fields)
            if status == "denied":
                return f"denied by hook {hook.id}" + (f": {reason}" if reason else "")
            if status == "failed" and hook.config.get("required") and event != "on_error":
                raise Fatal(f"the required {event} hook {hook.id} failed: {reason}")
        return None

    async def _deliver(self, hook: Hook, fields: dict[str, Any]) -> tuple[str, str | None]:
        delivery_id = str(uuid.uuid5(uuid.UUID(self._run.id), f"{hook.id} {fields.get('delegation')}"))
        if event := self._log.earlier("hook_result", delivery_id=delivery_id):
            return event["status"], event["reason"]
        ids = {"hook_id": hook.id, "delivery_id": delivery_id}
        if hook.type == "webhook":
            result = await self._post_with_retries(deserialize(WebhookConfig, hook.config), fields | ids)
        else:
            result = await self._ask(deserialize(AgentHookConfig, hook.config), fields | ids)
        await self._log.publish(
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

    async def _post_with_retries(self, config: WebhookConfig, fields: dict[str, Any]) -> _HookResult:
        async def attempt() -> dict[str, Any]:
            return attrs.asdict(await self._post(config, fields))

        attempts = 1
        while True:
            result = deserialize(
                _HookResult, await self._ctx.once(f"webhook {fields['delivery_id']}", attempt)
            )
            if not result.transient or attempts > config.retries:
                return attrs.evolve(result, attempts=attempts)
            await self._ctx.sleep(backoff_delay(attempts, config.backoff, MAX_BACKOFF))
            attempts += 1

    async def _post(self, config: WebhookConfig, fields: dict[str, Any]) -> _HookResult:
        try:
            # The list as it is now: a reload may have changed it, even since the last attempt.
            webhooks.check_destination(config.url, ORCHESTRATIONS.of(self._system.registry.spec))
            result = _decision(fields["event"], await webhooks.post(self._outbound, config, fields))
        except Refusal as refusal:
            result = _HookResult("failed", refusal.message)
        except CallFailed as failure:
            result = _HookResult("failed", str(failure), failure.transient)
        return self._cleaned(attrs.evolve(result, reason=result.reason and config.redact(result.reason)))

    async def _ask(self, config: AgentHookConfig, fields: dict[str, Any]) -> _HookResult:
        try:
            payload = _payload(self._system.registry.find(config.name, builtin=False), fields)
            address = f"{config.name}/{fields['delivery_id']}"
            view = await self._system.ask_view(address, payload, config.timeout)
        except (Refusal, AgentError) as error:
            return self._cleaned(_HookResult("failed", error.message))
        # An agent that declares no `reply` can only write its answer as text.
        plain = _decision(fields["event"], view or "")
        return self._cleaned(
            plain if plain.status == "denied" else _decision(fields["event"], view_text(view))
        )

    def _cleaned(self, result: _HookResult) -> _HookResult:
        return attrs.evolve(
            result, reason=result.reason and self._system.clean(result.reason)[:MAX_REASON_LENGTH]
        )


def _decision(event: str, answer: str | bytes) -> _HookResult:
    """Only a `before_*` hook has a say, and all but a denial is consent."""
    with suppress(Refusal):
        said = parse_json(answer) if event.startswith("before_") else None
        if isinstance(said, dict) and str(said.get("action")).strip().lower() == "deny":
            reason = said.get("reason")
            return _HookResult("denied", reason if isinstance(reason, str) else None)
    return _HookResult("ok")


def _payload(agent: AgentSpec, fields: dict[str, Any]) -> dict[str, Any]:
    """Those fields that the agent's payload has. A sole text field of another name gets all, as JSON."""
    wanted = agent.payload.json_schema().get("properties", {})
    payload = {key: value for key, value in fields.items() if key in wanted and value is not None}
    if (field := sole_text_field(agent.payload)) and field not in fields:
        payload[field] = json.dumps(fields, ensure_ascii=False)
    return payload
