"""How routes and socket commands get into the audit trail. Each that changes something declares an `Action`.

    @api.route("POST", "/threads/{id}/kill", role=Role.OPERATOR, action=Action("thread.kill", "{id}"))
    @api.route("POST", "/notes", role=Role.OPERATOR, action=Action("note.create", "{reply.id}"))

The entry is on disk before the act begins, so neither a crash nor a client that hangs up can leave an act
without one. It is confirmed when the act has succeeded, and withdrawn if the act is refused.
"""

import string
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import attrs
import trio

from xmlpipeline.errors import Unavailable
from xmlpipeline.journal import audit
from xmlpipeline.pump import StreamPump
from xmlpipeline.web.errors import as_http_error, log

T = TypeVar("T")


@attrs.frozen
class Action:
    """What an act is called in the audit trail, and what it is done to.

    The first three are format strings over the view's parameters (`{id}`, `{body.model}`). `target` and
    `detail` may also use `{reply}`, and are then filled in when the act has succeeded.
    """

    name: str
    target: str | None = None
    detail: str | None = None
    needs_journal: bool = attrs.field(default=True, kw_only=True)
    """If False, the act goes ahead when its entry cannot be written, and only the log has it."""
    partial_statuses: tuple[int, ...] = attrs.field(default=(), kw_only=True)
    """Refusals that may come after part of the act was done, and so leave its entry in place."""
    unless: Callable[[Mapping[str, Any]], bool] | None = attrs.field(default=None, kw_only=True)
    """Says, from the view's parameters, that this request changes nothing, and so needs no entry."""


@attrs.frozen
class NotAudited:
    """Stands in place of the `Action` of a route or a command that needs none."""

    reason: str


READ_ONLY = NotAudited("it changes nothing")
INJECTS = NotAudited("an injected message has its own `by`")


async def audited(
    pump: StreamPump,
    by: str | None,
    action: Action | NotAudited | None,
    arguments: Mapping[str, Any],
    act: Callable[[], Awaitable[T]],
) -> T:
    """Run `act`, with its entry in the audit trail. `arguments` fill in the action's format strings."""
    if not isinstance(action, Action) or (action.unless and action.unless(arguments)):
        return await act()
    entry = audit.AuditEntry(
        by and audit.storable(by),
        action.name.format_map(arguments),
        _fill(action.target, arguments),
        _fill(action.detail, arguments),
    )
    await trio.lowlevel.checkpoint_if_cancelled()
    try:
        await pump.commit(partial(audit.add, entry=entry, retention=pump.registry.spec.audit.retention))
    except Unavailable:
        if action.needs_journal:
            raise
        log.warning("The audit trail cannot be written, and so lacks %s by %r", entry.action, entry.by)
        return await act()
    try:
        reply = await act()
    except Exception as error:
        failure = as_http_error(error)
        if failure is not None and failure.status < 500 and failure.status not in action.partial_statuses:
            with suppress(Unavailable):
                await pump.commit(partial(audit.withdraw, entry=entry))
        raise
    known = {**arguments, "reply": reply}
    entry.target, entry.detail = _fill(action.target, known), _fill(action.detail, known)
    with suppress(Unavailable):  # The act is done, so its client must not be told otherwise.
        await pump.commit(partial(audit.confirm, entry=entry))
    return reply


class _Formatter(string.Formatter):
    def format_field(self, value: object, format_spec: str) -> str:
        return "" if value is None else format(value, format_spec)


def _fill(template: str | None, arguments: Mapping[str, Any]) -> str | None:
    if template is None or ("{reply" in template and "reply" not in arguments):
        return None
    return audit.storable(_Formatter().vformat(template, (), arguments)) or None
