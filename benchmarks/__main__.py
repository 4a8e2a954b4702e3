"""Runs the measures, ours and the peers' in turn, and prints medians and ratios beside their targets."""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import attrs

from benchmarks import api
from benchmarks.documents import journey
from benchmarks.nodes import work
from benchmarks.search import among
from benchmarks.server import ROOT

Figures = dict[str, float]


@attrs.frozen
class Result:
    """One measured value beside its target, printed as a line."""

    what: str
    figures: str
    value: float
    minimum: float | None = None
    maximum: float | None = None

    def __str__(self) -> str:
        met = self.value >= self.minimum if self.minimum is not None else self.value <= (self.maximum or 0)
        target = f">= {self.minimum:g}" if self.minimum is not None else f"<= {round(self.maximum or 0, 2):g}"
        return f"{self.what:<58}{self.figures:>30}{self.value:>9.2f}  {target:<9}{'met' if met else 'MISSED'}"


@attrs.frozen
class Bench:
    peers_python: str
    rounds: int

    def medians(self, **measures: Callable[[Path], Figures]) -> dict[str, Figures]:
        """Each measure's median figures. They take turns, so that a slow spell falls on all alike."""
        runs: dict[str, list[Figures]] = {name: [] for name in measures}
        for _ in range(self.rounds):
            for name, measure in measures.items():
                with tempfile.TemporaryDirectory() as folder:
                    runs[name].append(measure(Path(folder)))
        return {
            name: {k: statistics.median(run[k] for run in all_) for k in all_[0]}
            for name, all_ in runs.items()
        }

    def peer(self, name: str, size: int) -> Callable[[Path], Figures]:
        return lambda folder: _figures(self.peers_python, "benchmarks/peers.py", name, size)


def ours(name: str, size: int) -> Callable[[Path], Figures]:
    return lambda folder: _figures(sys.executable, "-m", "benchmarks.kernel", name, size, folder)


def _figures(*command: object) -> Figures:
    done = subprocess.run(list(map(str, command)), cwd=ROOT, check=True, stdout=subprocess.PIPE)
    return dict(json.loads(done.stdout))


def ratio(what: str, a: float, b: float, unit: str, **target: float) -> Result:
    scale, digits = {"ms": (1e3, 2), "MB": (1e-6, 0), "/s": (1, 0)}[unit]
    return Result(what, f"{a * scale:,.{digits}f} : {b * scale:,.{digits}f} {unit}", a / b, **target)


def relay(bench: Bench) -> Iterator[Result]:
    m = bench.medians(
        ours=ours("relay", 20_000),
        autogen=bench.peer("autogen", 5000),
        batch=lambda folder: api.inject_batch(folder, 20_000),
        single=ours("latency", 500),
        langgraph=bench.peer("langgraph", 200),
    )
    rate = m["ours"]["rate"]
    yield ratio("Relay : autogen-core in memory", rate, m["autogen"]["rate"], "/s", minimum=2)
    yield ratio("Relay : LangGraph on SQLite", rate, m["langgraph"]["rate"], "/s", minimum=30)
    yield ratio(
        "One conversation : LangGraph's",
        m["single"]["latency"],
        m["langgraph"]["latency"],
        "ms",
        maximum=1 / 3,
    )
    yield ratio("POST /inject/batch : the relay", m["batch"]["rate"], rate, "/s", minimum=0.7)


def inject(bench: Bench) -> Iterator[Result]:
    m = bench.medians(ours=lambda folder: api.inject(folder, 5000), bare=lambda folder: api.bare_route(5000))
    yield ratio("POST /inject : a bare route", m["ours"]["rate"], m["bare"]["rate"], "/s", minimum=0.6)


def watchers(bench: Bench) -> Iterator[Result]:
    m = bench.medians(ours=lambda folder: api.watchers(folder, 100, 10))["ours"]
    yield Result(
        "100 watchers, none losing an event: p99 in ms",
        f"at {m['rate']:,.0f} /s",
        m["p99"] * 1e3,
        maximum=250,
    )


def waiting(bench: Bench) -> Iterator[Result]:
    m = bench.medians(ours=ours("waiting", 10_000))["ours"]
    yield Result(
        "10,000 waiting threads: KB each", f"{m['idle_cpu']:.2%} of a core", m["bytes_each"] / 1e3, maximum=30
    )


def million(bench: Bench) -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        m = ours("endurance", 1_000_020)(Path(folder))
        yield ratio(
            "Rate at 1,000,000 messages : at 100,000", m["last_rate"], m["first_rate"], "/s", minimum=0.85
        )
        yield ratio(
            "Memory at 1,000,000 messages : at 100,000", m["last_bytes"], m["first_bytes"], "MB", maximum=1.15
        )
        times = bench.medians(
            small=lambda _: api.stored(Path(folder, "small.db")),
            large=lambda _: api.stored(Path(folder, "large.db")),
        )
    for what, small in times["small"].items():
        yield ratio(f"1,000,000 : 100,000  {what}", times["large"][what], small, "ms", maximum=2)


def size(bench: Bench) -> Iterator[Result]:
    for what, name, small in [
        ("1 MB payload : 100 KB", "payload", 100_000),
        ("1,000 agents : 100", "agents", 100),
    ]:
        m = bench.medians(small=ours(name, small), large=ours(name, 10 * small))
        yield ratio(what, m["large"]["seconds"], m["small"]["seconds"], "ms", maximum=12)


def documents(bench: Bench) -> Iterator[Result]:
    m = bench.medians(
        small=lambda folder: journey(folder, 5000), large=lambda folder: journey(folder, 50_000)
    )
    small, large = m["small"], m["large"]
    yield ratio("3.4 MB document : 340 KB, time", large["seconds"], small["seconds"], "ms", maximum=12)
    yield ratio(
        "3.4 MB document : 340 KB, processor", large["processor"], small["processor"], "ms", maximum=12
    )
    yield ratio("3.4 MB document : 340 KB, memory", large["bytes"], small["bytes"], "MB", maximum=12)
    yield Result("The slowest /health meanwhile, in ms", "", large["health"] * 1e3, maximum=500)


def nodes(bench: Bench) -> Iterator[Result]:
    m = bench.medians(one=lambda _: work(1, 3000), three=lambda _: work(3, 9000))
    yield ratio(
        "Handlers that wait: three nodes : one", m["three"]["rate"], m["one"]["rate"], "/s", minimum=2.5
    )


def search(bench: Bench) -> Iterator[Result]:
    m = bench.medians(ours=lambda folder: among(folder, 100_000))["ours"]
    yield ratio("An inject beside four searches : alone", m["searching"], m["quiet"], "ms", maximum=3)
    whole = f"all 100,000 in {m['seconds']:.1f} s"
    yield Result("The slowest inject beside them, in ms", whole, m["searching_slowest"] * 1e3, maximum=250)
    journal = f"{m['bytes'] / 1e6:,.0f} MB"
    yield Result("The slowest inject beside an erasure, in s", journal, m["erasing_slowest"], maximum=5)


GROUPS: Mapping[str, Callable[[Bench], Iterator[Result]]] = {
    group.__name__: group
    for group in (relay, inject, watchers, waiting, million, size, documents, search, nodes)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument(
        "--peers-python", default=sys.executable, help="a Python that has peers.txt installed"
    )
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    for name in options.groups or GROUPS:
        for line in GROUPS[name](Bench(options.peers_python, options.rounds)):
            print(line, flush=True)


if __name__ == "__main__":
    main()
