"""Clients that come late or come back."""

from tests.patterns.runs.support import running, task
from xmlpipeline.patterns.runs import coordinator
from xmlpipeline.patterns.runs.api import greeting


async def test_the_stream_resumes_after_any_frame_and_ends_with_204(llm, store):
    async with running(llm, store=store) as api:
        path = f"/api/runs/{(await api.complete(tasks=[task('a'), task('b')]))['runId']}/events"
        async with api.server.events(path) as first:
            frames = await first.rest()
        *ids, last = [head["id"] for head in first.heads]
        for seen, each in enumerate(ids, 1):
            async with api.server.events(f"{path}?from=1", headers={"Last-Event-ID": each}) as again:
                assert await again.rest() == frames[seen:]
        replies = [await api.server.http.get(path, headers={"Last-Event-ID": each}) for each in (last, "x")]
    assert [reply.status_code for reply in replies] == [204, 400]


async def test_a_late_socket_is_told_of_earlier_runs_and_last_of_the_pending_reviews(llm, monkeypatch):
    async def trace():
        async with api.server.socket("/ws/runs") as socket:
            return [(frame["type"], frame["runId"]) for frame in (await socket.receive())["snapshotTrace"]]

    async with running(llm) as api:
        held = await api.submit(tasks=[task("a", review={})])
        await api.review(held)
        decided = await api.submit(tasks=[task("a", review={})])
        await api.decide(await api.review(decided), "CONTINUE")
        await api.ended(decided)
        begun, ended = ["ensemble_started", "task_started"], ["task_completed", "ensemble_completed"]
        review = ("review_requested", held["runId"])
        assert await trace() == [
            *((name, held["runId"]) for name in begun),
            *((name, decided["runId"]) for name in begun + ended),
            review,
        ]
        monkeypatch.setattr(greeting, "MAX_BYTES", 700)
        assert await trace() == [review]


async def test_a_socket_resumes_after_its_last_seq(llm):
    async with running(llm) as api:
        async with api.server.socket("/ws/runs") as first:
            await first.receive()
            await api.complete(tasks=[task("a")])
            await first.until(type="ensemble_completed")
        stored = [frame for frame in first.seen[1:] if "seq" in frame]
        async with api.server.socket(f"/ws/runs?since={stored[1]['seq']}") as again:
            await again.until(type="ensemble_completed")
    assert (again.seen[0]["snapshotTrace"], again.seen[1:]) == ([], stored[2:])


async def test_an_output_that_would_be_copied_too_often_fails_those_who_need_it(llm, monkeypatch):
    monkeypatch.setattr(coordinator, "MAX_COPIED", 25)
    llm.reply("x" * 10)
    async with running(llm) as api:
        run = await api.complete(tasks=[task("a"), *(task(name, "$a") for name in "bcd")])
    assert (run["status"], len(llm.bodies)) == ("FAILED", 1)
    assert "30 characters over all the tasks" in run["error"]
