import gc
import sqlite3
import subprocess
import threading
import time
import uuid
from contextlib import closing
from pathlib import Path

import httpx
import pytest
import trio
import yaml

from tests.cluster.rig import nodes
from tests.server.seeds import ENTITY, ORCHESTRATIONS, TEAM, TEAMS, everything, vote
from tests.support.kernel import Note, agent, echo, hang, running, start
from tests.support.server import eventually, serving
from xmlpipeline import Refusal
from xmlpipeline.journal import Query, sqlite
from xmlpipeline.journal.removal import THREAD_TABLES
from xmlpipeline.pump import Filter, Injection, events, health
from xmlpipeline.server.serving import APIS
from xmlpipeline.web.routing import PATH_PARAMETER
from xmlpipeline.web.sse import EventStream

OTHER_TABLES = {
    *("journal_format", "head", "tallies", "nodes", "locks"),
    "audit",  # It has a thread's id, and none of its text.
    "user_spending",  # Sums by the day, which an erasure must not give back.
    # A thread is not removed while it is at a node or on its way to one.
    *("leases", "arrivals", "requests"),
}


def marker():
    """Bytes, so that any text that has it belongs to the organism."""
    return b"mark" + uuid.uuid4().hex.encode()


def in_files(store, mark):
    path = Path(store)
    # Another process reads, since closing a file here would drop SQLite's locks on it.
    command = ["grep", "-l", "-a", mark, *path.parent.glob(f"{path.name}*")]
    return subprocess.run(command, capture_output=True).stdout.split()


def in_memory(mark):
    gc.collect()
    seen, found, holders = set(), [], gc.get_objects()
    for holder in holders:
        for each in gc.get_referents(holder):
            if type(each) is str and mark in each.encode(errors="replace"):
                found.append(type(holder))
            elif type(each) in (dict, tuple) and not gc.is_tracked(each) and id(each) not in seen:
                seen.add(id(each))
                holders.append(each)
    return found


async def keeper(payload, ctx):
    """Leaves its text in state, a memo, a signal, an event and a dead letter."""
    ctx.state["last"] = payload.text
    if ctx.sender == "console":
        ctx.send("keeper/2", payload)
        await ctx.wait_for("go")
        return
    await ctx.once("copy", lambda: payload.text)
    raise ValueError(payload.text)


async def marked_thread(pump, mark):
    text = mark.decode()
    injection = Injection("keeper", Note(text * 300), thread_key=text, tags={text: text})
    thread_id = (await pump.inject(injection, key=text)).thread_id
    await pump.signal(thread_id, "unread", text)
    await pump.signal(thread_id, "go", text)
    await pump.finished(thread_id)
    return thread_id


KEEPER = agent("keeper", keeper, "keeper")


def test_every_table_is_known_to_hold_a_thread_s_rows_or_not():
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        sqlite._prepare(db)
        tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
    assert tables - OTHER_TABLES == THREAD_TABLES.keys(), "add it to THREAD_TABLES, for retention and erasure"


async def test_no_byte_of_it_is_left_in_sqlite_s_files_and_the_others_are_whole(sqlite_store):
    async with running(sqlite_store, KEEPER, agent("echo", echo)) as organism:
        marks, pump = [marker() for _ in range(6)], organism.pump
        ids = []
        for mark in marks:  # Among other keys and tags, so that the pages of their indexes are split.
            ids.append(await marked_thread(pump, mark))
            names = [marker().decode() for _ in range(50)]
            await pump.inject_all([Injection("echo", Note(n), thread_key=n, tags={n: n}) for n in names])
        assert all(in_files(sqlite_store, mark) for mark in marks)
        async with trio.open_nursery() as tasks:
            for thread_id in ids[1:]:
                tasks.start_soon(organism.erase, thread_id)
        assert [bool(in_files(sqlite_store, mark)) for mark in marks] == [True, *[False] * 5]
        assert (await organism.inject("echo", Note("still"))).replies == [{"text": "still"}]
        page = await organism.journal.threads(Query(agent="keeper"))
        assert ([thread.id for thread in page.items], page.total, pump.trouble) == (ids[:1], 1, None)


