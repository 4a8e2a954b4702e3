"""Cancelling, switching, directing, limits and retention."""

import trio

from tests.patterns.runs.support import hold_at, outputs, running, task
from xmlpipeline.patterns.runs import records


async def test_a_cancel_lets_the_task_in_flight_finish_and_begins_no_other(llm, store):
    hold_at(llm, "go")
    llm.reply("Findings")
    async with running(llm, store=store) as api:
        run = await api.submit()
        await api.held(run, "go")
        for _ in range(2):
            assert await api.steer(run, "cancel") == {"runId": run["runId"], "status": "CANCELLING"}
        await api.open(run, "go")
        run = await api.ended(run)
        for action, body in (("cancel", None), ("model", {"model": "haiku"})):
            late = await api.steer(run, action, body, 409)
            lost = await api.steer({"runId": "run-abc"}, action, body, 404)
            assert (late["error"], late["status"]) == ("RUN_COMPLETED", "REJECTED")
            assert (lost["error"], lost["status"]) == ("RUN_NOT_FOUND", "NOT_FOUND")
        assert (await api.steer(run, "inject", {"content": "x"}, 409))["error"] == "RUN_NOT_RUNNING"
    assert (run["status"], outputs(run), len(llm.bodies)) == ("CANCELLED", ["Findings"], 2)


async def test_a_switch_and_directives_count_from_the_next_call(llm, store):
    hold_at(llm, "go")
    async with running(llm, store=store) as api:
        run = await api.submit()
        await api.held(run, "go")
        assert (await api.steer(run, "model", {"model": "gpt"}, 400))["error"] == "INVALID_MODEL"
        switched = await api.steer(run, "model", {"model": "haiku"})
        added = await api.steer(
            run, "inject", {"content": "Focus on EU AI Act compliance", "target": "researcher"}
        )
        await api.steer(run, "inject", {"content": "Be brief"})
        await api.steer(run, "inject", {"content": "Sign it", "target": "task-2"})
        await api.steer(run, "inject", {"content": "x", "target": "nobody"}, 400)
        await api.steer(run, "inject", {"content": " "}, 400)
        await api.open(run, "go")
        await api.ended(run)
    assert switched == {"runId": run["runId"], "model": "haiku", "status": "APPLIED"}
    assert (added["status"], bool(added["directiveId"])) == ("ACTIVE", True)
    assert [body["model"] for body in llm.bodies] == ["sonnet", "haiku", "haiku"]
    heard = [[words in llm.heard(i) for words in ("EU AI Act", "Be brief", "Sign it")] for i in range(3)]
    assert heard == [[False, False, False], [True, True, False], [False, True, True]]


async def test_the_concurrency_limit_holds_in_a_race_and_a_kill_frees_a_place(llm, store):
    replies, body = [], {"tasks": [task("a", review={})]}
    async with running(llm, {"max_concurrent": 2}, store=store) as api:

        async def submit():
            replies.append(await api.server.http.post("/api/runs", json=body))

        async with trio.open_nursery() as nursery:
            for _ in range(6):
                nursery.start_soon(submit)
        replies.sort(key=lambda reply: reply.status_code)
        assert [reply.status_code for reply in replies] == [202, 202, 429, 429, 429, 429]
        assert replies[-1].json().items() >= {"error": "CONCURRENCY_LIMIT", "retryAfterMs": 1000}.items()
        run = replies[0].json()
        review = await api.review(run)
        await api.server.post(f"/threads/{run['threadId']}/kill")
        assert (await api.detail(run))["status"] == (await api.stream(run))[-1]["status"] == "CANCELLED"
        assert (await api.get(f"/reviews?runId={run['runId']}"))["total"] == 0
        await api.decide(review, "CONTINUE", 404)
        await api.review(await api.submit(**body))


async def test_the_oldest_finished_runs_are_evicted_and_active_ones_never(llm, store):
    async with running(llm, {"max_retained": 2}, store=store) as api:
        active = await api.submit(tasks=[task("a", review={})])
        done = [await api.complete(tasks=[task("a")]) for _ in range(3)]
        listed = [run["runId"] for run in (await api.get("/runs"))["runs"]]
        assert listed == [done[2]["runId"], done[1]["runId"], active["runId"]]
        await api.detail(done[0], 404)


async def test_an_evicted_run_leaves_no_record_once_its_followers_have_had_time(llm, store, monkeypatch):
    async with running(llm, {"max_retained": 1}, store=store) as api:

        async def kinds_left():
            sql = "SELECT DISTINCT kind FROM records WHERE thread_id = ? AND kind LIKE ?"
            journal = api.server.organism.journal
            return await journal.read(lambda db: len(list(db.execute(sql, [old["threadId"], "run%"]))))

        old = await api.submit(tasks=[task("a", review={})])
        await api.review(old)
        await api.steer(old, "model", {"model": "haiku"})
        await api.steer(old, "inject", {"content": "Be brief"})
        await api.server.post(f"/threads/{old['threadId']}/kill")
        for _ in range(2):
            await api.complete(tasks=[task("a")])
        assert await kinds_left() == 7
        monkeypatch.setattr(records, "EVICTION_GRACE", -60)
        await api.complete(tasks=[task("a")])
        assert await kinds_left() == 0


async def test_the_thread_of_a_removed_run_cannot_start_it_again(llm, monkeypatch):
    monkeypatch.setattr(records, "EVICTION_GRACE", -60)
    async with running(llm, {"max_retained": 1}, limits={"max_tokens": 10}) as api:
        old, *_ = [await api.complete() for _ in range(3)]
        await api.server.post(f"/threads/{old['threadId']}/retry")
        assert "no longer retained" in (await api.server.finished_thread(old["threadId"]))["error"]


async def test_a_run_out_of_messages_fails_and_a_retry_takes_it_up(llm):
    async with running(llm, limits={"max_messages": 4}) as api:
        run = await api.complete(tasks=[task("a"), task("b")])
        assert (run["status"], run["completedTasks"]) == ("FAILED", 1)
        assert "max_messages" in run["error"]
        await api.server.post(f"/threads/{run['threadId']}/retry")
        run = await api.ended(run)
    assert (run["status"], run["completedTasks"], len(llm.bodies)) == ("COMPLETED", 2, 2)


async def test_a_run_out_of_tokens_fails_and_names_the_limit(llm):
    async with running(llm, limits={"max_tokens": 10}) as api:
        run = await api.complete()
    assert (run["status"], llm.bodies) == ("FAILED", [])
    assert "max_tokens" in run["error"]
