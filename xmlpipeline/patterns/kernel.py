"""The seam: all that a pattern may use of the pump and the journal. It is private, and may change.

A handler is given a `Context`, and `System(ctx)` adds what only built-in agents may do. A route is given the
`StreamPump`. Both reach the `Journal`, and change it only by committing `Effects`.
"""

# ruff: noqa: F401
# mypy: implicit-reexport

from xmlpipeline.journal import Effects, Event, Journal, Query, Record, Usage, new_id, now, to_iso, to_micros
from xmlpipeline.journal.driver import on_virtual_clock
from xmlpipeline.journal.reads import PAGE_BYTES, STREAM_PAGE_BYTES
from xmlpipeline.pump import (
    AgentError,
    BudgetExceeded,
    Context,
    Delay,
    Filter,
    Gap,
    Injection,
    PermanentError,
    Receipt,
    Registry,
    StreamPump,
    System,
    TooSlow,
    Watcher,
)
from xmlpipeline.pump.events import THREAD_ERASED
from xmlpipeline.pump.failures import describe
