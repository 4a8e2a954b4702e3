"""One run's use of its memos: the one way in which every operation is done, or found done."""

import math
from collections.abc import Awaitable, Callable, Container, Iterator, Sequence
from functools import partial

import attrs
import trio

from xmlpipeline.journal.memos import (
    Abandoned,
    Cleared,
    Failure,
    Memo,
    Open,
    Outcome,
    Raised,
    Reply,
    Success,
    Value,
)
from xmlpipeline.pump.replay.calls import Call, Operation, kind_of
from xmlpipeline.pump.replay.matching import SAME_CONTENT
from xmlpipeline.pump.replay.sequencer import Sequencer
from xmlpipeline.pump.replay.tasks import (
    BY_A_SIBLING,
    Branch,
    Remote,
    being_handled,
    current_branch,
    deadlines_within,
)
from xmlpipeline.pump.step import ENDED, Step

MAX_MEMOS = 100_000
MAX_ABANDONED = 1_000_000
"""Operations that were given up are counted apart, since a loop that polls leaves one each time."""

Start = Callable[[Call, Sequence[Operation]], Awaitable[None]]
"""Does operations that have no memo yet, and gives each one with `open` or `record`."""


@attrs.frozen
class _SeenFailure:
    key: str
    seen: int
    """How many calls had returned, with this one."""
    inside: object


