"""Many nodes on one PostgreSQL journal. They never talk to each other, only to the database.

`engine` is the pump's engine for a node, and `membership` keeps it in the cluster. `leases` moves threads
between the journal and memory, as `balancing` decides from the `reports` of the other `nodes`. What concerns
another node's thread goes there through `arrivals` or `rpc`. `notify` tells every node of each commit.
"""

from xmlpipeline.pump.cluster.commands import ClusterCommands
from xmlpipeline.pump.cluster.engine import ClusterEngine

__all__ = ["ClusterCommands", "ClusterEngine"]
