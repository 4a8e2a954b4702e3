"""Two nodes on one PostgreSQL journal."""

from contextlib import asynccontextmanager

import trio

from tests.patterns.orchestrations.support import HERE, Client, config, of
from tests.support.server import serving
from xmlpipeline.config import config_from_mapping
from xmlpipeline.organism import open_organism


@asynccontextmanager
async def node(name, llm, store):
    spec = config_from_mapping(config(llm, store=store, organism={"grace": 0}), HERE)
    async with open_organism(spec, node=name) as organism, serving(organism) as server:
        yield Client(server)


async def test_nodes_share_definitions_and_sessions_and_take_over_a_run(llm, postgres_store):
    llm.reply("Hello, Ann").call_tool("delegate_to_gate", {"task": "wait"}).reply("You are Ann")
    async with node("stays", llm, postgres_store) as stays:
        async with node("leaves", llm, postgres_store) as leaves:
            chain = await leaves.team("sequential", "shout")
            async with trio.open_nursery() as nursery:
                for client in [stays, leaves] * 3:
                    nursery.start_soon(lambda client=client: client.run(chain, session_id="busy"))
            assert [each["run_count"] for each in (await stays.get(f"{chain}/sessions"))["sessions"]] == [6]

            team = await leaves.team("supervisor", "gate")
            first = await stays.run(team, "I am Ann", session_id="ann")
            assert "".join(of(first, "content_delta", "delta")) == "Hello, Ann"
            async with leaves.stream(team, "Who am I?", session_id="ann") as reader:
                await reader.until(event="delegation_started")
        await stays.steer(reader.seen, "signals/go")
        run = await stays.ended(reader.seen)
    assert (run["content"], len(llm.bodies), len(run["child_runs"])) == ("You are Ann", 3, 1)
    assert "I am Ann\nHello, Ann\nWho am I?" in llm.heard()
