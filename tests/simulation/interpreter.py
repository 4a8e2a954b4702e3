"""Runs a program against the Context, and reports each call and its outcome to the checks."""

import sys
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from zlib import crc32

import attrs
import trio

from tests.simulation import checks
from tests.simulation.history import Call
from tests.simulation.operations import (
    Ask,
    AskAll,
    Crash,
    Deadline,
    Fail,
    Group,
    Keep,
    Once,
    PlannedError,
    Pool,
    Race,
    Raise,
    Send,
    Sleep,
    Start,
    Tag,
    Try,
    WaitFor,
    Work,
)
from xmlpipeline.pump import AgentError, Forward, PermanentError

DOCUMENTED_ERRORS = PlannedError | PermanentError | AgentError | TimeoutError | trio.TooSlowError


@attrs.frozen
class Job:
    job: str
    run: int = 0
    """The run that sent, forwarded or answered it. An ask has 0, since each repeat must ask the same."""
    notes: str = ""
    """The outcomes that its sender had seen, in their order."""


def leaves(error):
    if isinstance(error, BaseExceptionGroup):
        return [leaf for inner in error.exceptions for leaf in leaves(inner)]
    return [error]


class Interpreter:
    """`inside` is always the call of the `once` in whose function an operation is done, or None."""

    def __init__(self, world, process, run, ctx):
        self.world = world
        self.process = process
        self.run = run
        self.ctx = ctx
        self._plain = True
        """It has had one task and no cancel scope, so it is known when it holds a slot."""

    @property
    def live(self):
        """Whether the pump still counts what the step does. If so, a cancellation is the program's own."""
        step = self.ctx._step
        return not self.process.dead and step.live and not step.scope.cancel_called

    @property
    def notes(self):
        return " ".join(f"{call.operation.label}{call.end[0]}" for call in self.run.path)

    async def execute(self, program):
        await self.perform_all(program.operations)
        if self.live:
            self.world.check(checks.AT_RETURN, self.run)
        match program.ending:
            case "nothing":
                return None
            case "answer":
                self.run.outputs.append((None, program.job))
                return Job(program.job, self.run.number, self.notes)
            case target:
                self.world.trace.add("does Forward", self.run, target)
                self.run.outputs.append((target.to, target.job))
                return Forward(target.to, Job(target.job, self.run.number))

    async def perform_all(self, operations, inside=None):
        for operation in operations:
            if self.process.dead:
                await trio.sleep_forever()
            self.world.trace.add(
                f"does {type(operation).__name__}", self.run, getattr(operation, "label", "")
            )
            if isinstance(operation, Ask | AskAll | Once | Sleep | WaitFor):
                await self._call(operation, inside)
            elif isinstance(operation, Try | Raise | Deadline | Group | Pool):
                await self._control(operation)
            else:
                await self._unrecorded(operation)

    async def _call(self, operation, inside):
        ctx = self.ctx
        calls = [self._begin(*each, inside) for each in enumerate(getattr(operation, "asks", [operation]))]
        [call, *_] = calls
        try:
            match operation:
                case Ask(_, program, timeout):
                    with self._waiting():
                        results = [await ctx.ask(program.to, Job(program.job, 0, call.notes), timeout)]
                case AskAll(_, timeout):
                    asks = [(c.operation.program.to, Job(c.operation.program.job, 0, c.notes)) for c in calls]
                    with self._waiting():
                        results = await ctx.ask_all(asks, timeout)
                case Once(label, key, with_arguments):
                    arguments = [label] * with_arguments
                    results = [await ctx.once(key, partial(self._effect, call), *arguments)]
                case Sleep(_, seconds):
                    with self._waiting():
                        results = [await ctx.sleep(seconds)]
                case WaitFor(_, name, timeout):
                    with self._waiting():
                        results = [await ctx.wait_for(name, timeout)]
        except (Exception, trio.Cancelled) as error:
            self._end(calls, [error] * len(calls))
            raise
        self._end(calls, results)

    async def _control(self, operation):
        if not isinstance(operation, Try | Raise):
            self._plain = self.run.holds_slot = False
        match operation:
            case Try(body, catches, branches, reraise):
                try:
                    await self.perform_all(body)
                except Exception as error:
                    if not all(isinstance(leaf, catches) for leaf in leaves(error)):
                        raise
                    self.world.trace.coverage["error re-raised" if reraise else "error caught"] += 1
                    words = sorted(f"{type(leaf).__name__}: {leaf}" for leaf in leaves(error))
                    await self.perform_all(branches[crc32(str(words).encode()) % 2])
                    if reraise:
                        raise
            case Raise(error):
                raise error("as always")
            case Deadline(seconds, body, otherwise):
                with (trio.fail_after if otherwise is None else trio.move_on_after)(seconds) as scope:
                    await self.perform_all(body)
                if scope.cancelled_caught:
                    self.world.trace.add("deadline passes", self.run)
                    await self.perform_all(otherwise)
            case Group(label, bodies):
                async with trio.open_nursery() as tasks:
                    for body in bodies:
                        losers = tasks.cancel_scope if isinstance(operation, Race) else None
                        tasks.start_soon(self._task, body, losers, name=f"group {label}")
            case Pool(label, count, items):
                shared = iter(items)
                async with trio.open_nursery() as tasks:
                    for _ in range(count):
                        tasks.start_soon(self.perform_all, shared, name=f"pool {label}")

    async def _task(self, body, losers):
        await self.perform_all(body)
        if losers is not None:
            losers.cancel()

    async def _unrecorded(self, operation):
        ctx, run = self.ctx, self.run
        match operation:
            case Send(program, after):
                ctx.send(program.to, self._job(program, after), after=after)
                run.outputs.append((program.to, program.job))
            case Start(program, after, key):
                ctx.start(program.to, self._job(program, after), after=after, thread_key=key)
                run.starts.append((program.to, program.job, key))
            case Tag():
                ctx.tag(run=str(run.number))
                run.tagged = True
            case Keep():
                ctx.state.setdefault("runs", []).append(run.number)
                run.kept += 1
            case Work(seconds):
                await trio.sleep(seconds)
                run.worked += seconds
                self._report(checks.AT_WORK, "work ends", run)
            case Fail(label, times, error) if self._reach(label) <= times:
                raise error(f"as planned in {run}")
            case Crash(label, times) if self._reach(label) <= times:
                self.process.crash("crash in a handler")
                await trio.sleep_forever()

    def _job(self, program, after):
        self.world.history.notes["due"][program.job, self.run.number] = self.world.clock.now + (after or 0)
        return Job(program.job, self.run.number)

    async def _effect(self, call, *_):
        """Something done to the outside world, with a result or an error that no other call has."""
        once, effects = call.operation, self.world.history.effects[call.place]
        token = f"7{self.world.next_number():06}.125"
        self._report(checks.AT_ONCE_CALL, "once calls", self.run, call, token)
        effects.append(token)
        call.called = True
        await self.perform_all(once.body, call)
        if once.seconds:
            await trio.sleep(once.seconds)
        if len(effects) <= once.failures:
            raise once.error(token)
        return {str: token, Decimal: Decimal(token), tuple: (token, (1, b"2"))}[once.result]

    def _reach(self, label):
        reached = self.world.history.reached[self.run.message_id, label]
        reached.append(self.world.clock.now)
        return len(reached)

    def _begin(self, index, operation, inside):
        self._reach(operation.label)
        notes = self.notes if getattr(operation, "with_notes", False) and inside is None else ""
        return Call(self.run, operation, notes, inside, len(self.run.path), sys.exception(), index)

    def _end(self, calls, results):
        for call, result in zip(calls, results, strict=True) if self.live else ():
            call.result = result
            if call.inside is None:
                self.run.path.append(call)
            kind = type(call.operation).__name__
            self.world.trace.add(f"{kind} {call.end}", self.run, call, call.outcome)
            if isinstance(result, AgentError):
                self.world.trace.coverage[f"ask {result.reason}"] += 1
            if isinstance(call.operation, Once) and not call.called:
                self.world.trace.coverage[f"once replayed as {call.end}"] += 1
            if call.end == "raised" and not isinstance(result, DOCUMENTED_ERRORS):
                self.world.fail("handlers_get_only_documented_errors", f"{self.run} got {result!r}")
            self.world.check((*checks.AT_OUTCOME_OF[kind], *checks.AT_OUTCOME), self.run, call)

    def _report(self, guarantees, kind, *subjects):
        if not self.process.dead:
            self.world.trace.add(kind, *subjects)
            self.world.check(guarantees, *subjects)

    @contextmanager
    def _waiting(self):
        """The step may give up its slot here. If it is cancelled it takes none again, and only unwinds."""
        self.run.holds_slot = False
        try:
            yield
        except (AgentError, TimeoutError):
            self._resume()
            raise
        self._resume()

    def _resume(self):
        self.run.holds_slot = self._plain
        if self._plain and not self.process.dead:
            self.world.check(checks.AT_SLOT, self.run)
