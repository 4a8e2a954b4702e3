"""Taking work up again: after a restart, after a reload, and after a failure."""

import json
from collections.abc import Collection, Mapping, Sequence

import attrs
import trio

from xmlpipeline.errors import Refusal
from xmlpipeline.journal import Journal, Message, StoredThread, Thread, agent_of
from xmlpipeline.payloads import Payload
from xmlpipeline.pump.failures import Fatal, describe
from xmlpipeline.pump.registry import Registry
from xmlpipeline.pump.state import Delivery, LiveThread, Memos
from xmlpipeline.pump.transitions import Ledger
from xmlpipeline.settings.specs import AgentSpec

STRIKES = 2
"""A step's first start is not marked, so two strikes are three deaths of the process."""

DEALT_WITH = "dealt_with"
"""Set in the memo of a failed ask once its step has gone on to something else."""


def restore(ledger: Ledger, stored: StoredThread) -> LiveThread:
    """Make a stored thread live, with its messages queued and its asks and waits open again."""
    row = {field.name: getattr(stored.thread, field.name) for field in attrs.fields(Thread)}
    thread = ledger.threads[row["id"]] = LiveThread(**row, states=stored.states, signals=stored.signals)
    # A step that had begun keeps its actor's turn, even against an older message approved since.
    messages = sorted(stored.messages, key=lambda message: message.id not in stored.memos)
    deliveries = [_delivery(thread, message, stored) for message in messages]
    thread.work = {delivery.message.id: delivery for delivery in deliveries}
    for delivery in deliveries:
        asker, key = thread.work.get(delivery.message.ask_step or ""), delivery.message.ask_key or ""
        if asker is not None and is_open(asker.need_memos().values.get(key)):
            _link(asker, key, delivery)
        _reopen_waits(delivery)
        ledger.admit(delivery)
    return thread


def count_interruption(ledger: Ledger, thread: LiveThread, paused: Mapping[str, int], died: bool) -> None:
    """Raise `attempt` for each step that may have been running when its node stopped without notice.

    Starts are not journalled, so that is the first message of each actor, unless it came during a pause.
    `died` tells a death of the process from a failure of the journal, which no handler is blamed for.
    """
    actors: set[str] = set()
    for delivery in list(thread.work.values()):
        message, progress = delivery.message, delivery.progress
        if progress.status != "queued" or message.recipient in actors:
            continue
        spec = ledger.registry.agents.get(delivery.agent)
        if spec is None or not spec.stateless:
            actors.add(message.recipient)
        if message.at > paused.get(delivery.agent, message.at) and not progress.strikes:
            continue
        if died and progress.strikes >= STRIKES:
            ledger.fail(delivery, "the process died three times in a row while handling this message")
        else:
            ledger.advance(delivery, attempt=progress.attempt + 1, strikes=progress.strikes if died else 0)
            delivery.suspect = died


def recheck(registry: Registry, delivery: Delivery) -> tuple[AgentSpec, Payload]:
    """The message's agent and payload under this registry. Raises `Fatal` if it no longer has one or fits."""
    spec = registry.agents.get(delivery.agent)
    if spec is None:
        raise Fatal(f"the agent {delivery.agent} is no longer in the organism")
    if delivery.payload is None or delivery.checked_by is not spec.payload:
        try:
            delivery.payload, delivery.checked_by = spec.payload.from_xml(delivery.message.xml), spec.payload
        except Refusal as refusal:
            raise Fatal(f"the message no longer fits the agent's schema: {describe(refusal)}") from None
        if delivery.payload.secrets:
            delivery.thread.secrets = tuple({*delivery.thread.secrets, *delivery.payload.secrets})
    return spec, delivery.payload


async def sweep(ledger: Ledger) -> None:
    """Put queued mail under the current registry: what no longer fits becomes dead letters."""
    deliveries = [delivery for thread in ledger.threads.values() for delivery in thread.work.values()]
    for count, delivery in enumerate(deliveries, 1):
        if count % 200 == 0:
            await trio.lowlevel.checkpoint()
        vet(ledger, delivery)


