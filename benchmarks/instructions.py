"""Machine instructions for one relay conversation, counted by valgrind. A busy machine hardly moves them.

python -m benchmarks.instructions
"""

import gc
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

import trio

from benchmarks.kernel import one_at_a_time, relay_organism, run_relay
from xmlpipeline import Organism

SLOWDOWN = 150
MEASURES = {"batched": (run_relay, 2000), "one_at_a_time": (one_at_a_time, 150)}


class SlowClock(trio.abc.Clock):
    """About as slow as valgrind, so that time slices hold as many steps as they do without it."""

    def start_clock(self) -> None:
        pass

    def current_time(self) -> float:
        return time.perf_counter() / SLOWDOWN

    def deadline_to_sleep_time(self, deadline: float) -> float:
        return (deadline - self.current_time()) * SLOWDOWN


def run(measure: Callable[[Organism, int], Awaitable[float]] | None = None, conversations: int = 0) -> None:
    async def main(folder: str) -> None:
        async with relay_organism(Path(folder) / "relay.db") as organism:
            await one_at_a_time(organism, 3)
            if measure is not None:
                await measure(organism, conversations)

    with tempfile.TemporaryDirectory() as folder:
        trio.run(main, folder, clock=SlowClock())


def run_all() -> None:
    """Valgrind gives a total for each child. The first child's is what they all have in common."""
    run()
    gc.collect()
    gc.freeze()
    for arguments in [(), *MEASURES.values()]:
        if not (child := os.fork()):
            run(*arguments)
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0


def count() -> dict[str, int]:
    valgrind = ["valgrind", "--tool=cachegrind", "--cache-sim=no", f"--cachegrind-out-file={os.devnull}"]
    command = [*valgrind, sys.executable, "-m", "benchmarks.instructions", "run"]
    environment = os.environ | {"PYTHONHASHSEED": "0"}
    report = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
    common, *totals, _ = [int(total.replace(",", "")) for total in re.findall(r"I +refs: +([\d,]+)", report)]
    return {
        name: (total - common) // size
        for (name, (_, size)), total in zip(MEASURES.items(), totals, strict=True)
    }


if __name__ == "__main__":
    if sys.argv[1:]:
        run_all()
    else:
        print(json.dumps(count()))
