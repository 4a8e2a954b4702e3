"""The one handler of every agent. It interprets the program that its message names, and reports to checks."""

import copy
import math
from contextlib import contextmanager

import attrs
import trio

from tests.simulation import checks
from tests.simulation.programs import Ask, AskAll, Crash, Fail, Keep, Once, Send, Sleep, WaitFor, Work
from xmlpipeline.pump import AgentError, Forward, PermanentError


@attrs.frozen
class Job:
    job: str
    run: int = 0
    """The run that sent, forwarded or answered it. An ask has 0, since each repeat must ask the same."""


class PlannedError(Exception):
    pass


@attrs.define(eq=False, repr=False)
class Run:
    """One call of the handler."""

    number: int
    message_id: str
    job: str
    agent: object
    """The agent's settings in the version that was called."""
    attempt: int
    state: dict
    """As the handler found it."""
    began_at: float
    began_after: int
    """How many commits there had been."""
    epoch: int
    holds_slot: bool = True
    end: str | None = None
    """`returned`, `raised` or `cancelled`."""
    ended_after: float = math.inf
    """How many commits there had been when it had unwound."""
    ended_at: float = math.inf
    worked: float = 0
    """The seconds of `Work` that it has finished."""
    outputs: list = attrs.field(factory=list)
    """The address and job of each message that its commit must add. An answer's address is None."""
    kept: int = 0

    def __repr__(self):
        return f"run {self.number}({self.job})"


async def handle(world, process, agent, payload, ctx):
    if process.dead:
        await trio.sleep_forever()
    number, state = world.next_number(), copy.deepcopy(ctx.state)
    now = world.clock.now, world.tables.commits, world.epoch
    run = Run(number, ctx.message_id, payload.job, agent, ctx.attempt, state, *now)
    world.trace.add("step begins", run, world.tables.messages.get(run.message_id), "attempt", run.attempt)
    world.check(checks.AT_BEGIN, run)
    world.history.runs[run.message_id].append(run)
    process.running.append(run)
    world.check(checks.AT_SLOT, run)
    program = world.programs[payload.job]
    try:
        result = await Interpreter(world, process, run, ctx).execute(program)
        run.end = "returned"
        return result
    except trio.Cancelled:
        run.end = "cancelled"
        if program.unwind and not process.dead:
            with trio.CancelScope(shield=True):
                await trio.sleep(program.unwind)
        raise
    except Exception as error:
        run.end = "raised"
        expected = isinstance(error, PlannedError | PermanentError | AgentError | TimeoutError)
        if not (expected or "this step has ended" in str(error) or world.epoch != run.epoch):
            world.fail("handlers_get_only_documented_errors", f"{run} got {error!r}")
        raise
    finally:
        process.running.remove(run)
        run.ended_at, run.ended_after = world.clock.now, world.tables.commits
        if not process.dead:
            world.trace.add(f"step {run.end}", run)


class Interpreter:
    """A place is a message and the position of an operation in its program: the same in every repeat."""

    def __init__(self, world, process, run, ctx):
        self.world = world
        self.process = process
        self.run = run
        self.ctx = ctx

    async def execute(self, program):
        for index, operation in enumerate(program.operations):
            if self.process.dead:
                await trio.sleep_forever()
            self.world.trace.add(f"does {type(operation).__name__}", self.run, operation)
            await self.perform(operation, (self.run.message_id, index))
        match program.ending:
            case "nothing":
                return None
            case "answer":
                self.run.outputs.append((None, program.job))
                return Job(program.job, self.run.number)
            case target:
                self.world.trace.add("does Forward", self.run, target)
                self.run.outputs.append((target.to, target.job))
                return Forward(target.to, Job(target.job, self.run.number))

    async def perform(self, operation, place):
        ctx, run, history = self.ctx, self.run, self.world.history
        history.reached[place].append(self.world.clock.now)
        match operation:
            case Ask(program, timeout, catch):
                try:
                    with self.waiting():
                        answer = await ctx.ask(program.to, Job(program.job), timeout)
                except AgentError as error:
                    answer = error
                self.answered(place, program, answer)
                if isinstance(answer, AgentError) and not catch:
                    raise answer
            case AskAll(programs, timeout):
                with self.waiting():
                    answers = await ctx.ask_all([(p.to, Job(p.job)) for p in programs], timeout)
                for program, answer in zip(programs, answers, strict=True):
                    self.answered(place, program, answer)
            case Send(program):
                ctx.send(program.to, Job(program.job, run.number))
                run.outputs.append((program.to, program.job))
            case Keep():
                ctx.state.setdefault("runs", []).append(run.number)
                run.kept += 1
            case Once(key, seconds):
                earlier = list(history.effects[place])
                value = await ctx.once(key, self.effect, place, seconds)
                self.world.trace.coverage["once replayed"] += value in earlier
                self.report(checks.AT_ONCE_RESULT, "once returns", place, value)
            case Sleep(seconds):
                with self.waiting():
                    await ctx.sleep(seconds)
                self.report(checks.AT_TIMER, "sleep ends", place, seconds)
            case WaitFor(name, timeout, catch):
                try:
                    with self.waiting():
                        value = await ctx.wait_for(name, timeout)
                except TimeoutError:
                    self.report(checks.AT_TIMER, "wait_for times out", place, timeout)
                    if not catch:
                        raise
                else:
                    self.report(checks.AT_SIGNAL, "wait_for returns", place, name, value)
            case Work(seconds):
                await trio.sleep(seconds)
                run.worked += seconds
                self.report(checks.AT_WORK, "work ends", place)
            case Fail(times, fatal) if len(history.reached[place]) <= times:
                raise (PermanentError if fatal else PlannedError)("as planned")
            case Crash(times) if len(history.reached[place]) <= times:
                self.process.crash("crash in a handler")
                await trio.sleep_forever()

    async def effect(self, place, seconds):
        """Something done to the outside world, with a result that no other call has."""
        value = f"<effect {self.world.next_number()}>"
        self.report(checks.AT_ONCE_CALL, "once calls", place, value)
        self.world.history.effects[place].append(value)
        if seconds:
            await trio.sleep(seconds)
        return value

    def answered(self, place, program, answer):
        if isinstance(answer, AgentError):
            self.report(checks.AT_ASK_ERROR, f"ask {answer.reason}", place, program, answer)
        else:
            self.report(checks.AT_ANSWER, "ask answered", place, program, answer)

    def report(self, guarantees, kind, place, *details):
        if not self.process.dead:
            self.world.trace.add(kind, self.run, *details)
            self.world.check(guarantees, self.run, place, *details)

    @contextmanager
    def waiting(self):
        """The step may give up its slot here. If it is cancelled it takes none again, and only unwinds."""
        self.run.holds_slot = False
        try:
            yield
        except (AgentError, TimeoutError):
            self._resume()
            raise
        self._resume()

    def _resume(self):
        self.run.holds_slot = True
        if not self.process.dead:
            self.world.check(checks.AT_SLOT, self.run)
