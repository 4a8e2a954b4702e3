"""Each pattern's pages end early once they are large, and the rest can still be read."""

from importlib import import_module

from tests.patterns.orchestrations.support import running
from tests.patterns.swarm.support import serving_swarm, spec
from tests.patterns.teams.support import AGREE, serving_teams


async def test_a_session_s_page_keeps_the_latest_runs(monkeypatch):
    monkeypatch.setattr(import_module("xmlpipeline.patterns.orchestrations.api.history"), "PAGE_BYTES", 1)
    async with running() as client:
        team = await client.team("sequential", "shout")
        for message in ("one", "two"):
            await client.run(team, message, session_id="s")
        pages = [await client.get(f"{team}/sessions/s/messages?offset={offset}") for offset in (0, 1)]
    assert [[turn["content"] for turn in page["messages"][::2]] for page in pages] == [["two"], ["one"]]


async def test_a_page_of_knowledge_says_where_the_next_begins(monkeypatch):
    monkeypatch.setattr("xmlpipeline.patterns.swarm.knowledge.PAGE_BYTES", 1)
    async with serving_swarm() as swarm:
        for run_id in ("r1", "r2"):
            await swarm.run(spec("yes", run_id=run_id))
        queries = [{"task_type": "generic.v1", "offset": offset} for offset in (0, 1)]
        pages = [(await swarm.post("knowledge/export", query))["knowledge"] for query in queries]
    assert ["r1" in str(page) for page in pages] == [True, False]
    assert [page.get("next_offset") for page in pages] == [1, None]


async def test_a_feed_is_read_whole_in_pages(tmp_path, monkeypatch):
    async with serving_teams(tmp_path, {"a": AGREE}) as client:
        await client.create("a")
        await client.until("completed")
        await client.disband()
        whole = (await client.call("GET", "/feed"))["messages"]
        monkeypatch.setattr("xmlpipeline.patterns.teams.feed.PAGE_BYTES", 1)
        pages, query = [], {}
        while page := (await client.call("GET", "/feed", params=query))["messages"]:
            pages.append(page)
            query = {"since": page[-1]["timestamp"]}
    assert len(pages) > 1 and [message for page in pages for message in page] == whole
