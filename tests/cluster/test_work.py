"""Where threads run, and how they get from one node to another."""

import socket
from collections import Counter
from contextlib import suppress

import pytest
import trio

from tests.cluster.rig import acquainted, node, nodes, said, shows, start, start_on
from tests.support.postgres import run_sql
from tests.support.server import eventually
from xmlpipeline.errors import Invalid, NotFound, Unavailable


class Death(Exception):
    """Leaving an organism's block with an exception ends it with no hand-over."""


def batch(to, texts):
    return {"messages": [{"to": to, "payload": {"text": text}} for text in texts]}


async def leftovers(store):
    sql = " UNION ALL ".join(f"SELECT '{t}' FROM {t}" for t in ("leases", "arrivals", "requests", "locks"))
    return await trio.to_thread.run_sync(run_sql, store, sql)


@pytest.mark.parametrize("to", ["gate", "front"])
async def test_what_is_injected_at_one_node_fills_the_slots_of_all(store, world, to):
    async with nodes(store, "abc", world.config) as (a, b, _):
        await a.post("/inject/batch", batch(to, ["x"] * 12))
        await eventually(lambda: Counter(name for name, *_ in world.starts) == {"a": 2, "b": 2, "c": 2})
        await shows(b, "gate", state="processing", queue_depth=6)
        world.gates["x"].set()
        await shows(b, "gate", state="idle", queue_depth=0)

        async def tidy():
            return not await leftovers(store)

        await eventually(tidy)
        assert (await b.get("/threads", status="completed"))["total"] == 12
    assert [attempt for *_, attempt in world.starts] == [1] * 12


async def test_a_node_that_joins_takes_some_of_a_backlog_unless_its_config_differs(store, world):
    async with node(store, "a", world.config("a")) as a:
        await a.post("/inject/batch", batch("gate", ["x"] * 10))
        async with node(store, "odd", world.config("odd", limits={"mailbox": 99})) as odd:
            await acquainted(a, odd)
            async with node(store, "b", world.config("b")):
                await eventually(lambda: Counter(name for name, *_ in world.starts) == {"a": 2, "b": 2})
                listed = (await odd.get("/nodes"))["nodes"]
    assert [(n["name"], n["here"], n["config_differs"]) for n in listed] == [
        ("a", False, False), ("b", False, False), ("odd", True, True),
    ]  # fmt: skip
    assert listed[2]["active_threads"] == 0 < listed[1]["active_threads"]


async def test_threads_that_only_wait_are_spread_too(store, world):
    async with nodes(store, "ab", world.config) as (a, _):
        await a.post("/inject/batch", batch("waiter", [""] * 40))
        counts = [each["active_threads"] for each in (await a.get("/nodes"))["nodes"]]
    assert sum(counts) == 40
    assert min(counts) >= 15


async def test_a_node_that_stops_hands_over_its_mail_during_its_grace_and_the_rest_after(store, world):
    def config(name):
        return world.config(name, cluster={"lease": "1h"})

    async with node(store, "a", config("a")) as a:
        await a.post("/agents/gate/pause")
        waiting, *gated = [await start(a, "waiter"), *[await start(a, "gate", text) for text in "xyz"]]
        await a.post("/agents/gate/resume")
        await eventually(lambda: len(world.starts) == 2)
        # Its config differs, so that it is given nothing while the other goes on.
        async with node(store, "b", config("b") | {"limits": {"mailbox": 99}}) as b:
            await acquainted(a, b)
            a.organism.stop(grace=60)
            await eventually(lambda: ("b", "z", 1) in world.starts)
            for text in "xyz":
                world.gates[text].set()
            await a.organism.stopped.wait()
            await b.post(f"/threads/{waiting}/signals/go", {"value": "went"})
            assert [await said(b, id_) for id_ in (waiting, *gated)] == [
                ["went on b"], ["x on a"], ["y on a"], ["z on b"],
            ]  # fmt: skip
            assert [each["name"] for each in (await b.get("/nodes"))["nodes"]] == ["b"]


async def test_a_dead_node_s_steps_timers_and_waits_go_on_elsewhere_with_what_was_sent_meanwhile(
    store, world
):
    def config(name):
        return world.config(name, cluster={"lease": "2s" if name == "a" else "10s"})

    async with node(store, "b", config("b")) as b:
        with suppress(Death):
            async with node(store, "a", config("a")) as a:
                running, waiting = await start(a, "gate", "x"), await start(a, "waiter")
                await shows(b, "waiter", state="waiting")
                await eventually(lambda: world.starts)
                napping = await start(a, "napper", "1.5")
                raise Death
        async with trio.open_nursery() as nursery:
            nursery.start_soon(b.post, f"/threads/{waiting}/signals/go", {"value": "went"})
            await start(b, "where", "later", thread_id=running)
        world.gates["x"].set()
        assert await said(b, waiting) == ["went on b"]
        assert await said(b, napping) == ["woke on b"]
        assert sorted(await said(b, running)) == ["later 1 on b", "x on b"]
        await shows(b, "gate", state="idle")
    assert world.starts == [("a", "x", 1), ("b", "x", 2)]


