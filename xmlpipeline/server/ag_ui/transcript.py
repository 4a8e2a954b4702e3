"""The chat as the client shows it, and the events that change it."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import attrs

Frame = dict[str, Any]
"""One AG-UI event, as JSON values."""


@attrs.frozen
class Entry:
    """One message of the chat."""

    id: str
    role: Literal["user", "assistant"]
    content: str
    name: str | None = None

    def fields(self) -> Frame:
        return attrs.asdict(self, filter=lambda _, value: value is not None)


@attrs.define
class _Draft:
    """The text that one model call has streamed. It is no part of the chat until a reply confirms it."""

    id: str
    pieces: list[str] = attrs.field(factory=list)
    open: bool = True
    """Whether the client has had no end of it yet."""
    complete: bool = False


class Transcript:
    """Keeps a client's list of messages equal to the journal's.

    Events can only add text. Whatever must go, or change, takes a snapshot of all the messages. A client
    keeps those whose ids it knows where they are, and appends the others.
    """

    def __init__(self, held: Sequence[Entry]) -> None:
        """`held` is what the client says that it has. It decides only ids, and whether a snapshot is due."""
        self._entries = list(held)
        self._drafts: dict[str, _Draft] = {}
        """By call. They come after all the entries."""
        self._discarded: set[str] = set()

    def restore(self, history: Sequence[Entry]) -> Iterator[Frame]:
        """Make the chat this. Messages that the client has keep their ids, up to the first that it lacks."""
        held, taken = iter(self._entries), {entry.id for entry in self._entries}
        unique = len(taken) == len(self._entries)
        entries = []
        for entry in history:
            same = next(
                (each for each in held if (each.role, each.content) == (entry.role, entry.content)), None
            )
            entries.append(attrs.evolve(entry, id=same.id if same and unique else _unused(entry.id, taken)))
        changed = [entry.id for entry in entries] != [entry.id for entry in self._entries]
        self._entries = entries
        if changed:
            yield self._snapshot()

    def token(self, call_id: str, agent: str, text: str) -> Iterator[Frame]:
        if call_id in self._discarded:
            return
        if (draft := self._drafts.get(call_id)) is None:
            # A call that is followed by another before its end has died with its node.
            if not all(earlier.complete for earlier in self._drafts.values()):
                yield from self.discard_drafts()
            draft = self._drafts[call_id] = _Draft(call_id)
            yield _start(draft.id, agent)
        if draft.open:
            draft.pieces.append(text)
            yield _content(draft.id, text)

    def end_call(self, call_id: str, asked_for_tools: bool) -> Iterator[Frame]:
        """What a model writes beside its calls of tools is no answer. It is shown until there is one."""
        if (draft := self._drafts.get(call_id)) is not None and draft.open:
            draft.complete = True
            if asked_for_tools:
                draft.open = False
                yield _end(draft.id)

    def fail_call(self, call_id: str) -> Iterator[Frame]:
        if call_id in self._drafts:
            yield from self.discard_drafts()

    def reply(self, entry: Entry) -> Iterator[Frame]:
        """Add a reply. A draft that is the start of its text becomes it, and the other drafts go."""
        for call_id, draft in reversed(self._drafts.items()):
            streamed = "".join(draft.pieces)
            if draft.open and (entry.content.startswith(streamed) or streamed.rstrip() == entry.content):
                if rest := entry.content[len(streamed) :]:
                    yield _content(draft.id, rest)
                yield _end(draft.id)
                del self._drafts[call_id]
                self._discarded.add(call_id)
                self._entries.append(attrs.evolve(entry, id=draft.id))
                yield from self.discard_drafts()
                return
        yield from self.discard_drafts()
        self._entries.append(entry)
        yield from (_start(entry.id, entry.name), _content(entry.id, entry.content), _end(entry.id))

    def discard_drafts(self) -> Iterator[Frame]:
        if self._drafts:
            yield from (_end(draft.id) for draft in self._drafts.values() if draft.open)
            self._discarded.update(self._drafts)
            self._drafts.clear()
            yield self._snapshot()

    def _snapshot(self) -> Frame:
        return {"type": "MESSAGES_SNAPSHOT", "messages": [entry.fields() for entry in self._entries]}


def journal_id(entry: Entry) -> str:
    """The message that an entry stands for, if its id came from a snapshot."""
    return entry.id.rstrip("+")


def _unused(message_id: str, taken: set[str]) -> str:
    while message_id in taken:
        message_id += "+"
    return message_id


def _start(message_id: str, agent: str | None) -> Frame:
    return {"type": "TEXT_MESSAGE_START", "messageId": message_id, "role": "assistant", "name": agent}


def _content(message_id: str, text: str) -> Frame:
    return {"type": "TEXT_MESSAGE_CONTENT", "messageId": message_id, "delta": text}


def _end(message_id: str) -> Frame:
    return {"type": "TEXT_MESSAGE_END", "messageId": message_id}
