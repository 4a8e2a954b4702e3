"""What the clients do, and what must come of it.

To put a feature under the harness, add its agents to `organisms/crash.yaml`, write a `Workload`, and list it
in `WORKLOADS`. The harness itself checks that every thread completes, that the journal holds no thread
or message beyond those of the workloads, and that the audit trail has each act of steering.
"""

from collections.abc import Sequence

from benchmarks.crash.workloads.base import History, Workload
from benchmarks.crash.workloads.conversations import Callers, Conversations, Handoffs
from benchmarks.crash.workloads.steering import Approvals, Cancels, Erasures
from benchmarks.crash.workloads.triggers import WEBHOOK_SECRET, Delays, Schedule, Webhooks

__all__ = ["WEBHOOK_SECRET", "WORKLOADS", "History", "Workload"]

WORKLOADS: Sequence[type[Workload]] = (
    Conversations, Callers, Handoffs, Approvals, Cancels, Erasures, Delays, Webhooks, Schedule,
)  # fmt: skip
