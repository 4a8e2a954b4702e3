"""Taking work up again: after a restart, and after a reload."""

from collections.abc import Mapping
from functools import partial

import trio

from xmlpipeline.errors import Refusal
from xmlpipeline.journal import Message, StoredThread, agent_of
from xmlpipeline.journal.memos import Open
from xmlpipeline.payloads import DocumentType, Payload, PayloadType
from xmlpipeline.pump.failures import PermanentError, agent_is_gone, describe
from xmlpipeline.pump.offloading import is_long, offload
from xmlpipeline.pump.state import NOT_BEGUN, Delivery, LiveThread, StepMemos
from xmlpipeline.pump.transitions import Transitions
from xmlpipeline.settings.specs import AgentSpec

MAX_CRASHES = 2
"""A step's first start is not recorded, so two recorded crashes are three deaths of the process."""


def restore(transitions: Transitions, stored: StoredThread) -> LiveThread:
    """Make a stored thread live, with its messages queued and its asks and waits open again."""
    thread = transitions.threads.load(stored)

    def place(message: Message) -> tuple[bool, int, bool]:
        # Format 1 did not say when an approved message joined, so there a step that had begun comes first.
        after = message.progress.queued_after
        return bool(after) or message.id not in stored.memos, after or message.seq, bool(after)

    messages = sorted(stored.messages, key=place)
    deliveries = {message.id: stored_delivery(transitions, thread, message, stored) for message in messages}
    for delivery in deliveries.values():
        asker, key = deliveries.get(delivery.message.ask_step or ""), delivery.message.ask_key or ""
        memo = asker.need_memos().values.get(key) if asker else None
        if asker is not None and memo is not None and isinstance(memo.state, Open):
            transitions.memos.link(asker, key, delivery)
        transitions.admit(delivery)
    return thread


def count_interruption(
    transitions: Transitions, thread: LiveThread, paused: Mapping[str, int], died: bool
) -> None:
    """Raise `attempt` for each step that may have been running when its node stopped without notice.

    Starts are not journalled, so that is the first message of each actor, unless it came during a pause.
    `died` tells a death of the process from a failure of the journal, which no handler can have caused.
    """
    actors: set[str] = set()
    for delivery in list(thread.work.values()):
        message, progress = delivery.message, delivery.progress
        # By its stored status, since its agent may have come to need approval while it ran.
        if delivery.settled or message.progress.status != "queued" or message.recipient in actors:
            continue
        if delivery.agent not in transitions.registry.stateless:
            actors.add(message.recipient)
        if message.at > paused.get(delivery.agent, message.at) and not progress.crashes:
            continue
        if died and progress.crashes >= MAX_CRASHES:
            transitions.fail(delivery, "the process died three times in a row while handling this message")
        else:
            crashes = progress.crashes if died else 0
            transitions.update(delivery, attempt=progress.attempt + 1, crashes=crashes)
            delivery.maybe_crashed = died and transitions.threads.runs_here(thread)


def load_payload(transitions: Transitions, delivery: Delivery) -> tuple[AgentSpec, Payload]:
    """The message's agent and payload as they are today, or else raises `PermanentError`."""
    spec = transitions.registry.agents.get(delivery.agent)
    if spec is None:
        raise PermanentError(agent_is_gone(delivery.agent))
    if delivery.payload is None or delivery.checked_by is not spec.payload:
        return spec, _keep(
            transitions, delivery, spec.payload, read_payload(spec.payload, delivery.message.xml)
        )
    return spec, delivery.payload


async def preload_payload(transitions: Transitions, delivery: Delivery, *, with_value: bool) -> None:
    """Do in a thread what `load_payload` would do next. Raises `PermanentError`."""
    while (spec := transitions.registry.agents.get(delivery.agent)) is not None:
        kind, payload = spec.payload, delivery.payload
        if payload is None or delivery.checked_by is not kind:
            payload = await offload(partial(read_payload, kind, delivery.message.xml))
            _keep(transitions, delivery, kind, payload)
        elif with_value:
            await offload(partial(getattr, payload, "value"))
        if transitions.registry.agents.get(delivery.agent) is spec:  # Or there was a reload meanwhile.
            return


def read_payload(kind: PayloadType, xml: str) -> Payload:
    """Raises `PermanentError`."""
    try:
        return kind.from_xml(xml)
    except Refusal as refusal:
        raise PermanentError(f"the message no longer fits the agent's schema: {describe(refusal)}") from None


def _keep(transitions: Transitions, delivery: Delivery, kind: PayloadType, payload: Payload) -> Payload:
    delivery.payload, delivery.checked_by = payload, kind
    if payload.secrets:
        transitions.threads.add_secrets(delivery.thread, payload.secrets)
    return payload


def revalidate(transitions: Transitions, delivery: Delivery) -> None:
    """Make queued mail that no longer has an agent, or fits its schema, a dead letter.

    A long document is left to `revalidate_all` or to its step, which read it off the event loop.
    """
    if transitions.registry.unlisted.server_of(delivery.agent):
        return
    if _is_waiting(delivery) and not _is_long_document(transitions, delivery):
        try:
            load_payload(transitions, delivery)
        except PermanentError as error:
            transitions.fail(delivery, str(error))


async def revalidate_all(transitions: Transitions) -> None:
    for count, delivery in enumerate(_all_work(transitions), 1):
        if count % 200 == 0:
            await trio.lowlevel.checkpoint()
        if _is_waiting(delivery) and _is_long_document(transitions, delivery):
            registry = transitions.registry
            try:
                await preload_payload(transitions, delivery, with_value=False)
            except PermanentError as error:
                ours = transitions.threads.live.get(delivery.thread.id) is delivery.thread
                if ours and _is_waiting(delivery) and transitions.registry is registry:
                    transitions.fail(delivery, str(error))
        revalidate(transitions, delivery)


def _is_waiting(delivery: Delivery) -> bool:
    return delivery.phase in NOT_BEGUN or (delivery.phase == "running" and delivery.scope is None)


def _is_long_document(transitions: Transitions, delivery: Delivery) -> bool:
    spec = transitions.registry.agents.get(delivery.agent)
    return spec is not None and isinstance(spec.payload, DocumentType) and is_long(delivery.message.xml)


def hold_unapproved(transitions: Transitions, agents: set[str]) -> None:
    """Hold the queued mail of agents that have only now come to need approval."""
    for delivery in _all_work(transitions):
        queued = delivery.phase in NOT_BEGUN and delivery.phase != "held"
        if queued and delivery.agent in agents and transitions.needs_approval(delivery):
            transitions.hold(delivery)


def _all_work(transitions: Transitions) -> list[Delivery]:
    return [delivery for thread in transitions.threads.live.values() for delivery in thread.work.values()]


def stored_delivery(
    transitions: Transitions, thread: LiveThread, message: Message, stored: StoredThread
) -> Delivery:
    """A stored message with its memos, and its waits open again."""
    delivery = Delivery(message, thread, agent_of(message.recipient), message.progress)
    if memos := stored.memos.get(message.id):
        last_order = max(max(memo.order, memo.received) for memo in memos.values())
        delivery.memos = StepMemos(memos, last_order=last_order)
        for key, memo in sorted(memos.items(), key=lambda entry: entry[1].position):
            if isinstance(memo.state, Open) and memo.state.awaits:
                transitions.threads.add_wait(memo.state.awaits, delivery, key)
    return delivery
