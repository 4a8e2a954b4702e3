"""Finds or makes the thread of each inject: a new one, or the one that an id or a key names."""

from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

import attrs
import trio

from xmlpipeline.errors import Conflict, NotFound
from xmlpipeline.journal import Batch, Message, Thread, ThreadKey, agent_of, labels, new_id, waiting
from xmlpipeline.pump import cancellation
from xmlpipeline.pump.engine import Engine
from xmlpipeline.pump.injection import InjectHeader, Injection
from xmlpipeline.pump.labels import require_few_tags
from xmlpipeline.pump.registry import ValidatedMessage
from xmlpipeline.pump.state import LiveThread


@attrs.frozen
class Forwarded:
    """A message for a thread that another node holds, which will give it its seq."""

    thread_id: str
    id: str
    seq: int = 0


class Destinations:
    """The threads that some injects name, ready for their messages."""

    def __init__(
        self,
        engine: Engine,
        threads: Mapping[str, Thread],
        named: Mapping[ThreadKey, str],
        busy: Collection[str] = (),
    ) -> None:
        """`busy` are the ids of threads that a shared journal shows to be busy."""
        self.unsaved_keys: Batch | None = None
        """The batch that gives a key its new thread."""
        self._engine = engine
        self._busy = busy
        self._threads: dict[str | ThreadKey | None, Thread] = {}
        self._threads.update(threads.items())
        self._threads.update((key, threads[thread_id]) for key, thread_id in named.items())

    def check(self, injections: Sequence[Injection]) -> None:
        """Raise a `Refusal` unless each thread can take its message. No checkpoint may come before `add`."""
        tags: dict[str | ThreadKey, set[str]] = {}
        busy: set[str | ThreadKey] = {*self._busy}
        for injection in injections:
            if (name := injection.thread_id or injection.key) is None:
                continue
            thread = self._threads.get(name)
            if thread is not None and thread.outcome == "killed":
                raise Conflict(f"thread {thread.id} was killed, and cannot be reopened")
            if injection.if_busy == "refuse" and (
                (thread.id if thread else name) in busy
                or (isinstance(thread, LiveThread) and cancellation.present_work(thread))
            ):
                raise Conflict("the thread is busy with an earlier message, and if_busy is 'refuse'")
            if injection.after is None and injection.at is None:
                busy.add(thread.id if thread else name)
            if injection.tags:
                names = tags.setdefault(thread.id if thread else name, set(thread.tags if thread else ()))
                names.update(injection.tags)
                require_few_tags(len(names))

    def add(
        self, injection: Injection, message: ValidatedMessage, header: InjectHeader
    ) -> Message | Forwarded:
        """Put the message into the open batch."""
        engine, key = self._engine, injection.key
        thread = self._threads.get(injection.thread_id or key)
        if thread is None:
            thread_id, first = injection.new_thread_id or new_id(), agent_of(message.to)
            thread = engine.threads.open(
                thread_id, first, injection.node, injection.subject, injection.thread_key, header.tags
            )
            if key is not None:
                self._threads[key], self.unsaved_keys = thread, engine.committer.batch
        if isinstance(thread, LiveThread):
            return cancellation.receive(engine.environment, thread, message, header)
        engine.forward(thread.id, message, header)
        return Forwarded(thread.id, header.message_id)


@asynccontextmanager
async def destinations(engine: Engine, injections: Sequence[Injection]) -> AsyncIterator[Destinations]:
    """Have the injects' threads at hand for the block. Raises `NotFound` for an id that names none.

    A key that has no thread is locked on all nodes, until the thread that the block makes is on disk.
    So is a thread that must not be busy, until the message that makes it busy is.
    """
    for name in {i.node for i in injections if i.node not in (None, engine.threads.node)}:
        if name not in [node.name for node in await engine.nodes()]:
            raise NotFound(f"no node named {name!r} is running")
    ids = [each.thread_id for each in injections if each.thread_id is not None]
    keys = {key for each in injections if each.thread_key is not None and (key := each.key)}
    if not ids and not keys:
        yield Destinations(engine, {}, {})
        return
    while True:
        async with AsyncExitStack() as stack:
            named = await stack.enter_async_context(_resolve(engine, keys))
            if refusing := _refusing(injections, named) if engine.journal.shared else []:
                await stack.enter_async_context(
                    engine.journal.exclusive(*(f"busy:{id_}" for id_ in refusing))
                )
            busy = await engine.journal.read(waiting.busy, refusing) if refusing else ()
            try:
                threads = await stack.enter_async_context(engine.acquire_or_route([*ids, *named.values()]))
            except NotFound:
                if named and await engine.journal.read(labels.named_threads, list(named)) != named:
                    continue  # A key's thread has just been removed.
                raise
            if any(threads[thread_id].outcome == "killed" for thread_id in named.values()):
                await engine.committer.batch.committed()  # Then the kill is on disk, and the key is free.
                continue
            found = Destinations(engine, threads, named, busy)
            yield found
            if found.unsaved_keys is not None:
                with trio.CancelScope(shield=True):
                    await found.unsaved_keys.committed()
            elif refusing:
                with trio.CancelScope(shield=True):
                    await engine.committer.batch.committed()
            return


def _refusing(injections: Sequence[Injection], named: Mapping[ThreadKey, str]) -> list[str]:
    """The ids of the threads that must not be busy."""
    ids = {i.thread_id or (i.key and named.get(i.key)) for i in injections if i.if_busy == "refuse"}
    return [thread_id for thread_id in ids if thread_id and thread_id.isprintable()]


@asynccontextmanager
async def _resolve(engine: Engine, keys: set[ThreadKey]) -> AsyncIterator[dict[ThreadKey, str]]:
    """The thread of each key that has one. The others are locked for the block, and only those."""
    journal, named = engine.journal, dict[ThreadKey, str]()
    while free := list(keys - named.keys()):
        locks = [f"thread key:{key.subject}\n{key.name}" for key in free]
        # Looked for between the two halves of the lock, since the second half costs a commit.
        async with journal.all_exclusive_here(locks):
            if not (found := await journal.read(labels.named_threads, free)):
                async with journal.lock_across_nodes(*locks):
                    if not (journal.shared and (found := await journal.read(labels.named_threads, free))):
                        yield named
                        return
        named |= found
    yield named
