"""The command line, called in this process, and an organism for it to talk to."""

from click.testing import CliRunner

from xmlpipeline.cli import main

HANDLERS = '''
import multiprocessing, os, signal, threading, time
from decimal import Decimal
from pathlib import Path

import attrs, trio

HERE = Path(__file__).parent


@attrs.frozen
class Line:
    sku: str
    price: Decimal


@attrs.frozen
class Order:
    count: int
    rush: bool
    lines: list[Line]


async def echo(payload, ctx):
    ctx.emit("heard", text=payload["text"])
    return {"text": payload["text"]}


async def book(payload, ctx):
    return payload


async def fail(payload, ctx):
    raise ValueError(payload["text"] + os.environ.get("DB_PASSWORD", ""))


async def slow(payload, ctx):
    """Runs until the test makes the file `go`."""
    with open(HERE / "started", "a") as started:
        started.write(payload["text"])
    while not (HERE / "go").exists():
        await trio.sleep(0.01)
    return {"text": payload["text"]}


async def block(payload, ctx):
    # Like a call into C that no signal interrupts: Python's own signal handlers do not get to run.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    (HERE / "started").touch()
    time.sleep(600)


async def litter(payload, ctx):
    threading.Thread(target=time.sleep, args=[600], daemon=False).start()


def work(ready):
    ready.set()
    time.sleep(600)


def fork(payload, ctx):
    forking = multiprocessing.get_context("fork")
    worker = forking.Process(target=work, args=[ready := forking.Event()])
    worker.start()
    ready.wait()
    worker.terminate()
    worker.join(10)
    worker.kill()
    return {"text": str(worker.exitcode)}
'''

AGENTS = """
agents:
  - {name: orders, description: Books, payload_class: parts.Order, handler: parts.book}
  - {name: echo, description: "[red]a\\e[2Jb", payload: {text: str}, handler: parts.echo}
  - {name: fail, description: Raises, payload: {text: str}, handler: parts.fail}
  - {name: slow, description: Waits, payload: {text: str}, handler: parts.slow, concurrency: 1}
  - {name: guarded, description: Is held, payload: {text: str}, handler: parts.echo, approval: true}
  - {name: block, description: Blocks the loop, payload: {text: str}, handler: parts.block}
  - {name: litter, description: Leaves a thread, payload: {text: str}, handler: parts.litter}
"""


def write_organism(directory, settings=""):
    (directory / "parts.py").write_text(HANDLERS)
    (directory / "organism.yaml").write_text(settings + AGENTS)
    return directory / "organism.yaml"


def xmlpipeline(*arguments, **options):
    """The result has `exit_code`, `stdout` and `stderr`. With `color`, click strips no escapes for us."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, color=True, **options)
