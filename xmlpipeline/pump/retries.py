"""What a retry does afresh, and how dead letters are queued again or dismissed.

A retry does again each failure that made the step fail, or that no success followed. All else that the step
had seen, it sees again.
"""

from collections.abc import AsyncIterator, Collection, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager

import trio

from xmlpipeline.errors import Conflict, NotFound
from xmlpipeline.journal import Journal, Message, StoredThread
from xmlpipeline.journal.memos import Abandoned, Failure, Memo, Open, Raised, State
from xmlpipeline.pump.memos import Ask
from xmlpipeline.pump.recovery import revalidate, stored_delivery
from xmlpipeline.pump.state import Delivery, LiveThread
from xmlpipeline.pump.transitions import Transitions

UNWIND_TIMEOUT = 5.0
"""Seconds that a kill or a retry gives cancelled steps to clean up. One that takes longer is abandoned."""
UNWIND_POLL_INTERVAL = 0.01
MAX_READS = 10
"""How often a thread's dead letters are read again because they have changed meanwhile."""


def prepare_retry(
    transitions: Transitions, delivery: Delivery, blamed: Collection[str] = (), cleanup: Iterable[str] = ()
) -> None:
    """Change a failed step's memos for its next attempt.

    `blamed` are the keys of failures in the final exception. `cleanup` are those of calls that were made
    while it was being handled. From the first of either on, the next attempt may take another path.
    """
    memos = delivery.memos.values if delivery.memos else {}
    failed = {k: m for k, m in memos.items() if _can_retry(m.state) and (k in blamed or not m.handled)}
    # What failed inside a function that is not called again stays as it is.
    final = {m.function for k, m in memos.items() if m.function and m.order and k not in failed}
    afresh = []
    for key, memo in failed.items():
        if final.isdisjoint(memo.inside.split("/")):
            afresh.append(key)
        elif not memo.handled:
            transitions.memos.change(delivery, key, handled=True)
    first = _first_seen(memos, [*afresh, *cleanup])
    for key, memo in list(memos.items()):
        later = isinstance(memo.state, Open) or (first is not None and memo.order >= first)
        if later and not memo.optional:
            transitions.memos.change(delivery, key, optional=True)
    for key in afresh:
        transitions.memos.clear(delivery, key)


def _first_seen(memos: Mapping[str, Memo], keys: Iterable[str]) -> int | None:
    """The number of the outcome with which the handler itself saw the first of these."""
    ends = {memo.group: memo.order for memo in sorted(memos.values(), key=lambda memo: memo.order)}
    seen = [memo for memo in map(memos.__getitem__, keys) if memo.order and not memo.nested]
    return min((ends[memo.group] if memo.group else memo.order for memo in seen), default=None)


def _can_retry(state: State) -> bool:
    return state.reason != "denied" if isinstance(state, Failure) else isinstance(state, Raised | Abandoned)


def awaited_letters(delivery: Delivery) -> list[str]:
    """The keys of the step's asks whose messages are dead letters, and are to run again."""
    own = delivery.need_memos()
    return [key for key, memo in own.values.items() if memo.revive or own.awaits_dead_letter(key, memo)]


@asynccontextmanager
async def dead_letters(
    transitions: Transitions, journal: Journal, thread: LiveThread
) -> AsyncIterator[StoredThread]:
    """The thread's dead letters and their memos. Nobody else changes them until the block is committed."""
    async with journal.exclusive_here(f"dead letters:{thread.id}"):
        for _ in range(MAX_READS):
            changes = thread.letter_changes
            await transitions.committer.batch.committed()
            [stored] = await journal.stored([thread.id], ["failed"])
            await _let_unwind(transitions, thread)
            if thread.letter_changes == changes:
                break
        yield stored
        with trio.CancelScope(shield=True):
            await transitions.committer.batch.committed()


