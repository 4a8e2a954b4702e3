"""Processes and PostgreSQL go down."""

import pytest
import trio

from benchmarks.crash import faults, harness
from tests.cluster.rig import nodes, refusal, said, shows, start, start_on
from tests.support.postgres import run_sql
from tests.support.server import eventually


@pytest.mark.timeout(300)  # The harness has deadlines of its own, which say more.
async def test_nothing_is_lost_doubled_or_stuck_after_a_kill_a_freeze_and_a_restart_of_postgres(postgres):
    plan = harness.Plan([faults.kill, faults.freeze, faults.restart_postgres], 3, injects=0, seed=3)
    report = await harness.on_postgres(postgres, 2, plan)
    assert report.faults == []
    assert report.messages > report.acknowledged > 0


async def test_while_postgres_is_down_nodes_say_why_and_afterwards_they_go_on(postgres, store, world):
    async with nodes(store, "ab", world.config) as (a, b):
        thread_id = await start(a, "waiter")
        await shows(b, "waiter", state="waiting")

        async def health(status):
            replies = [await server.http.get("/health") for server in (a, b)]
            return all(reply.status_code == status for reply in replies) and replies

        await trio.to_thread.run_sync(postgres.stop)
        try:
            for reply in await eventually(lambda: health(503)):
                assert "PostgreSQL: " in reply.json()["message"]
                assert ".s.PGSQL" not in reply.text
            assert (await refusal(b, "/inject", {"to": "where", "payload": {}}))[0] == 503
        finally:
            await trio.to_thread.run_sync(postgres.start)
        await eventually(lambda: health(200))
        await b.post(f"/threads/{thread_id}/signals/go", {"value": "went"})
        assert await said(b, thread_id) in (["went on a"], ["went on b"])


async def test_a_stray_notification_harms_nobody_and_a_newer_format_stops_the_old_nodes(store, world):
    async with nodes(store, "ab", world.config) as (a, b):
        channel = a.organism.journal.shared.channel
        stray = f"NOTIFY {channel}; NOTIFY {channel}, '0 []'; NOTIFY {channel}, '0 {{'"
        await trio.to_thread.run_sync(run_sql, store, stray)
        assert await said(a, await start_on(a, "b", "where")) == [" 1 on b"]
        await trio.to_thread.run_sync(run_sql, store, "UPDATE journal_format SET version = version + 1")
        status, message = await refusal(b, "/inject", {"to": "where", "payload": {}})
        assert (status, "upgrade this node" in message) == (503, True)