def vet(ledger: Ledger, delivery: Delivery) -> None:
    if delivery.queued and not delivery.settled:
        try:
            recheck(ledger.registry, delivery)
        except Fatal as error:
            ledger.fail(delivery, str(error))


def hold_unapproved(ledger: Ledger, agents: Collection[str]) -> None:
    """Hold the queued mail of agents that have only now come to need approval."""
    for thread in ledger.threads.values():
        for delivery in list(thread.work.values()):
            waiting = delivery.queued and delivery.progress.status == "queued"
            if waiting and delivery.agent in agents and not delivery.progress.approved:
                ledger.readmit(delivery)


async def prepare_retry(ledger: Ledger, journal: Journal, delivery: Delivery) -> None:
    """Let the asks that failed a step be tried again. Those that were answered stay answered."""
    if delivery.memos is None:
        return
    if any(_open_failure(memo) == "failed" for memo in delivery.memos.values.values()):
        await ledger.committer.batch.committed()
        [stored] = await journal.stored([delivery.thread.id], ["failed"])
        if not delivery.settled:
            revive(ledger, delivery.thread, stored, causes([delivery.message], stored), delivery)
    _forget_timeouts(ledger, delivery)


def causes(failed: Sequence[Message], stored: StoredThread) -> list[Message]:
    """The dead letters that these steps asked for and did not deal with, and theirs in turn."""
    steps, found = {message.id for message in failed}, []
    for letter in stored.messages:
        if letter.ask_step in steps:
            memo = stored.memos.get(letter.ask_step, {}).get(letter.ask_key or "", "{}")
            if not json.loads(memo).get(DEALT_WITH):
                steps.add(letter.id)
                found.append(letter)
    return found


def revive(
    ledger: Ledger,
    thread: LiveThread,
    stored: StoredThread,
    letters: Sequence[Message],
    retrying: Delivery | None = None,
) -> list[Delivery]:
    """Queue dead letters again, under their own ids, so that their steps find their memos.

    One whose asker is among them, or is `retrying`, will answer it; any other answers the console.
    """
    revived = {m.id: _delivery(thread, m, stored) for m in letters if m.id not in thread.work}
    askers = revived | ({retrying.message.id: retrying} if retrying else {})
    for delivery in revived.values():
        attempt = delivery.progress.attempt + 1
        ledger.advance(delivery, status="queued", attempt=attempt, failures=0, strikes=0, error=None)
        _forget_timeouts(ledger, delivery)
        _reopen_waits(delivery)
    for delivery in revived.values():
        if (asker := askers.get(delivery.message.ask_step or "")) and (key := delivery.message.ask_key):
            ledger.remember(asker, key, {"open": True})
            _link(asker, key, delivery)
        ledger.admit(delivery)
    return list(revived.values())


def is_open(memo: str | None) -> bool:
    """Whether this is the memo of an ask or a `wait_for` that has had no answer yet."""
    return memo is not None and memo.startswith('{"open"')


def _delivery(thread: LiveThread, message: Message, stored: StoredThread) -> Delivery:
    memos = Memos(stored.memos[message.id]) if message.id in stored.memos else None
    return Delivery(message, thread, agent_of(message.recipient), message.progress, memos=memos)


def _link(asker: Delivery, key: str, carrier: Delivery) -> None:
    asker.need_memos().owed[key] = carrier
    carrier.asker = asker


def _reopen_waits(delivery: Delivery) -> None:
    for key, memo in delivery.memos.values.items() if delivery.memos else ():
        if is_open(memo) and (name := json.loads(memo).get("awaits")) is not None:
            delivery.thread.awaited.append((name, delivery, key))


def _forget_timeouts(ledger: Ledger, delivery: Delivery) -> None:
    for key, memo in list(delivery.memos.values.items()) if delivery.memos else ():
        if key.startswith("ask:") and _open_failure(memo) == "timeout":
            ledger.remember(delivery, key, None)


def _open_failure(memo: str) -> str | None:
    """Why the ask failed, unless it did not or its step has dealt with that."""
    fields = json.loads(memo)
    return None if fields.get(DEALT_WITH) else fields.get("reason")
