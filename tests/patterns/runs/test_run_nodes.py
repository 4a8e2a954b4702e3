"""Two nodes of one PostgreSQL journal, either of which may be asked about any run."""

import trio

from tests.patterns.runs.support import hold_at, outputs, running, task


async def test_a_run_is_steered_reviewed_and_followed_through_both_nodes(llm, postgres_store):
    hold_at(llm, "go")
    llm.reply("One").reply("Two")
    async with running(llm, store=postgres_store) as one, running(llm, store=postgres_store) as other:
        run = await one.submit(tasks=[task("a", tools=["gate"], review={}), task("b", review={}), task("c")])
        await other.held(run, "go")
        async with other.server.events(f"/api/runs/{run['runId']}/events") as reader:
            await other.steer(run, "model", {"model": "haiku"})
            await one.steer(run, "inject", {"content": "Be brief"})
            await other.open(run, "go")
            review = await reader.until(type="review_requested")
            await other.decide(review, "EDIT", revisedOutput="Better")
            await one.decide(review, "CONTINUE", 404)
            await reader.until(type="review_requested")
            await other.steer(run, "cancel")
            frames = await reader.rest()
        assert await one.ended(run) == await other.ended(run)
    assert (frames[-1]["status"], outputs(frames[-1])) == ("CANCELLED", ["Better", "Two"])
    assert "".join(frame.get("token", "") for frame in frames) == "OneTwo"
    assert [body["model"] for body in llm.bodies] == ["sonnet", "haiku", "haiku"]
    assert "Be brief" in llm.heard(1)


async def test_the_concurrency_limit_is_one_for_all_nodes(llm, postgres_store):
    statuses, settings = [], {"max_concurrent": 2, "tasks": [task("a", review={})]}

    async def submit(api):
        statuses.append((await api.server.http.post("/api/runs")).status_code)

    async with (
        running(llm, settings, store=postgres_store) as one,
        running(llm, settings, store=postgres_store) as other,
    ):
        async with trio.open_nursery() as nursery:
            for api in (one, other) * 3:
                nursery.start_soon(submit, api)
        for run in (await other.get("/runs"))["runs"]:
            await one.review(run)
    assert sorted(statuses) == [202, 202, 429, 429, 429, 429]
