"""The kernel: actors, threads and steps.

A message goes `stream_pump` > `inject` > `ledger` > commit > `lanes` > `step` > the handler, whose
`context` leads back to `ledger`. `hub` shows each commit to watchers.
"""

from xmlpipeline.pump.context import Context
from xmlpipeline.pump.failures import AgentError, AskTimeout, BudgetExceeded, Fatal
from xmlpipeline.pump.hub import Filter, Gap, TooSlow, Watcher
from xmlpipeline.pump.inject import Injection, Receipt
from xmlpipeline.pump.lanes import AgentStatus
from xmlpipeline.pump.roster import Roster
from xmlpipeline.pump.step import Forward
from xmlpipeline.pump.stream_pump import StreamPump
from xmlpipeline.pump.system import System

__all__ = [
    "AgentError",
    "AgentStatus",
    "AskTimeout",
    "BudgetExceeded",
    "Context",
    "Fatal",
    "Filter",
    "Forward",
    "Gap",
    "Injection",
    "Receipt",
    "Roster",
    "StreamPump",
    "System",
    "TooSlow",
    "Watcher",
]
