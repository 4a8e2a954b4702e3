"""Handlers as data. Each message names a program, which `interpreter` runs.

Only programs for which the manual makes a promise are written: the outcomes of its calls of the Context,
and their order, decide all that a program does.
"""

import itertools
from collections import Counter
from decimal import Decimal

import attrs

from tests.simulation.determinism import TICK
from tests.simulation.operations import (
    Ask,
    AskAll,
    Crash,
    Deadline,
    Declined,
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
from xmlpipeline.pump import AgentError, PermanentError

SIGNALS = ("go", "stop")
DURATIONS = (0, TICK, 16 * TICK, 0.125, 0.5, 2)
TIMEOUTS = (None, None, None, 16 * TICK, 0.25, 2)
DELAYS = (None, None, None, None, 0, TICK, 16 * TICK, 0.5, 2)
THREAD_KEYS = (None, None, "red", "red", "blue")
ERRORS = (PlannedError, PlannedError, Declined, Declined, PermanentError)
MAX_DEPTH = 3
"""Of programs that send programs."""
MAX_NESTING = 3
"""Of bodies within a program."""

_CALLS = {Ask: 4, AskAll: 1, Once: 7, Sleep: 2, WaitFor: 2}
_BLOCKS = {Try: 4, Deadline: 3, Group: 2, Race: 2, Pool: 1}
_UNRECORDED = {Send: 4, Start: 2, Tag: 1, Keep: 6, Work: 4, Fail: 3, Crash: 2}
WEIGHTS = {**_CALLS, **_BLOCKS, **_UNRECORDED, Raise: 0.4}
_SENDING = (Ask, AskAll, Send, Start)


@attrs.frozen
class Program:
    job: str
    to: str
    operations: tuple
    ending: "Program | str"
    """`answer`, `nothing`, or the program to forward to."""
    unwind: float
    """How long its cleanup takes when it is cancelled."""
    waits: Counter
    """How many of its operations wait for each signal."""

    def __repr__(self):
        return f"{self.job}@{self.to}"


@attrs.frozen
class _Site:
    """Where in a program an operation is being written."""

    depth: int
    may_send: bool
    waits: Counter
    nesting: int = 0
    key: str | None = None
    """A key that `once` calls may share here, where a task comes to the same ones on every path."""

    def inner(self, key=None):
        return attrs.evolve(self, nesting=self.nesting + 1, key=key)


class Programs:
    """Writes random programs, and keeps them by job. Each run of the simulation favours other operations."""

    def __init__(self, random, agents, trace):
        self._random = random
        self._agents = agents
        self._trace = trace
        self._weights = {kind: weight * random.choice([0.1, 1, 1, 3]) for kind, weight in WEIGHTS.items()}
        self._by_job = {}
        self._label = itertools.count(1).__next__

    def __getitem__(self, job):
        return self._by_job[job]

    def write(self, to=None, depth=0, started=False):
        random, job = self._random, f"j{len(self._by_job)}"
        self._by_job[job] = None
        to = to or random.choice(list(self._agents)) + random.choice(["", "", "", "/k"])
        site = _Site(depth, random.random() >= (depth / MAX_DEPTH) ** 0.5, Counter(), key="x")
        stateless = self._agents[to.partition("/")[0]].stateless
        kinds = [kind for kind in WEIGHTS if kind is not Raise and not (stateless and kind is Keep)]
        operations = self._some(kinds, site, random.randint(0, 2 if depth else 4))
        if started and depth < MAX_DEPTH and random.random() < 0.5:  # Chains of starts would be rare.
            operations = (self._operation(Start, site), *operations)
        ending = random.choice(["answer", "answer", "nothing"])
        if site.may_send and random.random() < 0.15:
            ending = self.write(depth=depth + 1)
        unwind = random.choice([*[0] * 12, 16 * TICK, 0.25, 6])
        program = self._by_job[job] = Program(job, to, operations, ending, unwind, site.waits)
        self._trace.add("program", program, operations, "then", ending, "unwind", unwind)
        return program

    def _some(self, kinds, site, count):
        kinds = [kind for kind in kinds if site.may_send or kind not in _SENDING]
        weights = [self._weights[kind] / (1 + site.nesting * (kind in _BLOCKS)) for kind in kinds]
        return tuple(self._operation(kind, site) for kind in self._random.choices(kinds, weights, k=count))

    def _body(self, site, counts=(1, 1, 2)):
        """It begins with a call, since nothing is promised of tasks that race with none."""
        kinds, count = (
            [*_CALLS, *(_BLOCKS if site.nesting < MAX_NESTING else ())],
            self._random.choice(counts),
        )
        return self._some(kinds, site, min(count, 1)) + self._some([*kinds, Raise], site, count - 1)

    def _operation(self, kind, site):
        choice, label, inner = self._random.choice, self._label(), site.inner()

        def bodies():
            return label, tuple(self._body(site.inner(f"shared{label}")) for _ in range(choice([2, 2, 3])))

        arguments = {
            Ask: lambda: (label, self.write(depth=site.depth + 1), choice(TIMEOUTS), choice([True, False])),
            AskAll: lambda: (self._some([Ask], site, choice([2, 2, 3])), choice(TIMEOUTS)),
            Once: lambda: self._once(label, site),
            Sleep: lambda: (label, choice(DURATIONS)),
            WaitFor: lambda: (label, choice(SIGNALS), choice(TIMEOUTS)),
            Try: lambda: (
                self._body(inner),
                choice([Exception, Exception, Exception, PlannedError, AgentError, TimeoutError]),
                (self._body(inner, (0, 1)), self._body(inner, (1,))),
                choice([True, False, False]),
            ),
            Raise: lambda: (choice(ERRORS),),
            Deadline: lambda: (
                choice(DURATIONS),
                self._body(inner),
                choice([None, (), self._body(inner, (1,))]),
            ),
            Group: bodies,
            Race: bodies,
            Pool: lambda: (label, choice([2, 3]), self._items(site.inner(f"pooled{label}"))),
            Send: lambda: (self.write(depth=site.depth + 1), choice(DELAYS)),
            Start: lambda: (
                self.write(depth=site.depth + 1, started=True),
                choice(DELAYS),
                choice(THREAD_KEYS),
            ),
            Tag: tuple,
            Keep: tuple,
            Work: lambda: (choice(DURATIONS),),
            Fail: lambda: (label, choice([1, 1, 2, 4]), choice(ERRORS)),
            Crash: lambda: (label, choice([1, 1, 1, 1, 1, 4])),
        }
        operation = kind(*arguments[kind]())
        if kind is WaitFor:
            site.waits[operation.name] += 1
        return operation

    def _once(self, label, site):
        choice = self._random.choice
        key = choice([site.key, site.key, None]) or f"k{label}"
        nested = site.nesting < MAX_NESTING and self._random.random() < 0.15
        body = self._some(_CALLS, site.inner("inner"), choice([1, 2])) if nested else ()
        seconds, failures = choice([0, 0, *DURATIONS[:5]]), choice([0, 0, 0, 0, 1, 1, 2])
        result = choice([str, Decimal, tuple])
        return label, key, choice([True, False]), seconds, failures, choice(ERRORS), result, body

    def _items(self, site):
        """Any task may get any of these, so each says by its arguments which it is."""
        items = self._some([Ask, Once], site, self._random.choice([3, 4]))
        return tuple(attrs.evolve(i, with_arguments=True) if isinstance(i, Once) else i for i in items)
