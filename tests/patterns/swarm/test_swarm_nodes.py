"""Two nodes of one PostgreSQL journal, either of which may be asked about any run."""

import trio

from tests.patterns.swarm.support import serving_swarm, spec, steps


async def test_a_vote_is_submitted_once_and_steered_through_both_nodes(postgres_store):
    async with serving_swarm(postgres_store) as one, serving_swarm(postgres_store) as other:
        other.heard, other.gates = one.heard, one.gates
        async with trio.open_nursery() as nursery:
            for swarm in (one, other) * 2:
                nursery.start_soon(swarm.post, "run/submit", spec("Paris", "fail,fail,fail,fail,wait x"))
        await other.post("run/kickoff/r")
        for swarm in (one, other):
            assert steps(await swarm.result(), "status") == [("SUCCEEDED",), ("FAILED",)]
            await swarm.post("run/retry/r")
        await one.until_counts(succeeded=1, leased=1)
        await one.post("run/cancel/r")
        await other.post("run/cancel/r", status=409)
        one.gates["x"].set()
        assert steps(await other.result(), "status") == [("SUCCEEDED",), ("CANCELLED",)]
        assert (one.calls, (await one.server.get("/threads"))["total"]) == ({"a": 1, "b": 5}, 1)


async def test_a_node_that_stops_leaves_its_vote_to_another(postgres_store):
    async with serving_swarm(postgres_store) as other:
        async with serving_swarm(postgres_store) as one:
            one.heard = other.heard
            await one.start(spec("Paris", "wait paris"))
            await other.until_counts(succeeded=1, leased=1)
        other.gates["paris"].set()
        assert steps(await other.result(), "conclusion", "attempt") == [("Paris", 1), ("paris", 1)]
    assert other.calls["a"] == 1
