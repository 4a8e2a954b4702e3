"""Everything in one run that outlives a process: the disk, the history, and the source of all choices."""

import itertools
import random

import attrs

from tests.simulation import agents, checks
from tests.simulation.determinism import VirtualClock
from tests.simulation.driver import LATENCIES
from tests.simulation.history import History
from tests.simulation.programs import Programs
from tests.simulation.tables import Tables
from tests.simulation.trace import Trace, short
from xmlpipeline.journal.sqlite import MemoryDriver

_ERRORS = {
    "limits.max_messages": "budget runs out",
    "limits.max_start_depth": "starts too deep",
    "mailbox is full": "mailbox is full",
    "longer than its timeout": "step times out",
    "died three times": "three deaths",
}
"""Words of the pump's own errors, and the names under which coverage counts them."""


@attrs.frozen
class Failure:
    guarantee: str
    how: str

    def __str__(self):
        return f"{self.guarantee}: {self.how}"


class World:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.clock = VirtualClock()
        self.trace = Trace(self.clock)
        self.history = History()
        self.database = MemoryDriver()
        self.tables = Tables()
        self.latencies = self.random.choice(LATENCIES)
        self.limits = agents.random_limits(self.random)
        self.agents = agents.random_agents(self.random)
        self.trace.add("settings", self.limits, "latencies", self.latencies)
        for agent in self.agents.values():
            self.trace.add("settings", agent)
        self.programs = Programs(self.random, self.agents, self.trace)
        self.next_number = itertools.count(1).__next__
        self.process = None
        self.faults = []
        """Those that are waiting for a read or a write to strike."""
        self.epoch = 0
        """Rises whenever the pump may have lost its memory, by a fault or a restart."""
        self.interrupted_after = 0
        """How many commits there had been when it last did."""
        self.failure = None
        """The first guarantee that was broken."""
        self.on_failure = lambda: None

    def registry(self, process):
        return agents.registry(self, process, self.agents)

    def scrubbed(self):
        self.trace.add("files rewritten")

    def check(self, guarantees, *subjects):
        """A broken guarantee ends the run. It is not raised, since the pump would catch it in a handler."""
        for guarantee in guarantees:
            try:
                guarantee(self, *subjects)
            except AssertionError as error:
                self.fail(guarantee.__name__, str(error))
            except Exception as error:
                self.fail(guarantee.__name__, repr(error))

    def fail(self, guarantee, how):
        if self.failure is None:
            self.failure = Failure(guarantee, how)
            self.trace.add("BROKEN", self.failure)
            self.on_failure()

    def take_fault(self, kinds):
        return self.faults.pop(0) if self.faults and self.faults[0] in kinds else None

    def interrupted(self):
        self.epoch += 1
        self.interrupted_after = self.tables.commits

    def committed(self, db):
        commit = self.tables.refresh(db)
        self.trace.add("commit", self.tables.commits, "to seq", self.tables.head)
        for message, before in commit.moves:
            self.trace.add(f"message {message.status}", message, "from", before, message.id)
        for event in commit.events:
            kind = f"thread {event.fields['status']}" if event.kind == "thread_updated" else event.kind
            self.trace.add(kind, short(event.thread_id or ""), event.fields)
            if event.kind == "error":
                self.trace.coverage.update(
                    n for words, n in _ERRORS.items() if words in event.fields["error"]
                )
        self.check(checks.AT_COMMIT, commit)
