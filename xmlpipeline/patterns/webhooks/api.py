"""The route of webhooks."""

from collections.abc import Mapping
from typing import Annotated

import attrs

from xmlpipeline.patterns.webhooks.config import WEBHOOKS, WebhookSpec
from xmlpipeline.patterns.webhooks.delivery import WebhookError, Webhooks, commit
from xmlpipeline.patterns.webhooks.signatures import CHECKS, BadSignature
from xmlpipeline.patterns.webhooks.values import Headers, WebhookRequest
from xmlpipeline.settings import OrganismSpec
from xmlpipeline.web.audit import INJECTS
from xmlpipeline.web.errors import coded_error, unauthorized
from xmlpipeline.web.grants import Role
from xmlpipeline.web.routing import Api, Call, run_parser

api = Api("Webhooks", prefixes=["/hooks"], error=coded_error)


@attrs.frozen
class WebhookMessage:
    thread_id: str
    message_id: str


@attrs.frozen
class WebhookAccepted:
    messages: Annotated[list[WebhookMessage], "One for each inject that the function returned"]


def _checks_for_itself(spec: OrganismSpec, arguments: Mapping[str, str]) -> bool:
    return any(hook.name == arguments["name"] and not hook.needs_credential for hook in WEBHOOKS.of(spec))


@api.route("POST", "/hooks/{name}", role=Role.OPERATOR, open_if=_checks_for_itself, raw=True, action=INJECTS)
async def deliver_webhook(call: Call, name: str) -> WebhookAccepted:
    """Give a request to a webhook's function. The answer comes once its injects are on disk.

    A webhook that has a `signature`, or is `open`, needs no credential. A wrong or stale signature is 401.
    If the function fails, the answer is 500 and nothing is stored.
    """
    webhooks = call.pump.registry.service(Webhooks)
    hook = webhooks.find(name)
    assert call.raw is not None
    query = dict(reversed(call.raw.parameters))
    request = WebhookRequest(call.data, Headers(call.raw.headers), query)
    await run_parser(lambda _: _authenticate(call, hook, request), call.data)
    try:
        returned = await webhooks.call(call.pump, hook, request)
    except (Exception, SystemExit) as error:
        # One from the operating system has an errno, and is a failure like any other.
        if hook.open and isinstance(error, PermissionError) and error.errno is None:
            raise unauthorized("the webhook's function has refused the request") from None
        raise WebhookError(f"the function of the webhook {name!r} failed") from error
    receipts = await commit(call.pump, hook, returned, call.large, call.grant.name)
    return WebhookAccepted([WebhookMessage(each.thread_id, each.message_id) for each in receipts])


def _authenticate(call: Call, hook: WebhookSpec, request: WebhookRequest) -> None:
    if hook.needs_credential:
        call.grant.require(Role.OPERATOR)  # Again, since a reload may have come while the body was read.
    elif hook.signature is not None:
        assert hook.secret_env is not None
        try:
            CHECKS[hook.signature](hook.secret_env.value, request)
        except BadSignature as error:
            raise unauthorized(str(error)) from None
