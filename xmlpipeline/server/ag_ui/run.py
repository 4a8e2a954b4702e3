"""One run: it follows the work of one inject, and tells the client what an end user may know of it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import attrs
import orjson
import trio

from xmlpipeline.errors import Unavailable
from xmlpipeline.journal import Event, Message, agent_of, chats
from xmlpipeline.models.toolbox import view_text
from xmlpipeline.organism import Organism
from xmlpipeline.payloads import parse_json
from xmlpipeline.payloads.plain_text import sole_text_field
from xmlpipeline.pump import Filter, Gap, Receipt, TooSlow, Watcher
from xmlpipeline.server.ag_ui.transcript import Entry, Frame, Transcript, journal_id
from xmlpipeline.server.agentserver.inject import MAX_WAIT
from xmlpipeline.settings.specs import CONSOLE
from xmlpipeline.web.errors import as_http_error
from xmlpipeline.web.grants import Grant
from xmlpipeline.web.race import race
from xmlpipeline.web.sse import EventWriter
from xmlpipeline.web.users import NOT_HANDLED

PROTOCOL_VERSION = "1.0"
APPROVAL_STEP = "approval"
RECHECK_INTERVAL = 5.0
"""A step that ends without a message is announced by a live event only, and such an event can be missed."""

_OF_DRAFTS = frozenset({"token", "model_call", "model_failed"})
WATCHED = Filter(
    events=_OF_DRAFTS | {"message", "message_ended", "thread_updated", "approval_decided", "thread_erased"}
)


@attrs.define
class Run:
    """The events of one request. Only replies and the tokens of answers are passed on, whoever asks."""

    _organism: Organism
    _writer: EventWriter
    _grant: Grant
    _ids: Frame
    """The request's `threadId` and `runId`."""
    _transcript: Transcript
    _started: bool = attrs.field(init=False, default=False)
    _held: bool = attrs.field(init=False, default=False)
    _shown: int = attrs.field(init=False, default=0)
    """The seq of the newest message that the client has."""
    _later: set[str] = attrs.field(init=False, factory=set)
    """The ids of the chat's messages after this run's inject."""
    _last_reply: Message | None = attrs.field(init=False, default=None)

    async def follow(self, watcher: Watcher, thread_id: str, receipt: Receipt | None) -> None:
        """Stream the turn of this inject; or with none, restore the chat and join its latest turn.

        `watcher` has watched since before the inject, and so has all its tokens.
        """
        watcher.filter = attrs.evolve(WATCHED, threads=frozenset({thread_id}))
        await self._send(self._start({"thread_id": thread_id}))
        history = await self._organism.journal.read(chats.history, thread_id, self._grant.user)
        if receipt is not None:
            ids = [message.id for message in history]
            end = ids.index(receipt.message_id) + 1 if receipt.message_id in ids else 0
            history, self._later = history[:end], set(ids[end:])
        elif last := next((each for each in reversed(history) if each.sender == CONSOLE), None):
            receipt = Receipt(thread_id, last.id, last.seq)
        self._shown = history[-1].seq if history else 0
        await self._send(self._transcript.restore([self._entry(message) for message in history]))
        if receipt is None:
            await self._send(self._finish(chats.Turn("done")))
            return
        with trio.move_on_after(MAX_WAIT):
            await race(lambda: self._follow(watcher, receipt), self._fail_on_stop)
            return
        await self._send(self._error("TIMEOUT", "the answer is not ready yet; ask again with the same runId"))

    async def was_restored(self, thread_id: str, entry: Entry) -> bool:
        """Whether this message of the user's is one that a snapshot gave the client, and so is not new."""
        stored = await self._organism.journal.read(
            chats.inject, thread_id, self._grant.user, journal_id(entry)
        )
        return stored is not None and self._entry(stored).content == entry.content

    async def empty(self) -> None:
        """The run that restores a chat which has not begun."""
        await self._send([*self._start({}), *self._transcript.restore([]), *self._finish(chats.Turn("done"))])

    async def fail(self, error: Exception) -> None:
        """End with this error, if it is a refusal and can no longer be an HTTP status; else raise it."""
        if (failure := as_http_error(error)) is None or not self._writer.started:
            raise error
        await self._send([*self._start({}), *self._error(failure.code, self._grant.shown(failure).message)])

    async def _follow(self, watcher: Watcher, receipt: Receipt) -> None:
        journal = self._organism.journal
        read_up_to = watcher.seq
        if receipt.seq <= read_up_to:
            await self._catch_up(receipt, read_up_to)
        while True:
            turn = await journal.read(chats.turn, receipt.thread_id, receipt.message_id, receipt.seq)
            if turn.ended:
                break
            await self._send(self._hold(turn.status == "held" and self._grant.user is None))
            await self._pass_on_until_change(watcher, receipt)
        await self._catch_up(receipt)
        await self._send(self._finish(turn))

    async def _pass_on_until_change(self, watcher: Watcher, receipt: Receipt) -> None:
        """Returns when the turn may stand otherwise."""
        while True:
            events: Sequence[Message | Event] = ()
            try:
                with trio.move_on_after(RECHECK_INTERVAL):
                    events = await watcher.receive()
            except (Gap, TooSlow):
                raise Unavailable("this stream fell behind; ask again with the same runId") from None
            await self._send([frame for event in events for frame in self._frames(event, receipt)])
            if not events or any(event.kind not in _OF_DRAFTS for event in events):
                return

    async def _catch_up(self, receipt: Receipt, last_seq: float = float("inf")) -> None:
        """Send the replies that the watcher has not brought."""
        replies = await self._organism.journal.replies(receipt.thread_id, self._shown, CONSOLE)
        await self._send([f for each in replies if each.seq <= last_seq for f in self._reply(each, receipt)])

    async def _fail_on_stop(self) -> None:
        await self._organism.stopped.wait()
        raise Unavailable("the server is stopping; ask again with the same runId")

    def _frames(self, event: Message | Event, receipt: Receipt) -> Iterator[Frame]:
        if isinstance(event, Message):
            if event.recipient == CONSOLE and event.progress.status == "done":
                yield from self._reply(event, receipt)
            return
        said, call_id = event.fields, str(event.fields.get("call_id"))
        if event.kind == "token":
            if (
                said.get("answer") is True
                and said.get("inject_id") == receipt.message_id
                and said.get("text")
            ):
                yield from self._transcript.token(call_id, said["agent"], str(said["text"]))
        elif event.kind == "model_call":
            yield from self._transcript.end_call(call_id, bool(said.get("tools")))
        elif event.kind == "model_failed":
            yield from self._transcript.fail_call(call_id)

    def _reply(self, reply: Message, receipt: Receipt) -> Iterator[Frame]:
        """Replies to earlier injects count too: the client may have left their runs for this one."""
        if reply.seq > self._shown and reply.inject_id not in self._later:
            self._shown = reply.seq
            if reply.inject_id == receipt.message_id:
                self._last_reply = reply
            yield from self._transcript.reply(self._entry(reply))

    def _entry(self, message: Message) -> Entry:
        if message.sender != CONSOLE:
            return Entry(message.id, "assistant", view_text(message.view), agent_of(message.sender))
        text = None
        with suppress(KeyError, TypeError):  # The agent or its payload may have changed since.
            field = sole_text_field(self._organism.pump.registry.agents[agent_of(message.recipient)].payload)
            text = parse_json(message.view)[field]
        return Entry(message.id, "user", text if isinstance(text, str) else message.view)

    def _hold(self, held: bool) -> Iterator[Frame]:
        if held != self._held:
            self._held = held
            yield {"type": "STEP_STARTED" if held else "STEP_FINISHED", "stepName": APPROVAL_STEP}

    def _start(self, metadata: Frame) -> Iterator[Frame]:
        if not self._started:
            self._started = True
            yield {
                "type": "RUN_STARTED",
                **self._ids,
                "protocolVersion": PROTOCOL_VERSION,
                "metadata": metadata,
            }

    def _finish(self, turn: chats.Turn) -> Iterator[Frame]:
        if turn.status == "failed":
            hidden = self._grant.user is not None or turn.error is None
            yield from self._error("FAILED", NOT_HANDLED if hidden else str(turn.error))
            return
        yield from self._close_all()
        frame = {"type": "RUN_FINISHED", **self._ids, "outcome": {"type": "success"}}
        if turn.status == "cancelled":
            frame["outcome"] = {"type": "cancelled"}
        elif self._last_reply is not None:
            frame["result"] = orjson.Fragment(self._last_reply.view)
        yield frame

    def _error(self, code: str, message: str) -> Iterator[Frame]:
        yield from self._close_all()
        yield {"type": "RUN_ERROR", "code": code, "message": message}

    def _close_all(self) -> Iterator[Frame]:
        yield from self._transcript.discard_drafts()
        yield from self._hold(False)

    async def _send(self, frames: Iterable[Frame]) -> None:
        if encoded := [self._writer.frame(frame) for frame in frames]:
            await self._writer.send_frames(encoded)
