"""Many nodes on one PostgreSQL journal. They never talk to each other, only to the database.

`engine` is the pump's engine for a node. It has a `seat`, which `membership` gets and keeps. `custody` moves
threads between the journal and memory, as `placement` decides from what is known of the `peers`. What
concerns a thread of another node goes there through `arrivals` or `requests`. `news` tells every node of
each commit, and `locks` keeps them out of each other's way.
"""

from xmlpipeline.pump.cluster.commands import SharedSteering
from xmlpipeline.pump.cluster.engine import SharedEngine

__all__ = ["SharedEngine", "SharedSteering"]
