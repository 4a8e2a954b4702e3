"""A cancel drops a thread's present work. The thread, its state and its delayed messages stay."""

from collections.abc import Callable, Sequence

import attrs
import trio

from xmlpipeline.errors import Conflict
from xmlpipeline.journal import Effects, Event, Message
from xmlpipeline.journal.waiting import CANCELLED
from xmlpipeline.pump.environment import StepEnvironment
from xmlpipeline.pump.events import THREAD_CANCELLED
from xmlpipeline.pump.injection import InjectHeader
from xmlpipeline.pump.registry import Registry, ValidatedMessage
from xmlpipeline.pump.retries import UNWIND_POLL_INTERVAL, UNWIND_TIMEOUT
from xmlpipeline.pump.state import Delivery, LiveThread
from xmlpipeline.pump.transitions import Transitions
from xmlpipeline.settings.specs import BUILTIN_PREFIX


@attrs.frozen
class ModelMemory:
    """What a model is to remember of a cancelled message. The pump cannot import the models."""

    of_cancelled: Callable[[Registry, Delivery], Effects]


def present_work(thread: LiveThread) -> list[Delivery]:
    """Its messages that are held, queued or being handled. With any, the thread is busy."""
    return [each for each in thread.work.values() if not each.settled and each.phase != "scheduled"]


async def cancel(environment: StepEnvironment, thread: LiveThread, by: str | None) -> list[str]:
    """Returns the ids of the dropped messages, once their steps have unwound and all is on disk."""
    transitions, work = environment.transitions, present_work(thread)
    if _has_coordinator(work):
        raise Conflict(
            f"thread {thread.id} belongs to a run, a vote, an orchestration or a team; "
            "stop it through that API, or kill the thread"
        )
    _record(transitions, work, by)
    _drop(environment, work)
    await _let_unwind(transitions, work)
    await transitions.committer.batch.committed()
    return [each.message.id for each in work]


def receive(
    environment: StepEnvironment, thread: LiveThread, sent: ValidatedMessage, header: InjectHeader
) -> Message:
    """`Transitions.receive`, with the cancel that the inject may ask for in the same commit."""
    transitions = environment.transitions
    if not header.cancels or _has_coordinator(work := present_work(thread)):
        return transitions.receive(thread, sent, header)
    _record(transitions, work, header.by or None)
    message = transitions.receive(thread, sent, header)  # First, so that the thread does not end in between.
    _drop(environment, work)
    return message


def _has_coordinator(work: Sequence[Delivery]) -> bool:
    """Only a kill or its own API may stop one, since its records would go on saying that it runs."""
    return any(each.agent.startswith(BUILTIN_PREFIX) and each.asker is None for each in work)


def _record(transitions: Transitions, work: Sequence[Delivery], by: str | None) -> None:
    if not work:
        return
    thread, registry = work[0].thread, transitions.registry
    batch = transitions.threads.touch(thread)
    for delivery in work:
        if (spec := registry.agents.get(delivery.agent)) and spec.driven_by:
            batch.apply(registry.service(ModelMemory).of_cancelled(registry, delivery))
    fields = {
        "message_ids": [each.message.id for each in work],
        "inject_ids": list(dict.fromkeys(each.message.inject_id for each in work)),
        "by": by and transitions.sanitize(thread, by),
    }
    batch.events.append(Event(THREAD_CANCELLED, thread.id, tuple(thread.participants), fields))


def _drop(environment: StepEnvironment, work: Sequence[Delivery]) -> None:
    for delivery in reversed(work):  # An ask before its asker, which would give it another reason.
        environment.transitions.settle(delivery, "dropped", CANCELLED)
    if not environment.closing and any(each.phase == "ending" for each in work):
        environment.nursery.start_soon(_let_unwind, environment.transitions, work)


async def _let_unwind(transitions: Transitions, work: Sequence[Delivery]) -> None:
    """A step that does not stop in time is abandoned, or it would keep its actor from the next message."""
    with trio.move_on_after(UNWIND_TIMEOUT):
        while any(each.phase == "ending" for each in work):  # noqa: ASYNC110
            await trio.sleep(UNWIND_POLL_INTERVAL)
    for delivery in work:
        transitions.end(delivery)
