"""Disrupts one server on SQLite, or nodes on a PostgreSQL of its own, and checks that nothing is lost."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import trio

from benchmarks.crash import faults
from benchmarks.crash.harness import Plan, Report, on_postgres, on_sqlite
from tests.support.postgres import running_postgres

LARGEST_DISK = 16 * 1024**3
"""A file system that is larger is surely in other use too, and must not be filled."""


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.crash", description=__doc__)
    parser.add_argument("--disruptions", "--kills", type=int, default=100)
    parser.add_argument("--injects", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--nodes", type=int, help="so many nodes on PostgreSQL, not one server on SQLite")
    parser.add_argument("--disk", type=Path, help="a small file system to keep the database on, and to fill")
    parser.add_argument("--only", nargs="+", metavar="FAULT", help="these faults, by their functions' names")
    parser.add_argument("--logs", type=Path, help="a folder for what the servers printed")
    options = parser.parse_args()
    if options.disk and not (
        options.disk.is_mount() and shutil.disk_usage(options.disk).total <= LARGEST_DISK
    ):
        parser.error("--disk must be where a file system of at most 16 GiB is mounted")
    known = {fault.__name__: fault for fault in (faults.ON_POSTGRES if options.nodes else faults.ON_SQLITE)}
    if not options.disk:
        del known[faults.fill_disk.__name__]
    if unknown := set(options.only or ()) - set(known):
        parser.error(f"with these options the faults are {', '.join(known)}; not {', '.join(unknown)}")
    chosen = [known[name] for name in options.only or known]
    plan = Plan(chosen, options.disruptions, options.injects, options.seed, options.disk, options.logs)
    if options.nodes:
        with running_postgres(fsync=True, under=options.disk) as postgres:
            report = trio.run(on_postgres, postgres, options.nodes, plan)
    else:
        with tempfile.TemporaryDirectory(dir=options.disk) as folder:
            report = trio.run(on_sqlite, str(Path(folder, "crash.db")), plan)
    show(report)
    return 1 if report.faults else 0


def show(report: Report) -> None:
    print(", ".join(f"{count} {name}" for name, count in report.disruptions.items()))
    print(
        f"{report.disruptions.total()} disruptions, {report.acknowledged} acknowledged injects, "
        f"{report.threads} threads, {report.messages} messages, "
        f"{report.interrupted} from steps that were run again: {len(report.faults)} faults"
    )
    for fault in report.faults[:20]:
        print(f"  {fault}")


if __name__ == "__main__":
    sys.exit(main())
