"""What the steps of one engine have in common."""

import attrs
import trio

from xmlpipeline.journal import Journal
from xmlpipeline.pump.events import EventBus
from xmlpipeline.pump.scheduler import Scheduler
from xmlpipeline.pump.tracing import TraceQueue
from xmlpipeline.pump.transitions import Transitions


@attrs.define
class StepEnvironment:
    """What all steps share."""

    transitions: Transitions
    scheduler: Scheduler
    events: EventBus
    journal: Journal
    isolation: trio.Semaphore = attrs.field(factory=lambda: trio.Semaphore(1))
    """Held by the one step at a time that runs to show whether it kills the process."""
    clock: trio.abc.Clock = attrs.field(init=False)
    """The workers'. Reading it here costs a third of `trio.current_time`, twice in each step."""
    traces: TraceQueue | None = None
    """None unless traces are on."""
    closing: bool = False
    """Steps are being cancelled, to run again after a restart."""
    nursery: trio.Nursery = attrs.field(init=False)
    """The workers'."""
