"""What a person decides about a message that is held, or about dead letters."""

from collections.abc import Sequence

import attrs

from xmlpipeline.journal import Event, Message, Progress, StoredThread
from xmlpipeline.journal.memos import Failure
from xmlpipeline.pump.registry import ValidatedMessage
from xmlpipeline.pump.state import Delivery, LiveThread
from xmlpipeline.pump.transitions import Transitions


def approve(transitions: Transitions, delivery: Delivery, reason: str | None, by: str | None) -> None:
    transitions.record_decision(delivery, "approve", by, reason)
    transitions.requeue(delivery, approved=True)


def deny(transitions: Transitions, delivery: Delivery, reason: str | None, by: str | None) -> None:
    transitions.record_decision(delivery, "deny", by, reason)
    error = transitions.sanitize(delivery.thread, f"denied: {reason}" if reason else "denied")
    if ask := transitions.memos.ask_of(delivery):
        transitions.memos.answer(ask, Failure(error, "denied", delivery.message.recipient))
    transitions.settle(delivery, "denied", error)


def replace(
    transitions: Transitions, delivery: Delivery, edited: ValidatedMessage, reason: str | None, by: str | None
) -> Message:
    """Approve an edited message in its place."""
    transitions.record_decision(delivery, "edit", by, reason)
    old, approved = delivery.message, Progress("queued", approved=True)
    if ask := transitions.memos.ask_of(delivery):
        transitions.memos.change(*ask, edited=edited.payload.view)
    new = transitions.post(delivery.thread, old.sender, edited, old, ask, approved)
    transitions.settle(delivery, "replaced")
    return new


def dismiss(
    transitions: Transitions, thread: LiveThread, stored: StoredThread, letters: Sequence[Message]
) -> None:
    """Set dead letters aside for good, and drop what their steps had kept for a retry."""
    batch = transitions.threads.touch(thread)
    for letter in letters:
        batch.progress[letter] = attrs.evolve(letter.progress, status="dismissed")
        keys = stored.memos.get(letter.id, ())
        batch.memos.update(dict.fromkeys((thread.id, letter.id, key) for key in keys))
    fields = {"message_ids": [letter.id for letter in letters]}
    batch.events.append(Event("dead_letters_dismissed", thread.id, tuple(thread.participants), fields))
