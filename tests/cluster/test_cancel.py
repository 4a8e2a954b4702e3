"""Cancels and `if_busy` from a node that does not hold the thread."""

import trio

from tests.cluster.rig import nodes, said, start_on
from tests.support.kernel import Note
from tests.support.server import eventually
from xmlpipeline.errors import Conflict
from xmlpipeline.pump import Injection


async def test_any_node_cancels_and_any_node_that_waits_is_told(store, world):
    async def wait(receipt):
        outcomes.append(await c.organism.pump.outcome(receipt, 60, "reply"))

    outcomes = []
    async with nodes(store, "abc", world.config) as (a, b, c), trio.open_nursery() as tasks:
        first = await b.organism.pump.inject(Injection("gate", Note("1"), node="a"))
        await eventually(lambda: world.starts)
        tasks.start_soon(wait, first)
        second = await b.organism.pump.inject(Injection("gate", Note("2"), first.thread_id, if_busy="cancel"))
        await eventually(lambda: outcomes and len(world.starts) == 2)
        assert await b.organism.pump.cancel(first.thread_id) == [second.message_id]
        assert [outcome.error for outcome in outcomes] == ["cancelled"]
        assert await said(a, first.thread_id) == []
        outcome = await c.organism.inject("where", Note("on"), thread_id=first.thread_id, if_busy="refuse")
        assert outcome.replies == [{"text": "on 1 on a"}]


async def test_of_many_that_refuse_a_busy_thread_one_gets_in(store, world):
    async def attempt(server):
        try:
            accepted.append(await server.organism.pump.inject(refusing))
        except Conflict:
            return

    async with nodes(store, "abc", world.config) as servers:
        thread_id = await start_on(servers[0], "a", "where")
        await servers[0].organism.pump.inject(Injection("where", Note(), thread_id, after="1d"))
        await eventually(lambda: servers[0].organism.journal.replies(thread_id, 0, "console"))
        refusing = Injection("gate", Note(), thread_id, if_busy="refuse")
        for _ in range(3):
            accepted = []
            async with trio.open_nursery() as callers:
                for server in servers[::-1] * 3:
                    callers.start_soon(attempt, server)
            assert await servers[1].organism.pump.cancel(thread_id) == [each.message_id for each in accepted]
            assert len(accepted) == 1