class Replay:
    def __init__(self, step: Step, root: Branch) -> None:
        self.step = step
        self.sequencer = Sequencer(step, root.tasks)
        self.asks_reread: trio.Event | None = None
        self.judging: trio.StrictFIFOLock | None = None
        """Held while an approval function sees an ask, so that its tasks' asks are sent in their order."""
        self.root = root
        self.edits: dict[trio.lowlevel.Task, str] = {}
        """For each task that has had an ask edited by a person, the view of what was sent instead."""
        self._own = step.delivery.need_memos()
        self._memos = memos = self._own.values
        self._received = max((memo.received for memo in memos.values()), default=0)
        """An earlier run is known to have been given the outcomes up to this number."""
        self._position = max((memo.position for memo in memos.values()), default=0)
        self._abandoned = sum(isinstance(memo.state, Abandoned) for memo in memos.values())
        self._has_format_1 = any(memo.task is None for memo in memos.values())
        self._numbers: dict[str, int] = {}
        self._returns = 0
        self._unhandled: list[_SeenFailure] = []
        self._raised: dict[int, tuple[BaseException, list[str]]] = {}
        """By id, each exception that stands for recorded failures, with their keys."""
        self._handling: dict[int, tuple[BaseException, str]] = {}
        """By id, each exception that the handler was handling when it made a call, with the first key."""

    @property
    def branch(self) -> Branch:
        """The calling task's. Tasks are told apart only in a handler whose course the memos decide."""
        branch = current_branch.get()
        known = branch is not None and branch.tasks is self.root.tasks and self.step.spec.deterministic
        return branch if branch is not None and known else self.root

    def numbered(self, name: str) -> str:
        """`name`, made different for each time that the step asks for it, in the same way in each run."""
        branch = self.root if self._has_format_1 else self.branch
        return ":".join(filter(None, [name, branch.id, str(branch.count(f"#{name}"))]))

    async def check_live(self) -> None:
        if not self.step.live:
            await trio.lowlevel.checkpoint_if_cancelled()
            raise RuntimeError(ENDED)

    async def perform(
        self, operations: list[Operation], start: Start, timeout: float | None = None
    ) -> list[Memo]:
        """The operations' memos, each with its outcome, when those are on disk and it is their turn."""
        await self.check_live()
        branch, sequencer, returns = self.branch, self.sequencer, self._returns
        ordered = self.step.spec.deterministic and branch.inside is None
        deadlines = deadlines_within(self.step.scope) if ordered else []
        call = Call(operations, branch, ordered, deadlines, self._delay(), timeout)
        handling = being_handled()
        sequencer.enter(call)
        try:
            for operation in operations:
                if key := sequencer.unclaimed.exact(operation, branch.id):
                    sequencer.claim(call, operation, key)
            await self._complete(call, start)
        except trio.Cancelled as cancelled:
            await self._take_cancellation(call, cancelled)
        finally:
            sequencer.leave(call)
            if handling is not None and operations[0].key:
                self._handling.setdefault(id(handling), (handling, operations[0].key))
        self._returned(call, returns)
        return [self._memos[operation.key] for operation in operations]

    def open(self, call: Call, operation: Operation, state: Open | Cleared) -> None:
        """Write the memo of an operation that begins."""
        if not operation.key:
            self.check_room()
            self._position += 1
            key, position = self._new_key(operation.name), self._position
        else:
            key, position = operation.key, self._memos[operation.key].position
        groups = (self._memos[each.key].group for each in call.operations if each.key)
        memo = Memo(
            state,
            task=call.branch.id,
            arguments=operation.arguments,
            position=position,
            group=next(groups, position) if len(call.operations) > 1 else 0,
            inside=call.branch.functions,
            function=operation.function,
            delay=call.delay,
            received=self.sequencer.released,
        )
        self.step.transitions.memos.write(self.step.delivery, key, memo)
        self.sequencer.claim(call, operation, key, new=True)
        self.step.clear_crash_count()

    def record(self, call: Call, operation: Operation, outcome: Outcome) -> None:
        """Write the memo of an operation that has ended as soon as it began."""
        self.open(call, operation, Cleared())
        self.step.transitions.memos.record_outcome(self.step.delivery, operation.key, outcome)

    def raised(self, error: BaseException, key: str) -> BaseException:
        """Note that the handler is given this exception for the failure under `key`."""
        self._raised.setdefault(id(error), (error, []))[1].append(key)
        return error

    def once_succeeded(self, inside: object) -> None:
        """Its function is never called again, so the failures that it met stay as they are."""
        self._mark_handled(lambda failure: failure.inside is inside)

    def blame(self, error: BaseException | None) -> tuple[set[str], list[str]]:
        """The keys of the failures that led to the step's exception, and of the calls made to clean up."""
        chain = list(_chain(error, self._raised)) if self.step.spec.deterministic else []
        keys = [key for each in chain for key in self._raised.get(each, (None, ()))[1]]
        keys += [key for error, some in self._raised.values() if _by_a_sibling(error) for key in some]
        cleanup = [self._handling[each][1] for each in chain if each in self._handling]
        return set(keys), cleanup

    async def _complete(self, call: Call, start: Start) -> None:
        sequencer = self.sequencer
        while call.unreleased:
            if sequencer.unstarted(call):
                await sequencer.wait_to_start(call)
                await trio.lowlevel.checkpoint_if_cancelled()
                await self.check_live()
                if unstarted := sequencer.unstarted(call):
                    await start(call, unstarted)
                    await self.check_live()
            if any(isinstance(self._memos[each.key].state, Open | Abandoned) for each in call.operations):
                self.step.clear_crash_count()
                await self.step.wait(partial(sequencer.wait_for_outcomes, call))
            else:
                await sequencer.wait_for_outcomes(call)
            await self.check_live()
        call.expire(call.expired)  # Trio would notice only at its next round.
        if (remote := self.root.tasks.remote) is not None:
            await self._confirm(call, remote)
        await trio.lowlevel.checkpoint_if_cancelled()

    async def _confirm(self, call: Call, remote: Remote) -> None:
        """Hear from the other event loop before answering: the caller may have given up just now."""
        await remote.settle()
        last = max(call.operations, key=lambda each: self._memos[each.key].order)
        # A timeout there may pass and not cancel the call.
        while self.step.live and call.ordered and not _is_cancelled() and self._note_deadline(call, last):
            await self.sequencer.wait_for_outcomes(call)
            await remote.settle()
        await self.check_live()

    async def _take_cancellation(self, call: Call, cancelled: trio.Cancelled) -> None:
        """Record that the handler's own scope has ended the call, and raise in turn; or let it return."""
        if not self.step.live or self.step.scope.cancel_called:
            raise cancelled
        call.cancelled = True
        last = self._give_up(call)
        if not call.ordered:
            raise cancelled
        with trio.CancelScope(shield=True):
            while self.step.live and (call.unreleased or self._note_deadline(call, last)):
                await self.sequencer.wait_for_outcomes(call)
        if not self.step.live:
            raise cancelled
        if keys := [o.key for o in call.operations if isinstance(self._memos[o.key].state, Abandoned)]:
            self._returned(call, returns=-1)
            for key in keys:
                self.raised(cancelled, key)
            raise cancelled

    def _give_up(self, call: Call) -> Operation:
        """Abandon what has not ended, or else the latest outcome. Returns the operation that ends last.

        An outcome stands if an earlier run was given it, and so does that of a function that was called.
        """
        memos = self._memos
        for operation in call.operations:
            if call.ordered and not operation.key:
                self.sequencer.claim_closest(call, operation, at_least=SAME_CONTENT)
            memo = memos.get(operation.key)
            if memo is None and not call.ordered:
                continue
            again = memo is not None and isinstance(memo.state, Abandoned) and memo.optional
            if memo is None or again or isinstance(memo.state, Open | Cleared):
                self._abandon(call, operation)
        known = [operation for operation in call.operations if operation.key] or call.operations
        last = max(known, key=lambda each: memos[each.key].order if each.key else 0)
        if last.key and not any(isinstance(memos[each.key].state, Abandoned | Cleared) for each in known):
            if not call.ordered:
                revocable = last.key in self._own.unreceived
            else:
                revocable = kind_of(last.name) in ("ask", "wait", "sleep") and not self._was_received(last)
            if revocable:
                self._abandon(call, last)
        return last

    def _abandon(self, call: Call, operation: Operation) -> None:
        transitions, delivery = self.step.transitions, self.step.delivery
        if not operation.key:
            self.open(call, operation, Cleared())
        key, state = operation.key, self._memos[operation.key].state
        if isinstance(state, Value):
            transitions.memos.return_signal(delivery, key)
        if not call.ordered:
            transitions.withdraw(delivery, key, None, "its asker stopped waiting")
            return
        self._abandoned += 1
        if not isinstance(state, Abandoned):
            state = Abandoned(state if isinstance(state, Reply | Failure) and kind_of(key) == "ask" else None)
        transitions.withdraw(delivery, key, state, "its asker stopped waiting")
        self._amend(call, operation, delay=self._delay())

    def _note_deadline(self, call: Call, last: Operation) -> bool:
        """Record a deadline that has passed since the outcome was written. False if there is none."""
        memo = self._memos[last.key]
        if call.expired in (None, memo.expired) or self._was_received(last):
            return False
        assert isinstance(memo.state, Outcome)
        self.step.transitions.memos.record_outcome(self.step.delivery, last.key, memo.state)
        self._amend(call, last, delay=memo.delay)
        return True

    def _amend(self, call: Call, operation: Operation, delay: float) -> None:
        call.unreleased.add(operation)
        changes = {"expired": call.expired, "received": self.sequencer.released, "delay": delay}
        self.step.transitions.memos.change(self.step.delivery, operation.key, **changes)

    def _was_received(self, operation: Operation) -> bool:
        memo = self._memos[operation.key]
        return not memo.optional and memo.order <= self._received

    def _returned(self, call: Call, returns: int) -> None:
        """The handler is given the outcomes of a call that began when so many others had returned."""
        states = {operation.key: self._memos[operation.key].state for operation in call.operations}
        if self._unhandled and any(isinstance(state, Success) for state in states.values()):
            inside = call.branch.inside
            self._mark_handled(lambda failure: failure.seen <= returns and failure.inside is inside)
        self._returns += 1
        for key, state in states.items():
            self._own.unreceived.pop(key, None)
            if isinstance(state, Failure | Raised | Abandoned):
                self._unhandled.append(_SeenFailure(key, self._returns, call.branch.inside))

    def _mark_handled(self, followed: Callable[[_SeenFailure], bool]) -> None:
        for failure in filter(followed, self._unhandled):
            if not self._memos[failure.key].handled:
                self.step.transitions.memos.change(self.step.delivery, failure.key, handled=True)
        self._unhandled = [failure for failure in self._unhandled if not followed(failure)]

    def _new_key(self, name: str) -> str:
        number = self._numbers.get(name, 0) + 1
        while f"{name}:{number}" in self._memos:
            number += 1
        self._numbers[name] = number
        return f"{name}:{number}"

    def check_room(self) -> None:
        if len(self._memos) - min(self._abandoned, MAX_ABANDONED) >= MAX_MEMOS:
            raise RuntimeError(f"a step may ask, sleep, wait and call once at most {MAX_MEMOS} times in all")

    def _delay(self) -> float:
        return round(trio.current_time() - self.sequencer.released_at, 3)


def _chain(error: BaseException | None, recorded: Container[int]) -> Iterator[int]:
    """The ids of an exception, of its causes and contexts, and of the members of any groups among them.

    A recorded failure has a cause of its own, so what the handler was handling at the time is left out.
    """
    seen, pending = set(), [error]
    while pending:
        if (each := pending.pop()) is not None and id(each) not in seen:
            seen.add(id(each))
            yield id(each)
            pending += [each.__cause__] if id(each) in recorded else [each.__cause__, each.__context__]
            pending += each.exceptions if isinstance(each, BaseExceptionGroup) else ()


def _by_a_sibling(error: BaseException) -> bool:
    """Whether this cancelled a task because another had failed, which in a retry it may not."""
    return isinstance(error, trio.Cancelled) and (error.source == "nursery" or error.reason == BY_A_SIBLING)


def _is_cancelled() -> bool:
    return trio.current_effective_deadline() == -math.inf
