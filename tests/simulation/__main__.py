"""The long run: `python -m tests.simulation --seeds 10000`."""

import argparse
import gc
import multiprocessing
import sys
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial

from tests.simulation import scenario, triggers


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description="Run the simulation.")
    parser.add_argument("--seeds", type=_positive, default=1000, help="how many seeds to run (1000)")
    parser.add_argument("--first", type=int, default=0, help="the first of them (0)")
    parser.add_argument("--jobs", type=_positive, default=1, help="how many processes run them (1)")
    parser.add_argument("--seed", type=int, help="run this seed alone, and print its whole trace")
    parser.add_argument("--keep-going", action="store_true", help="list every failure, not only the first")
    parser.add_argument("--digests", action="store_true", help="print a digest of each seed's trace")
    parser.add_argument("--triggers", action="store_true", help="run the scenario of schedules and erasure")
    options = parser.parse_args()
    options.simulate = triggers.simulate if options.triggers else scenario.simulate
    gc.freeze()  # Spares each collection a walk through all that has been imported.
    return _run(options) if options.seed is None else _show(options)


def _positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def _show(options):
    result = options.simulate(options.seed)
    print(result.report(last=sys.maxsize) if result.failure else "\n".join(result.trace.lines()))
    return int(result.failure is not None)


def _run(options):
    seeds = range(options.first, options.first + options.seeds)
    coverage, failed, began = Counter(), 0, time.perf_counter()
    with ExitStack() as stack:
        each = stack.enter_context(multiprocessing.Pool(options.jobs)).imap if options.jobs > 1 else map
        for seed, counts, failure, report, digest in each(
            partial(_summary, options.simulate, options.digests), seeds
        ):
            coverage.update(counts)
            if digest:
                print(f"Seed {seed} has digest {digest}")
            if failure and options.keep_going:
                failed += 1
                print(f"Seed {seed} breaks {failure}", flush=True)
            elif failure:
                print(report)
                return 1
    for kind, count in sorted(coverage.items()):
        print(f"{count:>10,}  {kind}")
    counts = f"{len(seeds) - failed:,} passed, {failed} failed"
    print(f"{len(seeds):,} seeds in {time.perf_counter() - began:.1f} s: {counts}")
    return int(failed > 0)


def _summary(simulate, digests, seed):
    result = simulate(seed)
    report, digest = result.failure and result.report(), digests and result.trace.digest()
    return seed, result.trace.coverage, result.failure, report, digest


if __name__ == "__main__":
    sys.exit(main())
