"""Runs a trio program so that its clock, its ids and the order of its tasks follow from a seed."""

import itertools
import math
import random
import time
from contextlib import ExitStack
from unittest.mock import patch

import trio
from trio._core import _run as trio_run  # Has the switch that trio keeps for Hypothesis.

from xmlpipeline.journal import new_id

EPOCH = 1_800_000_000
TICK = 1 / 1024
"""Durations are multiples of this. Their sums are exact, so things often happen at the same instant."""


class VirtualClock(trio.abc.Clock):
    """Jumps to the next deadline whenever no task can run, and raises if there is none."""

    autojump_threshold = 0  # By this the pump knows a virtual clock, and starts no worker thread.

    def __init__(self):
        self.now = 0.0
        self._idle_turns = 0

    def start_clock(self):
        pass

    def current_time(self):
        return self.now

    def deadline_to_sleep_time(self, deadline):
        if deadline < math.inf:
            self.now, self._idle_turns = max(self.now, deadline), 0
        elif (turns := self._idle_turns) > 100:
            raise RuntimeError("deadlock: every task waits, and none has a deadline")
        else:
            self._idle_turns = turns + 1
        return 0


def run_seeded(seed, clock, main):
    [ids] = [
        generator
        for value in new_id.__globals__.values()
        if isinstance(generator := getattr(value, "__self__", value), random.Random)
    ]
    with ExitStack() as stack:
        stack.callback(ids.setstate, ids.getstate())
        ids.seed(f"{seed} ids")
        stack.enter_context(patch.dict(new_id.__globals__, _id_numbers=itertools.count(ids.getrandbits(32))))
        stack.enter_context(patch.object(trio_run, "_ALLOW_DETERMINISTIC_SCHEDULING", True))
        stack.enter_context(patch.object(trio_run, "_r", random.Random(f"{seed} scheduler")))
        stack.enter_context(patch.object(time, "time", lambda: EPOCH + clock.now))
        stack.enter_context(patch.object(time, "time_ns", lambda: EPOCH * 10**9 + int(clock.now * 1e9)))
        trio.run(main, clock=clock)