async def test_threads_given_to_a_node_that_has_gone_silent_do_not_wait_for_its_lease(store, world):
    async with node(store, "a", world.config("a", cluster={"lease": "5s"})) as a:
        with suppress(Death):
            async with node(store, "b", world.config("b", cluster={"lease": "5s"})) as b:
                await acquainted(a, b)
                raise Death
        longer = "UPDATE nodes SET expires_at = micros() + 3600e6 WHERE name = 'b'"
        await trio.to_thread.run_sync(run_sql, store, longer)
        await a.post("/inject/batch", batch("gate", ["x"] * 6))
        assert (await a.get("/nodes"))["nodes"][1]["active_threads"] == 3
        world.gates["x"].set()
        await trio.to_thread.run_sync(run_sql, store, "UPDATE nodes SET seen_at = 0 WHERE name = 'b'")
        await eventually(lambda: len(world.starts) == 6)
        assert len((await a.get("/nodes"))["nodes"]) == 2


async def test_a_node_that_has_lost_its_lease_commits_nothing_and_joins_again(store, world):
    # With so long a lease it will not renew it during the test, and only the fence can stop it.
    async with node(store, "a", world.config("a", cluster={"lease": "1h"})) as a:
        thread_id = await start(a, "gate", "x")
        await eventually(lambda: world.starts)
        await a.inject("where", {}, wait=True)
        put_out = "DELETE FROM nodes; UPDATE leases SET owner = NULL, state = 'died'"
        await trio.to_thread.run_sync(run_sql, store, put_out)
        world.gates["x"].set()
        with pytest.raises(Unavailable, match="lost its lease"):
            await a.organism.inject("where", {"text": "fenced"})
        assert await said(a, thread_id) == ["x on a"]
        assert (await a.get("/threads"))["total"] == 2
    assert world.starts == [("a", "x", 1), ("a", "x", 2)]


async def test_a_pinned_thread_waits_for_its_node_and_can_be_steered_meanwhile(store, world):
    async with node(store, "a", world.config("a")) as a:
        async with node(store, "b", world.config("b")):
            kept, doomed = [await start_on(a, "b", "waiter") for _ in range(2)]
            ended = await start_on(a, "b", "where", "first")
            await said(a, ended)
            assert (await a.inject("where", {"text": "again"}, thread_id=ended, wait=True))["replies"]
        with pytest.raises(NotFound, match="no node named 'b'"):
            await start_on(a, "b", "where")
        await a.post(f"/threads/{doomed}/kill")
        await a.post(f"/threads/{kept}/signals/go", {"value": "went"})
        await start(a, "where", "last", thread_id=ended)
        await a.inject("where", {}, wait=True)
        assert (await a.get("/threads", status="active"))["total"] == 2
        async with node(store, "b", world.config("b")):
            assert await said(a, kept) == ["went on b"]
            assert await said(a, ended) == ["first 1 on b", "again 2 on b", "last 3 on b"]


async def test_names_are_found_or_refused_and_a_dead_node_s_is_free_at_once(store, world):
    config = world.config("", cluster={"lease": "3s"})
    host = socket.gethostname()[:56]
    async with node(store, None, config) as first, node(store, None, config) as second:
        assert (first.organism.pump.node, second.organism.pump.node) == (host, f"{host}-2")
        for name, settings, error in [
            (host, config, "is running; give this one another name"),
            ("other", config | {"organism": {"name": "shop"}}, "runs the organism 'test'"),
            ("a b", config, "a node's name is"),
        ]:
            with pytest.raises((Unavailable, Invalid), match=error):
                async with node(store, name, settings):
                    pass
    config = world.config("a", cluster={"lease": "1h"})
    with suppress(Death):
        async with node(store, "a", config) as a:
            thread_id = await start(a, "gate", "x")
            raise Death
    world.gates["x"].set()
    async with node(store, "a", config) as a:
        assert await said(a, thread_id) == ["x on a"]


async def test_nodes_that_start_at_once_on_an_empty_database_all_join(store, world):
    joined, done = [], trio.Event()

    async def run(name):
        async with node(store, name, world.config(name)) as server:
            joined.append(server)
            await done.wait()

    async with trio.open_nursery() as nursery:
        for name in "abc":
            nursery.start_soon(run, name)
        await eventually(lambda: len(joined) == 3)
        assert [each["name"] for each in (await joined[0].get("/nodes"))["nodes"]] == ["a", "b", "c"]
        done.set()
