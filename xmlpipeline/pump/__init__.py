"""The kernel: actors, threads and steps.

A message goes `stream_pump` > `inject` > `intake` > `transitions` > commit > `scheduler` > `workers` >
`step` > the handler > `completion`, where what that sends is a new message. `state` has the states and their
tables, `threads` changes threads, `replay` serves a handler's `context`, and `events` shows each commit to
watchers.
"""

from xmlpipeline.pump.commands import Decision
from xmlpipeline.pump.context import Context
from xmlpipeline.pump.events import Filter, Gap, TooSlow, Watcher
from xmlpipeline.pump.failures import AgentError, AskTimeout, BudgetExceeded, PermanentError
from xmlpipeline.pump.injection import IfBusy, Injection, Receipt, WaitUntil
from xmlpipeline.pump.registry import Registry
from xmlpipeline.pump.scheduler import AgentState, AgentStatus
from xmlpipeline.pump.step import Forward
from xmlpipeline.pump.stream_pump import StreamPump
from xmlpipeline.pump.system import System
from xmlpipeline.pump.timers import Delay

__all__ = [
    "AgentError",
    "AgentState",
    "AgentStatus",
    "AskTimeout",
    "BudgetExceeded",
    "Context",
    "Decision",
    "Delay",
    "Filter",
    "Forward",
    "Gap",
    "IfBusy",
    "Injection",
    "PermanentError",
    "Receipt",
    "Registry",
    "StreamPump",
    "System",
    "TooSlow",
    "WaitUntil",
    "Watcher",
]
