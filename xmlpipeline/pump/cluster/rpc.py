"""Having another node do something, such as kill a thread that it holds, and getting its answer."""

import json
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

import attrs
import trio

from xmlpipeline import errors
from xmlpipeline.errors import Problem, Refusal, Unavailable
from xmlpipeline.journal import Effects, Event, JournalError, Record, new_id
from xmlpipeline.journal.cluster import rpc
from xmlpipeline.pump.cluster.membership import ANSWERS, LOCKS, REQUESTS, Membership, addressed

log = logging.getLogger("xmlpipeline")

Service = Callable[..., Awaitable[Any]]

TIMEOUT = 60.0
"""Seconds to wait for an answer, beyond the lease of a node that may be dead."""

_REFUSALS = {kind.code: kind for kind in Refusal.__subclasses__() if kind.__module__ == errors.__name__}


class OwnedElsewhere(Exception):
    """Nothing was done, because another node holds the thread."""

    def __init__(self, holder: str) -> None:
        self.holder = holder


class NotTaken(Exception):
    """Nothing was done: the node has gone, or no longer holds the thread."""


async def request(membership: Membership, node_id: str, service: str, arguments: Sequence[object]) -> Any:
    """The result of the node's service. Raises its `Refusal`, or `NotTaken`."""
    request_id, body = new_id(), json.dumps([service, arguments], default=_encode)
    notified = membership.subscribe(ANSWERS)
    batch = membership.enqueue(rpc.send, [(request_id, node_id, body)], addressed(REQUESTS, node_id))
    try:
        with trio.CancelScope(shield=True):  # It is withdrawn in a later commit.
            await batch.committed()
        with trio.move_on_after(membership.lease + TIMEOUT):
            while True:
                await membership.wait(notified)
                notified = membership.subscribe(ANSWERS)
                taken, answer, member = await membership.journal.read(rpc.progress, request_id)
                if answer is not None:
                    return _outcome(json.loads(answer))
                if not member and not taken:
                    raise NotTaken
                if not member:
                    break
        raise Unavailable("the node that was to do this did not answer; it may or may not have been done")
    finally:
        membership.enqueue(rpc.withdraw, [request_id])


async def serve(membership: Membership, services: Mapping[str, Service], spawn: Callable[..., None]) -> None:
    """Carry out the requests that come for this node, side by side, for ever."""

    async def carry_out(request_id: str, sender: str, body: str) -> None:
        name, arguments = json.loads(body)
        answer: dict[str, Any]
        try:
            if name not in services:
                raise Unavailable(f"another node cannot {name} yet, or runs another version")
            answer = {"result": await services[name](*arguments)}
        except OwnedElsewhere:
            answer = {}
        except JournalError:
            raise
        except Refusal as refusal:
            details = [attrs.astuple(problem) for problem in refusal.details]
            answer = {"code": refusal.code, "message": refusal.message, "details": details}
        except Exception:  # At the node that was asked first this would fail one request, and no more.
            log.exception("Failed to %s for another node", name)
            answer = {"code": Unavailable.code, "message": f"another node failed to {name}", "details": []}
        membership.enqueue(rpc.answer, [(request_id, json.dumps(answer))], addressed(ANSWERS, sender), LOCKS)

    while True:
        notified = membership.subscribe(REQUESTS)
        for row in await membership.execute(rpc.take, []):
            spawn(carry_out, *row)
        await notified.wait()


def _outcome(answer: Mapping[str, Any]) -> Any:
    if "result" in answer:
        return answer["result"]
    if not answer:
        raise NotTaken
    kind = _REFUSALS.get(answer["code"], Unavailable)
    raise kind(answer["message"], [Problem(*problem) for problem in answer["details"]])


def _encode(value: object) -> object:
    if not isinstance(value, Effects):
        raise TypeError(f"{type(value).__name__} cannot be sent to another node")
    return attrs.asdict(value.copied())


def effects_from(fields: Mapping[str, Any] | None) -> Effects | None:
    """The `Effects` that were among a request's arguments."""
    if fields is None:
        return None
    records = [Record(**record) for record in fields["records"]]
    removed = [(kind, record_id) for kind, record_id in fields["removed"]]
    return Effects(records, removed, [Event(**event) for event in fields["events"]])
