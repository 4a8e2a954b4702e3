"""The console in Chromium, while 60 agents pass 2,000 messages a second. It needs the `dev` extra.

The browser, its driver, the server and the load share the machine.
"""

import argparse
import json
import random
import shutil
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import attrs
from playwright.sync_api import Page

from benchmarks.__main__ import Result
from benchmarks.api import client
from benchmarks.server import ORGANISMS, Server
from tests.support.browser import find_chromium, open_browser, open_page

STAGES, WIDTH = 6, 10
BATCHES_PER_SECOND = 10
WATCH_MS = 2000

TOUR = [
    ('.node[data-agent="stage2-4"]', ".panel .chips"),
    ("#masthead .primary", "dialog .fields"),
    ('dialog [aria-label="Close"]', "body:not(:has(dialog))"),
    ('#masthead [href="#/threads"]', "a.thread-row.full"),
    (".switcher button:nth-child(3)", '.switcher :nth-child(3)[aria-pressed="true"]'),
    ("a.thread-row.full", ".sequence li"),
    (".sequence li:first-child button", ".sequence li.selected:first-child"),
    ('#masthead nav [href="#/"]', ".panel .thread-row"),
]
"""What is clicked, and what the click must bring about."""

# A click's timeStamp is when the browser got it, so its wait for a busy page is counted.
PROBE = """
window.probe = { messages: 0, lags: [], goal: null, click: null };
const painted = () => new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
addEventListener("click", ({ timeStamp }) => {
  probe.click = (async () => {
    await painted();
    const first = performance.now() - timeStamp;
    let whole = first;
    while (!document.querySelector(probe.goal) && whole < 60000) {
      await painted();
      whole = performance.now() - timeStamp;
    }
    return [first, whole];
  })();
}, true);
window.WebSocket = class extends WebSocket {
  constructor(url) {
    super(url);
    this.addEventListener("message", ({ data }) => {
      probe.messages += data.split('"event":"message"').length - 1;
      const stamp = /"timestamp":"([^"]+)"/.exec(data);
      if (stamp) probe.lags.push(Date.now() - new Date(stamp[1]));
    });
  }
};
"""


@attrs.define
class Samples:
    first_paints: list[float] = attrs.Factory(list)
    contents: list[float] = attrs.Factory(list)
    lags: list[float] = attrs.Factory(list)
    heaps: list[int] = attrs.Factory(list)
    nodes: list[int] = attrs.Factory(list)
    rate: float = 0
    busy: float = 0


def name(stage: int, place: int) -> str:
    return f"stage{stage}-{place % WIDTH}"


def write_organism(folder: Path) -> Path:
    agents = [
        {
            "name": name(stage, place),
            "handler": "crowd_handlers.pass_on",
            "peers": [name(stage + 1, place + step) for step in (0, 1) if stage + 1 < STAGES],
        }
        for stage in range(STAGES)
        for place in range(WIDTH)
    ]
    shutil.copy(ORGANISMS / "crowd_handlers.py", folder)
    file = folder / "organism.yaml"
    file.write_text(json.dumps({"organism": {"name": "crowd"}, "agents": agents}))
    return file


def routed_message(rng: random.Random) -> dict[str, object]:
    """It makes one message for each stage, and one for the answer."""
    route, place = [], rng.randrange(WIDTH)
    for stage in range(STAGES):
        route.append(name(stage, place))
        place += rng.randrange(2)
    return {"to": route[0], "payload": {"route": route[1:], "text": rng.randbytes(50).hex()}}


def send_load(server: Server, rate: int, stop: threading.Event) -> None:
    rng, due = random.Random(0), time.monotonic()
    size = -(-rate // (BATCHES_PER_SECOND * (STAGES + 1)))
    with client(server) as http:
        while not stop.wait(due - time.monotonic()):
            batch = [routed_message(rng) for _ in range(size)]
            http.post("/inject/batch", json={"messages": batch}).raise_for_status()
            due += 1 / BATCHES_PER_SECOND


def use(page: Page, seconds: float) -> Samples:
    """Go round the console again and again, and weigh the page each time that it is back at the flow."""
    samples, devtools = Samples(), page.context.new_cdp_session(page)
    devtools.send("Performance.enable", {"timeDomain": "threadTicks"})
    started, before = time.monotonic(), page.evaluate("probe.messages")
    while time.monotonic() - started < seconds or len(samples.heaps) < 4:
        for target, goal in TOUR:
            page.evaluate("goal => { probe.goal = goal }", goal)
            page.locator(target).first.click()
            first, whole = page.evaluate("probe.click")
            samples.first_paints.append(first)
            samples.contents.append(whole)
        page.wait_for_timeout(WATCH_MS)
        samples.lags += page.evaluate("probe.lags.splice(0)")
        samples.heaps.append(page.evaluate("gc(), performance.memory.usedJSHeapSize"))
        samples.nodes.append(devtools.send("Memory.getDOMCounters")["nodes"])
    elapsed = time.monotonic() - started
    metrics = {each["name"]: each["value"] for each in devtools.send("Performance.getMetrics")["metrics"]}
    samples.rate = (page.evaluate("probe.messages") - before) / elapsed
    samples.busy = metrics["TaskDuration"] / elapsed
    return samples


def results(samples: Samples, rate: int) -> Iterator[Result]:
    def delay(what: str, values: list[float], maximum: float) -> Result:
        figures = f"median {statistics.median(values):.0f}, most {max(values):.0f}"
        return Result(
            f"{what}, ms, 95th percentile", figures, statistics.quantiles(values, n=20)[-1], maximum=maximum
        )

    def growth(what: str, values: list[int], unit: float) -> Result:
        # The first quarter is left out, because the browser is still compiling. The least of each is taken,
        # because a live page always has some garbage and some replies in hand. A leak raises that too.
        quarter = len(values) // 4
        early, late = min(values[quarter : 2 * quarter]), min(values[-quarter:])
        figures = f"{late / unit:,.0f} : {early / unit:,.0f}"
        return Result(f"{what}, last quarter : second", figures, late / early, maximum=1.1)

    yield Result("messages a second at the page : wanted", f"{samples.rate:,.0f}", samples.rate / rate, 0.99)
    yield Result("share of a core that the page's thread takes", "", samples.busy, maximum=0.5)
    yield delay("click to the next paint", samples.first_paints, 200)
    yield delay("click to the content from the server", samples.contents, 1000)
    yield delay("event to the page", samples.lags, 1000)
    yield growth("kB of script heap", samples.heaps, 1e3)
    yield growth("DOM nodes", samples.nodes, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=180)
    parser.add_argument("--rate", type=int, default=2000, help="messages a second")
    options = parser.parse_args()
    if find_chromium() is None:
        sys.exit("no browser: install Chromium, or set CHROMIUM to its path")
    stop = threading.Event()
    with (
        tempfile.TemporaryDirectory() as folder,
        Server("xmlpipeline", "run", str(write_organism(Path(folder)))) as server,
        open_browser("--js-flags=--expose-gc", "--enable-precise-memory-info") as browser,
        open_page(browser) as page,
        ThreadPoolExecutor(1) as pool,
    ):
        page.add_init_script(PROBE)
        page.goto(server.url)
        page.locator(".node").nth(STAGES * WIDTH - 1).wait_for()
        load = pool.submit(send_load, server, options.rate, stop)
        try:
            samples = use(page, options.seconds)
        finally:
            stop.set()
            load.result()
    print(f"{len(samples.contents)} clicks", *results(samples, options.rate), sep="\n")


if __name__ == "__main__":
    main()
