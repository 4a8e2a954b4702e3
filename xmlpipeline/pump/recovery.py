"""Taking work up again: after a restart, after a reload, and after a failure."""

from collections.abc import Mapping, Sequence

import trio

from xmlpipeline.errors import Refusal
from xmlpipeline.journal import Journal, Message, StoredThread, agent_of
from xmlpipeline.journal.memos import Failure, Memo, Open
from xmlpipeline.payloads import Payload
from xmlpipeline.pump.failures import Fatal, describe
from xmlpipeline.pump.state import NOT_BEGUN, Delivery, LiveThread, StepMemos
from xmlpipeline.pump.transitions import Transitions
from xmlpipeline.settings.specs import AgentSpec

MAX_CRASHES = 2
"""A step's first start is not recorded, so two recorded crashes are three deaths of the process."""


def restore(transitions: Transitions, stored: StoredThread) -> LiveThread:
    """Make a stored thread live, with its messages queued and its asks and waits open again."""
    thread = transitions.threads.load(stored)
    # A step that had begun keeps its actor's turn, even against an older message approved since.
    messages = sorted(stored.messages, key=lambda message: message.id not in stored.memos)
    deliveries = {message.id: _delivery(transitions, thread, message, stored) for message in messages}
    for delivery in deliveries.values():
        asker, key = deliveries.get(delivery.message.ask_step or ""), delivery.message.ask_key or ""
        if asker is not None and isinstance(asker.need_memos().values.get(key), Open):
            transitions.link(asker, key, delivery)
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
        if progress.status != "queued" or message.recipient in actors:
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
    """The message's agent and payload as they are today. Raises `Fatal` if it has none, or does not fit."""
    spec = transitions.registry.agents.get(delivery.agent)
    if spec is None:
        raise Fatal(f"the agent {delivery.agent} is no longer in the organism")
    if delivery.payload is None or delivery.checked_by is not spec.payload:
        try:
            delivery.payload, delivery.checked_by = spec.payload.from_xml(delivery.message.xml), spec.payload
        except Refusal as refusal:
            raise Fatal(f"the message no longer fits the agent's schema: {describe(refusal)}") from None
        if delivery.payload.secrets:
            transitions.threads.add_secrets(delivery.thread, delivery.payload.secrets)
    return spec, delivery.payload


def revalidate(transitions: Transitions, delivery: Delivery) -> None:
    """Make queued mail that no longer has an agent, or fits its schema, a dead letter."""
    if delivery.phase in NOT_BEGUN:
        try:
            load_payload(transitions, delivery)
        except Fatal as error:
            transitions.fail(delivery, str(error))


async def revalidate_all(transitions: Transitions) -> None:
    for count, delivery in enumerate(_all_work(transitions), 1):
        if count % 200 == 0:
            await trio.lowlevel.checkpoint()
        revalidate(transitions, delivery)


def hold_unapproved(transitions: Transitions, agents: set[str]) -> None:
    """Hold the queued mail of agents that have only now come to need approval."""
    for delivery in _all_work(transitions):
        queued = delivery.phase in NOT_BEGUN and delivery.phase != "held"
        if queued and delivery.agent in agents and not delivery.progress.approved:
            transitions.hold(delivery)


async def prepare_retry(transitions: Transitions, journal: Journal, delivery: Delivery) -> None:
    """Let the asks that failed a step be tried again. Those that were answered stay answered."""
    if delivery.memos is None:
        return
    if any(_open_failure(memo) == "failed" for memo in delivery.memos.values.values()):
        await transitions.committer.batch.committed()
        [stored] = await journal.stored([delivery.thread.id], ["failed"])
        if not delivery.settled:
            revive(transitions, delivery.thread, stored, causes([delivery.message], stored), delivery)
    _forget_timeouts(transitions, delivery)


def causes(failed: Sequence[Message], stored: StoredThread) -> list[Message]:
    """The dead letters that these steps asked for and did not deal with, and theirs in turn."""
    steps, found = {message.id for message in failed}, []
    for letter in stored.messages:
        if letter.ask_step in steps:
            memo = stored.memos.get(letter.ask_step, {}).get(letter.ask_key or "")
            if not (isinstance(memo, Failure) and memo.dealt_with):
                steps.add(letter.id)
                found.append(letter)
    return found


def revive(
    transitions: Transitions,
    thread: LiveThread,
    stored: StoredThread,
    letters: Sequence[Message],
    retrying: Delivery | None = None,
) -> list[Delivery]:
    """Queue dead letters again, under their own ids, so that their steps find their memos.

    One whose asker is among them, or is `retrying`, will answer it; any other answers the console.
    """
    revived = {m.id: _delivery(transitions, thread, m, stored) for m in letters if m.id not in thread.work}
    askers = revived | ({retrying.message.id: retrying} if retrying else {})
    for delivery in revived.values():
        attempt = delivery.progress.attempt + 1
        transitions.update(delivery, status="queued", attempt=attempt, failures=0, crashes=0, error=None)
        _forget_timeouts(transitions, delivery)
    for delivery in revived.values():
        if (asker := askers.get(delivery.message.ask_step or "")) and (key := delivery.message.ask_key):
            transitions.write_memo(asker, key, Open())
            transitions.link(asker, key, delivery)
        transitions.admit(delivery)
    return list(revived.values())


def _all_work(transitions: Transitions) -> list[Delivery]:
    return [delivery for thread in transitions.threads.live.values() for delivery in thread.work.values()]


def _delivery(
    transitions: Transitions, thread: LiveThread, message: Message, stored: StoredThread
) -> Delivery:
    """A stored message with its memos, and its waits open again."""
    delivery = Delivery(message, thread, agent_of(message.recipient), message.progress)
    if memos := stored.memos.get(message.id):
        delivery.memos = StepMemos(memos)
        for key, memo in memos.items():
            if isinstance(memo, Open) and memo.awaits:
                transitions.threads.add_wait(memo.awaits, delivery, key)
    return delivery


def _forget_timeouts(transitions: Transitions, delivery: Delivery) -> None:
    for key, memo in list(delivery.memos.values.items()) if delivery.memos else ():
        if key.startswith("ask:") and _open_failure(memo) == "timeout":
            transitions.write_memo(delivery, key, None)


def _open_failure(memo: Memo) -> str | None:
    """Why the ask failed, unless it did not or its step has dealt with that."""
    return memo.reason if isinstance(memo, Failure) and not memo.dealt_with else None