async def test_erasures_that_come_one_soon_after_another_share_a_rewrite(autojump_clock, monkeypatch):
    async def scrub():
        rewrites.append(trio.current_time())

    rewrites = []
    async with running("memory", agent("echo", echo)) as organism:
        ids = [(await organism.inject("echo", Note("x"))).thread_id for _ in range(20)]
        monkeypatch.setattr(organism.journal, "scrub", scrub)
        async with trio.open_nursery() as tasks:
            for thread_id in ids:
                tasks.start_soon(organism.erase, thread_id)
                await trio.sleep(0.03)
        assert (len(rewrites), (await organism.journal.threads(Query())).total) == (1, 0)


async def test_health_tells_of_a_rewrite_that_lasts(sqlite_store, frequent_checks, monkeypatch):
    monkeypatch.setattr(health, "STALL_TIMEOUT", 0.3)
    disk, scrub = threading.Event(), sqlite.FileDriver._scrub
    monkeypatch.setattr(sqlite.FileDriver, "_scrub", lambda driver: disk.wait(60) and scrub(driver))
    async with running(sqlite_store, agent("echo", echo)) as organism, serving(organism) as server:
        async with trio.open_nursery() as tasks:
            tasks.start_soon(organism.erase, (await organism.inject("echo", Note("x"))).thread_id)
            try:
                assert "an erasure has been rewriting the file" in await server.health_is(503)
            finally:
                disk.set()
        assert (await organism.inject("echo", Note("y"))).replies == [{"text": "y"}]


@pytest.mark.parametrize("by", ["repeating", "restarting"])
async def test_one_that_a_reader_held_up_says_so_and_is_finished_later(sqlite_store, by):
    mark = marker()
    async with running(sqlite_store, KEEPER) as organism:
        thread_id = await marked_thread(organism.pump, mark)
        organism.journal._driver._writer.execute("PRAGMA busy_timeout = 10")
        with closing(sqlite3.connect(sqlite_store, isolation_level=None)) as backup:
            backup.execute("BEGIN")
            backup.execute("SELECT * FROM threads").fetchall()
            with pytest.raises(Refusal, match=r"bytes are still in the journal's files: .* a backup"):
                await organism.erase(thread_id)
        assert in_files(sqlite_store, mark)
        if by == "repeating":
            await organism.erase(thread_id)
            assert not in_files(sqlite_store, mark)
    async with running(sqlite_store, KEEPER) as organism:
        await eventually(lambda: organism.journal.thread_events(thread_id, "thread_erased"))
        assert not in_files(sqlite_store, mark)


async def test_an_active_thread_is_refused_and_an_erased_one_is_unknown(store):
    async with running(store, agent("hang", hang)) as organism, serving(organism) as server:
        thread_id = await start(organism, "hang")
        path = f"/api/v1/threads/{thread_id}"
        assert (await server.http.delete(path)).status_code == 409
        await organism.pump.kill(thread_id)
        assert (await server.http.delete(path)).json() == {"thread_id": thread_id, "status": "erased"}
        assert [(await server.http.request(m, path)).status_code for m in ("GET", "DELETE")] == [404, 404]
        [entry] = (await server.get("/audit"))["entries"]
        assert (entry["action"], entry["target"]) == ("thread.erase", thread_id)


async def test_a_watcher_from_before_gets_all_other_events_and_no_gap(store, monkeypatch):
    monkeypatch.setattr(events, "CATCH_UP_PAGE", 2)  # So that whole pages are empty.
    async with running(store, agent("echo", echo)) as organism:
        ids = [(await organism.inject("echo", Note())).thread_id for _ in range(3)]
        before = await organism.journal.events_after(0, 100)
        await organism.erase(ids[1])
        await organism.erase(ids[2])
        seen = []
        with (
            organism.pump.watch(0, Filter(events=frozenset({"*", "(erased)"}))) as watcher,
            trio.fail_after(30),
        ):
            while watcher.seq < organism.pump.seq:
                seen += [(event.kind, event.thread_id) for event in await watcher.receive()]
    kept = [(event.kind, event.thread_id) for event in before if event.thread_id == ids[0]]
    assert seen == [*kept, ("thread_erased", ids[1]), ("thread_erased", ids[2])]


