import time
from contextlib import nullcontext
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import pytest
import trio
import yaml

from tests.cluster.rig import node, nodes
from tests.simulation.determinism import VirtualClock
from tests.support.kernel import agent, echo, hang, running, until
from tests.support.server import eventually, serving
from xmlpipeline import organism as wiring
from xmlpipeline.config import config_from_mapping
from xmlpipeline.journal import Journal, JournalError, Query, to_iso
from xmlpipeline.journal.sqlite import MemoryDriver
from xmlpipeline.patterns.schedules import service, ticker
from xmlpipeline.patterns.schedules.config import find_schedule
from xmlpipeline.testing import open_test_organism, run_schedule

HOUR = 3600


class Calendar(VirtualClock):
    """A virtual clock that the date follows, and one journal that outlasts its organisms."""

    def __init__(self):
        super().__init__()
        self.journal = Journal(MemoryDriver())
        self.set("2027-01-01T00:00Z")

    def set(self, moment):
        self.offset = datetime.fromisoformat(moment).timestamp() - self.now


@pytest.fixture
def clock(monkeypatch):
    calendar = Calendar()
    monkeypatch.setattr(time, "time_ns", lambda: round((calendar.offset + calendar.now) * 1e6) * 1000)
    monkeypatch.setattr(ticker, "MAX_SLEEP", HOUR)
    monkeypatch.setattr(wiring, "open_journal", lambda store: nullcontext(calendar.journal))
    yield calendar
    trio.run(calendar.journal._driver.aclose)


def scheduled(handler=echo, **settings):
    schedule = {"name": "job", "to": "work", **settings}
    return running("memory", agent("work", handler, timeout="30d"), schedules=[schedule] if settings else [])


async def run_for(seconds, handler=echo, **settings):
    async with scheduled(handler, **settings):
        await trio.sleep(seconds)


async def due_times(journal, start=11, end=16):
    threads = (await journal.threads(Query(limit=1000))).items[::-1]
    assert {thread.tags["schedule"] for thread in threads} <= {"job"}
    return [thread.tags["due"][start:end] for thread in threads]


@pytest.mark.parametrize("lives", [[96], [35, *[0.5] * 8, 57]], ids=["running", "restarting"])
@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ("2027-03-26T12:10Z", ["03-27T01:30", "03-28T01:00", "03-29T00:30", "03-30T00:30"]),
        ("2027-10-29T12:10Z", ["10-30T00:30", "10-31T00:30", "11-01T01:30", "11-02T01:30"]),
    ],
)
async def test_each_night_has_one_thread_as_the_clocks_change(clock, start, expected, lives):
    clock.set(start)
    for hours in lives:
        await run_for(hours * HOUR, cron="30 2 * * *", timezone="Europe/Berlin")
    assert await due_times(clock.journal, 5) == expected
    for thread in (await clock.journal.threads(Query())).items:
        assert 0 <= thread.created_at / 1e6 - datetime.fromisoformat(thread.tags["due"]).timestamp() < 0.1


@pytest.mark.parametrize("timing", [{"every": "1h"}, {"cron": "@hourly"}])
@pytest.mark.parametrize(("missed", "expected"), [("once", "01:00 04:00 05:00"), ("skip", "01:00 05:00")])
async def test_missed_times_get_one_run_or_none(clock, timing, missed, expected):
    await run_for(1.5 * HOUR, missed=missed, **timing)
    await trio.sleep(3 * HOUR)
    await run_for(HOUR, missed=missed, **timing)
    assert await due_times(clock.journal) == expected.split()


async def test_a_clock_that_is_set_back_repeats_nothing_and_one_set_forward_floods_nothing(clock):
    async with scheduled(cron="@hourly", overlap="allow"):
        await trio.sleep(2.5 * HOUR)
        clock.set("2027-01-01T00:30Z")
        await trio.sleep(3 * HOUR)
        clock.set("2027-01-01T09:50Z")
        await trio.sleep(HOUR)
    assert await due_times(clock.journal) == ["01:00", "02:00", "03:00", "10:00"]


@pytest.mark.parametrize(("overlap", "expected"), [("skip", "01:00 03:00"), ("allow", "01:00 02:00 03:00")])
async def test_a_time_that_finds_the_last_thread_active_is_skipped_unless_allowed(clock, overlap, expected):
    async def slow(payload, ctx):
        await trio.sleep(1.2 * HOUR)

    await run_for(3.5 * HOUR, slow, every="1h", overlap=overlap)
    assert await due_times(clock.journal) == expected.split()


async def test_a_new_timing_and_a_schedule_that_returns_begin_now_but_a_new_payload_goes_on(clock):
    await run_for(0.5 * HOUR, every="1h")
    await run_for(HOUR, every="1h", payload={"text": "new"})
    await trio.sleep(3 * HOUR)
    await run_for(HOUR, every="45m")
    await run_for(3 * HOUR)
    await run_for(HOUR, every="45m")
    assert await due_times(clock.journal) == ["01:00", "05:15", "09:15"]


async def test_a_pause_outlasts_a_restart_and_is_not_made_up_for(clock):
    async with scheduled(every="1h") as organism:
        await service.set_paused(organism.pump, find_schedule(organism.spec, "job"), True)
        await trio.sleep(2 * HOUR)
    async with scheduled(every="1h") as organism:
        await trio.sleep(1.5 * HOUR)
        await service.set_paused(organism.pump, find_schedule(organism.spec, "job"), False)
        await trio.sleep(2.2 * HOUR)
    assert await due_times(clock.journal) == ["04:30", "05:30"]


