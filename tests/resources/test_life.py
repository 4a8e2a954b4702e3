"""Resources through start, reload and stop."""

import asyncio
import threading
from contextlib import asynccontextmanager, contextmanager

import pytest
import trio

from tests.support.cli import xmlpipeline
from tests.support.kernel import Note, agent, ended, running, said, start, until
from xmlpipeline import ConfigError, Refusal, open_organism
from xmlpipeline.resources import service


def where():
    if trio.lowlevel.in_trio_task():
        return "trio"
    try:
        return asyncio.get_running_loop() and "asyncio"
    except RuntimeError:
        return "thread"


def forms(log):
    def generator():
        log.append(where())
        yield "value"
        log.append(where())

    async def async_generator():
        log.append(where())
        yield "value"
        log.append(where())

    async def coroutine():
        return asynccontextmanager(async_generator)()

    return {
        "generator": generator,
        "manager": contextmanager(generator),
        "async generator": async_generator,
        "async manager": asynccontextmanager(async_generator),
        "async function": coroutine,
    }


async def use(payload, ctx):
    return Note(ctx.resource(payload.text))


@pytest.mark.parametrize("loop", ["trio", "asyncio"])
@pytest.mark.parametrize("named", [False, True], ids=["the organism's", "its own"])
async def test_each_form_is_opened_and_closed_where_it_belongs(loop, named, autojump_clock):
    log = []
    resources = {name: {"open": each, "loop": loop} if named else each for name, each in forms(log).items()}
    settings = {"resources": resources, "organism": {} if named else {"loop": loop}}
    async with running("memory", agent("a", use, loop=loop), **settings) as organism:
        opened = list(log)
        for name in resources:
            assert (await organism.inject("a", Note(name))).replies == [{"text": "value"}]
    assert opened == [loop if named else "thread"] * 2 + [loop] * 3
    assert log == opened + opened[::-1]


@pytest.mark.parametrize(("own", "other"), [("trio", "asyncio"), ("asyncio", "trio")])
async def test_a_resource_of_the_other_loop_or_of_no_such_name_is_a_clear_error(own, other):
    made = forms([])
    resources = {"pool": {"open": made["async generator"], "loop": own}, "plain": made["generator"]}
    async with running("memory", agent("a", use, loop=other), resources=resources) as organism:
        errors = [(await organism.inject("a", Note(name))).error for name in ("pool", "pol", "plain")]
    assert errors == [
        f"a: the resource 'pool' belongs to the {own} loop, and a runs on {other}; give both the same `loop`",
        "a: there is no resource 'pol'; did you mean 'pool'?",
        None,
    ]


async def refused():
    raise ConnectionRefusedError("nobody listens")
    yield


async def hangs():
    await (trio if where() == "trio" else asyncio).sleep(3600)
    yield


def never_yields():
    return
    yield


@pytest.mark.parametrize("loop", ["trio", "asyncio"])
@pytest.mark.parametrize(
    ("opener", "why"),
    [
        (refused, "ConnectionRefusedError: nobody listens"),
        (hangs, "it took longer than 0.2s"),
        (never_yields, "didn't yield"),
        (dict, "it returned a dict, which is no context manager"),
    ],
)
async def test_a_failure_to_open_stops_the_start_and_closes_the_others(loop, opener, why, monkeypatch):
    monkeypatch.setattr(service, "OPEN_TIMEOUT", 0.2 if opener is hangs else 60)
    log = []
    resources = {"first": forms(log)["generator"], "db": opener}
    with pytest.raises(Refusal, match=f"the resource 'db' cannot be opened: .*{why}"):
        async with running("memory", resources=resources, organism={"loop": loop}):
            pass
    assert len(log) == 2


async def test_a_failure_to_close_is_logged_and_the_others_are_closed(caplog):
    def leaky():
        yield
        raise OSError("stuck")

    log = []
    async with running("memory", resources={"first": forms(log)["generator"], "db": leaky}):
        pass
    assert (len(log), "the resource 'db' did not close properly: OSError: stuck" in caplog.text) == (2, True)


@pytest.mark.parametrize(
    ("entry", "problem"),
    [(lambda url: url, "opened with no arguments"), ("math.pi", "not a value of type float")],
)
def test_what_cannot_open_a_resource_is_a_mistake_in_the_file(entry, problem):
    with pytest.raises(ConfigError, match=problem):
        running("memory", resources={"db": entry})


