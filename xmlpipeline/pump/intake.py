"""The way of checked injects into a batch, whether they come from outside or from a handler."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, nullcontext

import trio

from xmlpipeline.journal import Batch, Message, new_id
from xmlpipeline.journal.audit import storable
from xmlpipeline.journal.traces import TracedInject
from xmlpipeline.pump import tracing
from xmlpipeline.pump.approvals import judge
from xmlpipeline.pump.destinations import Destinations, Forwarded, destinations
from xmlpipeline.pump.engine import Engine
from xmlpipeline.pump.idempotency import KeyedRequest, key_was_used
from xmlpipeline.pump.injection import InjectHeader, Injection, Receipt
from xmlpipeline.pump.registry import ValidatedMessage
from xmlpipeline.settings.specs import CONSOLE


class Intake:
    """Injects whose threads are at hand. Each is known by its position in the request."""

    threads: Destinations

    def __init__(
        self,
        engine: Engine,
        injections: Sequence[Injection],
        messages: Sequence[ValidatedMessage],
        key: str | None,
    ) -> None:
        self.new = dict(enumerate(zip(injections, messages, strict=True)))
        """Those that are not repeats."""
        self.batch: Batch | None = None
        """The one that they have been added to."""
        self.keyed: dict[str, tuple[KeyedRequest, Sequence[int]]] = {}
        """By lock, each request with an idempotency key, and the positions of its injects."""
        self._engine = engine
        self._after = 0
        self._added: dict[int, Message | Forwarded] = {}
        self._earlier: dict[int, Receipt] = {}
        self._originals = list(self.new)
        if key is not None:
            request = KeyedRequest(key, injections, messages)
            self.keyed[request.lock] = request, list(self.new)
        else:
            self._group_by_own_keys()

    async def set_repeats_aside(self) -> None:
        """Raises `Conflict` if a key was used for something else."""
        for lock, (request, positions) in list(self.keyed.items()):
            if (receipts := await request.earlier(self._engine.journal)) is not None:
                del self.keyed[lock]
                for position, receipt in zip(positions, receipts, strict=True):
                    self._earlier[position] = receipt
                    del self.new[position]

    def add(self, sender: str = CONSOLE) -> list[Message | Forwarded]:
        """Put the new ones into the open batch."""
        engine, added = self._engine, self._added
        self.batch, self._after = engine.committer.batch, engine.events.seq
        for position, (injection, message) in self.new.items():
            due_at, by = injection.due_at(engine.scheduler.timers), injection.by
            cancels = injection.if_busy == "cancel"
            header = InjectHeader(
                new_id(), sender, injection.tags, due_at, storable(by) if by else "", cancels
            )
            added[position] = self.threads.add(injection, message, header)
        for request, positions in self.keyed.values():
            ids = [(added[position].thread_id, added[position].id) for position in positions]
            self.batch.apply(request.record(ids, self._after))
        if engine.environment.traces is not None and (context := tracing.caller.get()) is not None:
            self.batch.traced += [TracedInject(each.id, each.thread_id, context) for each in added.values()]
        return list(added.values())

    def receipts(self) -> list[Receipt]:
        """One for each inject. Their seqs are known once the batch is on disk."""
        receipts = self._earlier | {
            position: Receipt(m.thread_id, m.id, m.seq or self._after, m.seq > 0)
            for position, m in self._added.items()
        }
        return [receipts[position] for position in self._originals]

    def _group_by_own_keys(self) -> None:
        for position, (injection, message) in list(self.new.items()):
            if injection.idempotency_key is not None:
                request = KeyedRequest(injection.idempotency_key, [injection], [message])
                first, [original] = self.keyed.setdefault(request.lock, (request, [position]))
                if original != position:
                    if first.digest != request.digest:
                        raise key_was_used(request.key)
                    self._originals[position] = original
                    del self.new[position]


@asynccontextmanager
async def intake(
    engine: Engine,
    injections: Sequence[Injection],
    messages: Sequence[ValidatedMessage],
    key: str | None = None,
) -> AsyncIterator[Intake]:
    """Make ready for `add`, which the block calls before any checkpoint; or raise a `Refusal`.

    `key` is an idempotency key for all of them together, in place of each one's own.
    """
    ready = Intake(engine, injections, messages, key)
    async with engine.journal.exclusive(*ready.keyed) if ready.keyed else nullcontext():
        if ready.keyed:
            await ready.set_repeats_aside()
        if engine.registry.approval_functions:
            await judge(engine.registry, [message for _, message in ready.new.values()])
        new = [injection for injection, _ in ready.new.values()]
        async with destinations(engine, new) as ready.threads:
            ready.threads.check(new)
            yield ready
        if ready.keyed and ready.batch is not None:
            # The keys are not free again until the commit has ended, even if this request is given up.
            with trio.CancelScope(shield=True):
                await ready.batch.committed()