@pytest.mark.parametrize("written", [False, True])
async def test_a_commit_that_fails_or_only_seems_to_loses_and_repeats_no_time(clock, monkeypatch, written):
    driver, failures = clock.journal._driver, [None] * 3
    write = driver.write

    async def flaky(work):
        if not failures:
            return await write(work)
        failures.pop()
        if written:
            await write(work)
        raise JournalError("the disk failed")

    async with scheduled(every="1s", overlap="allow", missed="skip"):
        await trio.sleep(0.5)
        monkeypatch.setattr(driver, "write", flaky)
        await trio.sleep(6)
    assert (failures, await due_times(clock.journal, 17, 19)) == ([], ["01", "02", "03", "04", "05", "06"])


async def test_nodes_share_each_due_time_out_and_go_on_when_one_leaves(postgres_store):
    schedule = {"name": "job", "to": "work", "every": "100ms", "overlap": "allow"}
    config = {"organism": {"grace": 0}, "agents": [agent("work", echo)], "schedules": [schedule]}
    async with nodes(postgres_store, "abc", lambda name: config) as servers:
        journal = servers[2].organism.journal
        all_up = to_iso(journal.now())

        async def caught_up():  # What was due before the last node began, that node may count as missed.
            return max(await due_times(journal, 0, None), default="") > all_up

        async def at_least(count):
            return (await journal.totals()).threads >= count

        await until(caught_up)
        for leaving in servers[:2]:
            wanted = (await journal.totals()).threads + 4
            await until(lambda: at_least(wanted))  # noqa: B023
            leaving.organism.stop()
        await until(lambda: at_least(wanted + 4))
        times = sorted(map(datetime.fromisoformat, await due_times(journal, 0, None)))
    assert {(later - earlier).total_seconds() for earlier, later in pairwise(times)} == {0.1}


async def test_a_node_that_joins_does_not_take_the_others_backlog_for_missed(postgres_store):
    schedule = {"name": "job", "to": "work", "every": "100ms", "overlap": "allow", "missed": "skip"}
    config = {"organism": {"grace": 0}, "agents": [agent("work", echo)], "schedules": [schedule]}
    spec = config_from_mapping(config, Path.cwd())
    async with wiring.open_organism(spec, store=postgres_store, node="idle", background=False) as idle:
        await service.set_paused(idle.pump, find_schedule(spec, "job"), True)
        cursor = await service.set_paused(idle.pump, find_schedule(spec, "job"), False)
        await until(lambda: idle.journal.now() > cursor.position + 300_000)
        async with node(postgres_store, "new", config):
            times = await until(lambda: due_times(idle.journal, 0, None))
    assert times[0] == to_iso(cursor.position + 100_000)


async def test_the_routes_list_run_pause_and_resume(store):
    nightly = {"name": "nightly", "cron": "0 2 29 2 *", "timezone": "Europe/Berlin", "to": "work/7"}
    async with serving(
        {"store": store, "organism": {"grace": 0}, "agents": [agent("work", hang)], "schedules": [nightly]}
    ) as server:
        [listed] = (await server.get("/schedules"))["schedules"]
        assert listed["next_at"].endswith("-02-29T01:00:00.000000Z")
        assert (listed["paused"], listed["last_thread_id"], listed["every"]) == (False, None, None)

        paused = await server.post("/schedules/nightly/pause")
        assert (paused["paused"], paused["next_at"]) == (True, None)
        started = await server.post("/schedules/nightly/run")
        again = await server.http.post("/api/v1/schedules/nightly/run")
        assert (again.status_code, again.json()["error"]) == (409, "CONFLICT")
        resumed = await server.post("/schedules/nightly/resume")
        assert (resumed["last_thread_id"], resumed["last_status"]) == (started["thread_id"], "active")
        assert resumed["next_at"] == listed["next_at"]
        assert (await server.get("/messages"))["messages"][0]["by"] == "/schedules/nightly"

        unknown = await server.http.post("/api/v1/schedules/nigthly/run")
        assert unknown.status_code == 404
        assert unknown.json()["message"].endswith("did you mean 'nightly'?")


async def test_a_reload_takes_up_a_new_schedule(tmp_path):
    work = {"name": "work", "handler": "tests.support.kernel.echo", "payload": {"text": "str?"}}
    file, config = tmp_path / "organism.yaml", {"store": "memory", "agents": [work]}
    file.write_text(yaml.safe_dump(config))
    async with serving(file) as server:
        file.write_text(
            yaml.safe_dump({**config, "schedules": [{"name": "job", "to": "work", "every": 0.1}]})
        )
        await server.post("/organism/reload")
        assert await eventually(lambda: due_times(server.organism.journal))


async def test_in_a_test_organism_a_schedule_runs_only_when_told_to(clock):
    schedule = {"name": "job", "to": "work", "every": "1s", "payload": {"text": "tick"}}
    async with open_test_organism({"agents": [agent("work", echo)], "schedules": [schedule]}) as organism:
        await trio.sleep(5)
        assert (await run_schedule(organism, "job")).replies == [{"text": "tick"}]
        assert (await organism.journal.totals()).threads == 1
