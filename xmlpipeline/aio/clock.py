"""Keeps a virtual clock from jumping while another thread works, which trio takes for idleness."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import attrs
import trio
from trio.lowlevel import RunVar

from xmlpipeline.journal.driver import on_virtual_clock


@attrs.define
class _Hold:
    threshold: float
    rate: float
    holders: int = 0


_hold: RunVar[_Hold | None] = RunVar("hold", default=None)


@contextmanager
def in_real_time() -> Iterator[None]:
    """For the block, a virtual clock runs as a real one does. So a timeout still ends what hangs."""
    if not on_virtual_clock():
        yield
        return
    from trio.testing import MockClock

    clock = trio.lowlevel.current_clock()
    if not isinstance(clock, MockClock):  # Another kind has no rate to set.
        yield
        return
    if (hold := _hold.get()) is None:
        _hold.set(hold := _Hold(clock.autojump_threshold, clock.rate))
        if hold.threshold != math.inf:  # Otherwise a test moves it by hand.
            clock.autojump_threshold, clock.rate = math.inf, hold.rate or 1
    hold.holders += 1
    try:
        yield
    finally:
        hold.holders -= 1
        if not hold.holders:
            _hold.set(None)
            clock.autojump_threshold, clock.rate = hold.threshold, hold.rate