CODE = """
from pathlib import Path

VERSION = "one"

def note(text):
    with open(Path(__file__).with_name("log"), "a") as file:
        file.write(text + "\\n")

def open_db():
    note(f"open {VERSION}")
    yield VERSION
    note(f"close {VERSION}")

def open_cache():
    note("open cache")
    yield
    note("close cache")

def broken():
    raise OSError("down")

async def use(payload, ctx):
    if payload.text:
        await ctx.wait_for("go")
    return {"text": ctx.resource("db")}
"""
YAML = """
organism: {grace: 0}
store: memory
agents: [{name: a, handler: shop.use, payload: {text: str}}]
resources:
  db: shop.open_db
"""


class Shop:
    def __init__(self, folder):
        self.file, self.code, self._log = folder / "organism.yaml", folder / "shop.py", folder / "log"
        self.file.write_text(YAML)
        self.code.write_text(CODE)
        self._log.touch()

    @property
    def log(self):
        return self._log.read_text().splitlines()


@pytest.fixture
def shop(tmp_path):
    return Shop(tmp_path)


async def test_a_reload_keeps_a_resource_until_it_changes_and_closes_it_after_its_last_step(shop):
    async with open_organism(shop.file) as organism:
        old = (await organism.inject("a", {"text": "wait"}, wait=0)).thread_id
        await until(lambda: organism.journal.waits(old))
        shop.file.write_text(YAML + "  cache: shop.open_cache\n")
        await organism.reload()
        shop.code.write_text("# A comment.\n" + CODE.replace('"go"', '"go on"'))
        await organism.reload()
        assert shop.log == ["open one", "open cache"]

        shop.code.write_text(CODE.replace('"one"', '"two"'))
        await organism.reload()
        assert (await organism.inject("a", {"text": ""})).replies == [{"text": "two"}]
        assert shop.log[2:] == ["open two"]
        await organism.pump.signal(old, "go", None)
        await ended(organism, old)
        assert await said(organism, old) == ["one"]
        await until(lambda: shop.log[3:] == ["close one"])

        shop.file.write_text(YAML.replace("shop.open_db", "{open: shop.open_db, loop: trio}"))
        await organism.reload()
        await until(lambda: shop.log[4:] == ["open two", "close two", "close cache"])
    assert shop.log[7:] == ["close two"]


async def test_a_failure_to_open_refuses_the_reload_and_leaves_the_old_organism_running(shop):
    async with open_organism(shop.file) as organism:
        shop.file.write_text(YAML + "  cache: shop.open_cache\n  queue: shop.broken\n")
        with pytest.raises(Refusal, match="the resource 'queue' cannot be opened: OSError: down"):
            await organism.reload()
        assert shop.log == ["open one", "open cache", "close cache"]
        assert (await organism.inject("a", {"text": ""})).replies == [{"text": "one"}]


async def test_what_a_node_opens_ahead_of_a_reload_is_used_by_it_or_else_closed(shop, monkeypatch):
    async with open_organism(shop.file) as organism:
        check = organism.pump.services["check"]
        shop.file.write_text(YAML + "  cache: shop.open_cache\n")
        await check()
        await check()
        assert shop.log == ["open one", "open cache"]
        await organism.pump.services["reload"]()
        assert shop.log == ["open one", "open cache"]

        monkeypatch.setattr(service, "AHEAD_TIMEOUT", 0.01)
        shop.code.write_text(CODE.replace('"one"', '"two"'))
        await check()
        await until(lambda: shop.log[2:] == ["open two", "close two"])
        assert (await organism.inject("a", {"text": ""})).replies == [{"text": "one"}]


def test_check_opens_nothing(shop):
    assert xmlpipeline("check", shop.file).exit_code == 0
    assert shop.log == []


async def test_a_thread_that_outlasts_its_step_keeps_its_resources_open():
    log, killed = [], threading.Event()

    def slow(payload, ctx):
        log.append("in use")
        killed.wait(30)
        threading.Event().wait(0.05)
        log.append("used")

    async with running("memory", agent("a", slow), resources={"r": forms(log)["generator"]}) as organism:
        thread = await start(organism, "a")
        await until(lambda: "in use" in log)
        await organism.pump.kill(thread)
        killed.set()
    assert log == ["thread", "in use", "used", "thread"]
