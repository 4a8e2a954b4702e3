"""Review gates."""

import pytest
from llmock.scenarios import Fail, Match

from tests.patterns.runs.support import hold_at, outputs, running, task


def gated(**review):
    return {"tasks": [task("draft", review=review), task("publish")]}


async def test_an_edit_replaces_the_output_that_the_next_task_sees(llm, store):
    llm.reply("Rough").reply("Done")
    async with running(llm, gated(timeout="5m", on_timeout="continue"), store=store) as api:
        run = await api.submit()
        review = await api.review(run)
        assert await api.get("/reviews") == {"reviews": [review], "total": 1}
        assert (await api.get("/reviews?runId=run-abc"))["total"] == 0
        await api.decide(review, "MAYBE", 400)
        await api.decide(review, "EDIT", 400)
        decided = await api.decide(review, "EDIT", revisedOutput="Updated output...")
        assert (await api.decide(review, "CONTINUE", 404))["error"] == "REVIEW_NOT_FOUND"
        assert outputs(await api.ended(run)) == ["Updated output...", "Done"]
    expected = {"taskDescription": "Do draft", "taskOutput": "Rough", "timing": "AFTER_EXECUTION"}
    assert review.items() >= {**expected, "timeoutMs": 300_000, "runId": run["runId"]}.items()
    assert decided == {"reviewId": review["reviewId"], "decision": "EDIT", "status": "APPLIED"}
    assert "Updated output..." in llm.heard(1)
    assert "Rough" not in llm.heard(1)


@pytest.mark.parametrize(
    ("decision", "completed", "reason"),
    [("CONTINUE", 2, "COMPLETED"), ("APPROVE", 2, "COMPLETED"), ("EXIT_EARLY", 1, "USER_EXIT_EARLY")],
)
async def test_a_decision_on_the_socket_settles_the_review(llm, decision, completed, reason):
    async with running(llm, gated()) as api, api.server.socket("/ws/runs") as socket:
        await socket.send({"type": "run_request"})
        asked = await socket.until(type="review_requested", timeoutMs=0, onTimeout="EXIT_EARLY")
        await socket.send({"type": "review_decision", "reviewId": asked["reviewId"], "decision": decision})
        result = await socket.until(type="run_result")
    assert (result["status"], len(result["outputs"]), result["exitReason"]) == (
        "COMPLETED",
        completed,
        reason,
    )


@pytest.mark.parametrize(
    ("action", "ending"),
    [
        ("continue", ("COMPLETED", 2, "COMPLETED")),
        ("exit_early", ("COMPLETED", 1, "TIMEOUT")),
        ("fail", ("FAILED", 0, "TIMEOUT")),
    ],
)
async def test_a_review_that_times_out_does_what_it_was_told_to(llm, action, ending):
    async with running(llm, gated(timeout="20ms", on_timeout=action)) as api:
        run = await api.complete()
        [late, _] = await api.stream(run, "?events=review_timed_out")
        await api.decide(late, "CONTINUE", 404)
    assert late["action"] == action.upper()
    assert (run["status"], run["completedTasks"], run["exitReason"]) == ending


async def test_a_signal_that_is_no_decision_leaves_the_review_pending_and_a_cancel_withdraws_it(llm):
    async with running(llm, gated()) as api:
        run = await api.submit()
        review = await api.review(run)
        await api.open(run, review["reviewId"])
        await api.held(run, review["reviewId"])
        assert await api.review(run) == review
        await api.steer(run, "cancel")
        run = await api.ended(run)
        await api.decide(review, "CONTINUE", 404)
    assert (run["status"], [each["review"] for each in run["tasks"]]) == ("CANCELLED", ["WITHDRAWN"])


async def test_a_failure_elsewhere_does_not_wait_for_a_review(llm):
    hold_at(llm, "go", "left")
    tasks = [task("a", review={}), task("b", model="left", tools=["gate"])]
    async with running(llm) as api:
        run = await api.submit(tasks=tasks, options={"workflow": "PARALLEL"})
        await api.review(run)
        await api.held(run, "go")
        llm.add(Fail(400, match=Match(model="left")))
        await api.open(run, "go")
        assert (await api.ended(run))["status"] == "FAILED"
