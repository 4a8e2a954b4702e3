"""Each connection is an open file. They must not use up those that the journal and the handlers need."""

import sys
from contextlib import suppress

from xmlpipeline.web.errors import log

RESERVE = 1024
"""Open files that connections leave to the rest of the process; half of all, if there are few."""


def connection_limit(wanted: int) -> int:
    """How many connections the process can afford, up to `wanted`. Raises its limit as far as is needed."""
    if sys.platform == "win32":
        return wanted
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = wanted + RESERVE
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return wanted
    with suppress(OSError, ValueError):
        raised = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
        soft = raised
    if (possible := max(soft - RESERVE, soft // 2)) >= wanted:
        return wanted
    log.warning(
        "The process may open %d files, so it takes %d connections and not server.max_connections, %d. "
        "Raise the limit to %d, with `ulimit -n` or LimitNOFILE",
        soft, possible, wanted, needed,
    )  # fmt: skip
    return possible