async def test_no_node_keeps_it_in_memory_even_for_a_watcher_that_is_not_reading(postgres_store, caplog):
    caplog.set_level("CRITICAL", "xmlpipeline")  # pytest would keep the failure's log record.
    mark = marker()
    async with nodes(postgres_store, "ab", lambda name: {"agents": [KEEPER]}) as (a, b):
        with a.organism.pump.watch(), b.organism.pump.watch():
            thread_id = await marked_thread(a.organism.pump, mark)
            await eventually(lambda: b.organism.pump.seq == a.organism.pump.seq)
            assert in_memory(mark)
            await b.organism.erase(thread_id)
            await eventually(lambda: b.organism.pump.seq == a.organism.pump.seq)
            assert in_memory(mark) == []


def start_in_every_api(http, text):
    """Returns the ids that the routes under each path take, and a session of three runs."""

    def post(path, body):
        return http.post(path, json=body).raise_for_status()

    post(
        "/api/v1/inject", {"to": "flaky", "payload": {"text": text}, "thread_key": text, "tags": {"t": text}}
    )
    run = post("/api/runs", {"tasks": [{"name": "draft", "description": text}], "tags": {"t": text}}).json()
    spec = {**vote(), "kickoff": True, "task_type": "kind", "shared_inputs": {"question": text}}
    spec["agents"][0]["prompt"] = text
    post("/api/run/submit", spec)
    team = post(TEAMS, {**TEAM, "description": text}).json()["team"]["id"]
    post(f"{TEAMS}/{team}", {"content": text})
    post(f"{TEAMS}/{team}/disband", None)
    desk = post(ORCHESTRATIONS, {"name": "desk", "strategy": "sequential"}).json()["id"]
    post(f"{ORCHESTRATIONS}/{desk}/entities", ENTITY)
    session = str(uuid.uuid4())
    for message in (text, "kept", text):
        post(f"{ORCHESTRATIONS}/{desk}/run/stream", {"message": message, "session_id": session})
    while http.get("/api/v1/threads?status=active").json()["total"]:
        time.sleep(0.01)
    return (
        {"/api/runs": [run["runId"]], "/api/run/": [spec["run_id"]], TEAMS: [team], ORCHESTRATIONS: [desk]},
        f"{ORCHESTRATIONS}/{desk}/sessions",
        session,
    )


def routes_that_show(http, text, ids, session):
    routes = [r for api in APIS for r in api.routes if r.method == "GET" and EventStream not in r.replies]
    paths = {
        PATH_PARAMETER.sub(id_, route.path.replace("{session_id}", session))
        for route in routes
        if route.path.startswith("/api") and "openapi" not in route.path
        for id_ in next((of for start, of in reversed(ids.items()) if route.path.startswith(start)), ["echo"])
    }
    replies = [http.get(path) for path in paths]
    replies.append(http.post("/api/knowledge/export", json={"task_type": "kind"}))
    assert max(reply.status_code for reply in replies) < 500
    return {reply.url.path for reply in replies if text in reply.text}


async def test_no_route_of_any_api_shows_it(store, llm, tmp_path):
    file, text = tmp_path / "organism.yaml", marker().decode()
    file.write_text(yaml.safe_dump({**everything(llm), "store": store}))
    async with serving(file) as server:
        with httpx.Client(base_url=server.url, timeout=30, trust_env=False, verify=False) as http:
            ids, sessions, session = await trio.to_thread.run_sync(start_in_every_api, http, text)
            threads = (await server.get("/threads"))["threads"]
            ids["/api/v1/threads"] = [thread["id"] for thread in threads]
            ids[f"{ORCHESTRATIONS}/runs"] = [thread["id"] for thread in threads[:3]]
            shown = await trio.to_thread.run_sync(routes_that_show, http, text, ids, session)
            for api in ("/api/v1/", "/api/runs", "/api/run/", "/api/knowledge", sessions, TEAMS):
                assert any(path.startswith(api) for path in shown), api

            # The two newest threads are the session's last run and its second.
            for thread in [threads[0], *threads[2:]]:
                await server.organism.erase(thread["id"])
            assert await trio.to_thread.run_sync(routes_that_show, http, text, ids, session) == set()
        [left] = (await server.http.get(sessions)).json()["sessions"]
        assert (left["session_id"], left["first_message"], left["run_count"]) == (session, "kept", 1)
        assert text not in repr(await server.organism.journal.events_after(0, 10_000))
        assert store.startswith("postgresql") or not in_files(store, text)
