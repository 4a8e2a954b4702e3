"""Handlers as data. Each message names a program, which `handler` interprets.

Only programs for which the manual makes a promise are written: a repeat of one does the same things
in the same order, whatever it is answered.
"""

import attrs

from tests.simulation.determinism import TICK

SIGNALS = ("go", "stop")
DURATIONS = (0, TICK, 16 * TICK, 0.125, 0.5, 2)
TIMEOUTS = (None, None, None, 16 * TICK, 0.25, 2)
MAX_DEPTH = 3


@attrs.frozen
class Ask:
    program: "Program"
    timeout: float | None
    catch: bool


@attrs.frozen
class AskAll:
    programs: tuple["Program", ...]
    timeout: float | None


@attrs.frozen
class Send:
    program: "Program"


@attrs.frozen
class Keep:
    """Add the run's number to the actor's state."""


@attrs.frozen
class Once:
    key: str
    seconds: float


@attrs.frozen
class Sleep:
    seconds: float


@attrs.frozen
class WaitFor:
    name: str
    timeout: float | None
    catch: bool


@attrs.frozen
class Work:
    """Take time while holding a slot."""

    seconds: float


@attrs.frozen
class Fail:
    """Raise, the first so many times that a step gets here."""

    times: int
    fatal: bool


@attrs.frozen
class Crash:
    """Kill the process, the first so many times that a step gets here."""

    times: int


@attrs.frozen
class Program:
    job: str
    to: str
    operations: tuple
    ending: "Program | str"
    """`answer`, `nothing`, or the program to forward to."""
    unwind: float
    """How long its cleanup takes when it is cancelled."""

    def __repr__(self):
        return f"{self.job}@{self.to}"


WEIGHTS = {Ask: 5, AskAll: 2, Send: 4, Keep: 6, Once: 4, Sleep: 2, WaitFor: 2, Work: 4, Fail: 2, Crash: 0.3}
_SENDING = (Ask, AskAll, Send)


class Programs:
    """Writes random programs, and keeps them by job. Each run of the simulation favours other operations."""

    def __init__(self, random, agents, trace):
        self._random = random
        self._agents = agents
        self._trace = trace
        self._weights = {kind: weight * random.choice([0.1, 1, 1, 3]) for kind, weight in WEIGHTS.items()}
        self._by_job = {}

    def __getitem__(self, job):
        return self._by_job[job]

    def write(self, to=None, depth=0):
        random, job = self._random, f"j{len(self._by_job)}"
        self._by_job[job] = None
        to = to or random.choice(list(self._agents)) + random.choice(["", "", "", "/k"])
        may_send = random.random() >= depth / MAX_DEPTH
        weights = {kind: weight for kind, weight in self._weights.items() if may_send or kind not in _SENDING}
        if self._agents[to.partition("/")[0]].stateless:
            del weights[Keep]
        kinds = random.choices(list(weights), list(weights.values()), k=random.randint(0, 3 if depth else 4))
        operations = tuple(self._operation(kind, depth + 1) for kind in kinds)
        ending = random.choice(["answer", "answer", "nothing"])
        if may_send and random.random() < 0.15:
            ending = self.write(depth=depth + 1)
        unwind = random.choice([*[0] * 12, 16 * TICK, 0.25, 6])
        program = self._by_job[job] = Program(job, to, operations, ending, unwind)
        self._trace.add("program", program, operations, "then", ending, "unwind", unwind)
        return program

    def _operation(self, kind, depth):
        choice = self._random.choice
        arguments = {
            Ask: lambda: (self.write(depth=depth), choice(TIMEOUTS), choice([True, False])),
            AskAll: lambda: (tuple(self.write(depth=depth) for _ in range(choice([2, 3]))), choice(TIMEOUTS)),
            Send: lambda: (self.write(depth=depth),),
            Keep: tuple,
            Once: lambda: (choice(["x", "y"]), choice(DURATIONS[:4])),
            Sleep: lambda: (choice(DURATIONS),),
            WaitFor: lambda: (choice(SIGNALS), choice(TIMEOUTS), choice([True, False])),
            Work: lambda: (choice(DURATIONS),),
            Fail: lambda: (choice([1, 1, 2, 4]), choice([True, False, False, False])),
            Crash: lambda: (choice([1, 4]),),
        }
        return kind(*arguments[kind]())