async def _let_unwind(transitions: Transitions, thread: LiveThread) -> None:
    """Wait for the cancelled steps of dead letters, so that none runs beside its own retry."""
    deadline = trio.current_time() + UNWIND_TIMEOUT
    while unwinding := [each for each in thread.work.values() if each.progress.status == "failed"]:
        if trio.current_time() < deadline:
            await trio.sleep(UNWIND_POLL_INTERVAL)
        else:
            for delivery in unwinding:
                transitions.end(delivery)


async def revive_awaited(transitions: Transitions, journal: Journal, asker: Delivery) -> None:
    """Queue those letters again. Only a step that has its actor's turn can tell that none is a cycle."""
    async with dead_letters(transitions, journal, asker.thread) as stored:
        keys = dict.fromkeys(() if asker.settled else awaited_letters(asker))
        for letter in stored.messages:
            key = letter.ask_key or ""
            wanted = (
                letter.ask_step == asker.message.id and key in keys and letter.id not in asker.thread.work
            )
            if wanted and not transitions.scheduler.find_cycle(asker, letter.recipient):
                del keys[key]
                transitions.memos.change(asker, key, state=Open(), order=0, optional=True, revive=False)
                revalidate(transitions, _revive(transitions, asker.thread, stored, letter, (asker, key)))
        for key in keys:
            if isinstance(asker.need_memos().values[key].state, Open):
                transitions.memos.record_outcome(
                    asker, key, Failure("its dead letter cannot run again", "failed")
                )
            transitions.memos.change(asker, key, revive=False)


def revive_all(
    transitions: Transitions, thread: LiveThread, stored: StoredThread, letters: Iterable[Message]
) -> None:
    """Queue dead letters again, to answer the console. Each brings back its own causes when it begins."""
    for delivery in [_revive(transitions, thread, stored, letter) for letter in letters]:
        revalidate(transitions, delivery)


def _revive(
    transitions: Transitions,
    thread: LiveThread,
    stored: StoredThread,
    letter: Message,
    ask: Ask | None = None,
) -> Delivery:
    """Queue a dead letter again under its own id, so that its step finds its memos."""
    delivery = stored_delivery(transitions, thread, letter, stored)
    prepare_retry(transitions, delivery)
    if ask is not None:
        transitions.memos.link(*ask, delivery)
    transitions.requeue(delivery, attempt=letter.progress.attempt + 1, failures=0, crashes=0, error=None)
    return delivery


def to_retry(thread: LiveThread, stored: StoredThread, ids: Sequence[str] | None) -> list[Message]:
    """The dead letters with which a retry begins: those named, or else all that nobody has handled.

    One whose asker may yet want its answer runs again with that asker, and not before.
    """
    askers = {*thread.work, *(letter.id for letter in stored.messages)}
    letters = named(thread, stored, ids)
    first = [m for m in letters if (ids is not None if m.progress.handled else m.ask_step not in askers)]
    covered = {letter.id for letter in with_causes(stored, first)}
    for letter in letters if ids is not None else ():
        if letter.id not in covered:
            advice = (
                "is still at work" if letter.ask_step in thread.work else "failed with it; retry that one"
            )
            raise Conflict(f"message {letter.id} is to answer {letter.ask_step}, which {advice}")
    return first


def named(thread: LiveThread, stored: StoredThread, ids: Sequence[str] | None) -> list[Message]:
    """The thread's dead letters with these ids, or all of them, oldest first."""
    letters = {letter.id: letter for letter in stored.messages if letter.id not in thread.work}
    for message_id in ids or ():
        if message_id not in letters:
            raise NotFound(f"thread {thread.id} has no dead letter {message_id[:100]!r}")
    wanted = letters.keys() if ids is None else set(ids)
    return [letter for letter in letters.values() if letter.id in wanted]


def with_causes(stored: StoredThread, letters: Sequence[Message]) -> list[Message]:
    """These dead letters, and the ones that made them fail, oldest first."""
    ids = {letter.id for letter in letters}
    for letter in stored.messages:
        if letter.ask_step in ids:
            memo = stored.memos.get(letter.ask_step, {}).get(letter.ask_key or "")
            if memo is not None and not memo.handled:
                ids.add(letter.id)
    return [letter for letter in stored.messages if letter.id in ids]
