"""Streams that are taken up again, and requests that must not be passed over."""

from tests.patterns.orchestrations.support import ROOT, of, running
from tests.patterns.orchestrations.test_strategies import streamed_answer
from xmlpipeline.patterns import checks
from xmlpipeline.patterns.orchestrations.api.position import Position
from xmlpipeline.patterns.orchestrations.definitions import CoordinatorConfig


async def resumed(client, run_id, last):
    async with client.server.events(f"{ROOT}/runs/{run_id}/stream", headers={"Last-Event-ID": last}) as again:
        return await again.rest()


def without_deltas(frames):
    return [frame for frame in frames if frame["event"] not in ("content_delta", "content_reset")]


async def test_a_stream_resumes_after_any_frame_with_nothing_lost_or_repeated(llm, store):
    llm.call_tool("delegate_to_shout", {"task": "hey"}).reply("It was shouted, and that is all.")
    async with running(llm, store=store) as client:
        config = {"additional_instructions": "Be terse."}
        async with client.stream(
            await client.team("supervisor", "shout", orchestrator_config=config)
        ) as first:
            frames = await first.rest()
        ids, run_id = [head["id"] for head in first.heads], frames[0]["run_id"]
        for seen, last in enumerate(ids[:-1], 1):
            whole = frames[:seen] + await resumed(client, run_id, last)
            assert without_deltas(whole) == without_deltas(frames)
            assert streamed_answer(whole) == "It was shouted, and that is all."
        after = await client.http.get(f"{ROOT}/runs/{run_id}/stream", headers={"Last-Event-ID": ids[-1]})

        void = Position.parse(ids[-4])
        void.add_text("of an attempt that broke off")
        rest = await resumed(client, run_id, str(void))
    assert [frame["event"] for frame in rest[:2]] == ["content_reset", "content_delta"]
    assert (after.status_code, of(frames, "complete", "steps")) == (204, [1])
    assert of(frames, "chunk", "content") == of(frames, "complete", "content")
    assert "Be terse." in llm.heard(0)


async def test_the_same_post_with_the_last_id_follows_the_run_and_starts_no_other():
    async with running() as client:
        team, other = [await client.team("sequential", "gate") for _ in range(2)]
        async with client.stream(team) as first:
            await first.until(event="delegation_started")
        request = {"json": {"message": "Hello"}, "headers": {"Last-Event-ID": first.heads[-1]["id"]}}
        async with client.server.events(f"{ROOT}{team}/run/stream", "POST", **request) as again:
            await client.steer(first.seen, "signals/go")
            rest = await again.rest()
        assert (await client.http.post(f"{ROOT}{other}/run/stream", **request)).status_code == 400
        request["headers"]["Last-Event-ID"] = "17"
        assert (await client.http.post(f"{ROOT}{team}/run/stream", **request)).status_code == 400
        assert (await client.server.get("/threads"))["total"] == 1
    assert (rest[0]["event"], rest[-1]["content"]) == ("delegation_completed", "Hello, let through")


async def test_a_key_that_would_be_left_undone_is_refused_and_an_object_can_be_sent_back(llm):
    async with running(llm) as client:
        team = await client.team("sequential", "shout")
        poet = {"entity_type": "agent", "entity_ref_id": "poet"}
        for path, body, named in (
            ("", {"name": "T", "stratgy": "parallel"}, "stratgy"),
            ("", {"name": "T", "entities": [poet]}, "entities"),
            ("", {"name": "T", "model": "boss"}, "model"),
            ("", {"name": "T", "orchestrator_config": {"max_steps": 0}}, "orchestrator_config"),
            (f"{team}/entities", {**poet, "role": "Rhymes"}, "role"),
            (f"{team}/entities", {**poet, "config": {"max_steps": 2}}, "config.max_steps"),
            (f"{team}/run/stream", {"message": "Hi", "temperature": 0}, "temperature"),
        ):
            assert (await client.refused(path, body)).startswith(named)
        read = await client.get(team)
        assert (await client.send("PUT", team, read | {"name": "New"}))["name"] == "New"


def test_a_stored_config_whose_aliases_were_never_checked_still_opens():
    assert CoordinatorConfig.of({"additional_instructions": [1], "max_steps": "x"}) == CoordinatorConfig()
    assert CoordinatorConfig.of({"max_steps": 500}).max_iterations == 200


async def test_a_message_that_would_be_copied_too_often_is_refused(monkeypatch):
    monkeypatch.setattr(checks, "MAX_COPIED", 30)
    async with running() as client:
        team = await client.team("parallel", "shout", "shout", "shout")
        assert (await client.run(team, "x" * 10))[-1]["status"] == "completed"
        await client.hook(team, "before_delegation", {"name": "guard"})
        assert "each of 6 entities" in await client.refused(f"{team}/run/stream", {"message": "x" * 10}, 413)
