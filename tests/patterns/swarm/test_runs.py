import pytest
import trio

from tests.patterns.swarm.support import serving_swarm, spec, steps
from tests.support.server import eventually
from xmlpipeline.pump.retention import remove_expired


async def test_three_spellings_give_paris_by_quorum():
    async with serving_swarm() as swarm:
        result = await swarm.run(spec("Paris", " paris", "Lyon", aggregation={"quorum": 2}))
        assert (result["final_decision"], result["aggregation"]["resolution_paths"]) == (
            "Paris",
            ["quorum_match"],
        )
        result = await swarm.run(spec("Paris", {"prompt": "Lyon", "weight": 1.5}, run_id="tie"))
        assert result["final_decision"] == "Lyon"
        result = await swarm.run(spec("Paris", "Lyon", run_id="null", aggregation={"quorum": 2}))
        assert (result["status"], result["final_decision"]) == ("SUCCEEDED", None)


@pytest.mark.parametrize("one_slot", [{"voter": {"concurrency": 1}}, {"swarm": {"concurrency": 1}}])
async def test_with_one_slot_higher_priority_goes_first_and_the_counts_are_true(one_slot):
    async with serving_swarm(**one_slot) as swarm:
        await swarm.post("run/submit", spec(*({"prompt": "wait x", "priority": n} for n in (0, 9, -1, 5))))
        assert (await swarm.counts(), swarm.heard) == ({"created": 4}, [])
        await swarm.post("run/kickoff/r")
        await swarm.until_counts(leased=1, queued=3)
        swarm.gates["x"].set()
        await swarm.result()
        assert swarm.finished == ["b", "d", "a", "c"]


async def test_a_failed_step_waits_out_its_backoff():
    async with serving_swarm() as swarm:
        result = await swarm.run(spec("fail,fail,Paris", retry={"max_attempts": 3, "backoff_ms": 80}))
        assert steps(result, "status", "attempt", "error") == [("SUCCEEDED", 3, None)]
        events = await swarm.get("events")
        waits = [n for n, event in enumerate(events) if event["event_type"] == "step_retry_scheduled"]
        assert len(waits) == 2
        assert all(events[n + 1]["created_at"] >= events[n]["payload"]["retry_at"] - 1 for n in waits)


async def test_retry_runs_only_the_failed_steps_and_counts_afresh(store):
    async with serving_swarm(store) as swarm:
        result = await swarm.run(spec("Paris", "fail,fail,Paris", aggregation={"quorum": 2}))
        assert steps(result, "status", "attempt") == [("SUCCEEDED", 1), ("FAILED", 2)]
        assert (result["final_decision"], result["steps"][1]["error"]) == (None, "ValueError: no idea")
        await swarm.post("run/retry/r")
        result = await swarm.result()
        assert (result["final_decision"], steps(result, "attempt")) == ("Paris", [(1,), (1,)])
        assert swarm.calls == {"a": 1, "b": 3}
        assert [record["decision_value"] for record in await swarm.knowledge(task_id="r")] == ["Paris"]
        await swarm.post("run/retry/r", status=409)


async def test_a_run_with_no_success_fails_and_shows_no_old_verdict_while_it_is_retried():
    async with serving_swarm() as swarm:
        assert (await swarm.run(spec("fail,fail,wait x")))["status"] == "FAILED"
        await swarm.post("run/retry/r")
        await swarm.until_counts(leased=1)
        assert (await swarm.get("result"))["aggregation"]["resolution_paths"] == []
        assert (await swarm.get("watch"))["finished_at"] is None
        await swarm.post("run/retry/r", status=409)


async def test_cancel_lets_running_steps_finish_and_discards_their_results(store):
    async with serving_swarm(store, swarm={"concurrency": 1}) as swarm:
        await swarm.start(spec("Paris", "fail", "wait Lyon", "Nice", retry={"backoff_ms": 600_000}))
        await swarm.until_counts(succeeded=1, retry_wait=1, leased=1, queued=1)
        await swarm.post("run/cancel/r")
        assert (await swarm.get("watch"))["status"] == "CANCELLED"
        assert await swarm.counts() == {"succeeded": 1, "leased": 1, "cancelled": 2}
        swarm.gates["Lyon"].set()
        result = await swarm.result()
        assert swarm.finished == ["a", "c"]
        assert steps(result, "status", "conclusion") == [("SUCCEEDED", "Paris"), *[("CANCELLED", None)] * 3]
        assert (result["status"], result["final_decision"]) == ("CANCELLED", None)
        assert await swarm.knowledge(task_type="generic.v1") == []
        for action in ("cancel", "retry", "kickoff"):
            await swarm.post(f"run/{action}/r", status=409)


async def test_cancel_withdraws_an_approval_that_a_step_waits_for():
    async with serving_swarm(voter={"approval": True}) as swarm:

        async def approvals():
            return (await swarm.server.get("/approvals"))["approvals"]

        await swarm.start(spec("Paris"))
        await eventually(approvals)
        await swarm.post("run/cancel/r")
        assert steps(await swarm.result(), "status") == [("CANCELLED",)]
        assert (await approvals(), swarm.heard) == ([], [])


async def test_a_cancel_that_races_the_count_either_wins_or_is_refused(store):
    async with serving_swarm(store) as swarm:
        for n in range(12):
            await swarm.start(spec("Paris", run_id=f"r{n}"))
            await trio.sleep(n / 500)
            cancelled = (await swarm.server.http.post(f"/api/run/cancel/r{n}")).is_success
            assert (await swarm.result(f"r{n}"))["status"] == ("CANCELLED" if cancelled else "SUCCEEDED")


async def test_quorum_mode_ends_once_the_outcome_cannot_change():
    async with serving_swarm() as swarm:
        policy = {"mode": "quorum", "quorum": 2}
        await swarm.start(spec("Paris", "Paris", "wait paris", "wait x", aggregation=policy))
        await swarm.until_counts(succeeded=2, leased=2)
        swarm.gates["paris"].set()
        result = await swarm.result()
        assert (result["final_decision"], await swarm.counts()) == ("Paris", {"succeeded": 3, "cancelled": 1})


async def test_a_retry_after_an_early_null_also_asks_those_who_were_stopped():
    async with serving_swarm(swarm={"concurrency": 1}) as swarm:
        policy = {"mode": "quorum", "quorum": 3}
        run = spec("Paris", "fail,Paris", "Paris", aggregation=policy, retry={"max_attempts": 1})
        assert steps(await swarm.run(run), "status") == [("SUCCEEDED",), ("FAILED",), ("CANCELLED",)]
        await swarm.post("run/retry/r")
        assert ((await swarm.result())["final_decision"], swarm.calls) == ("Paris", {"a": 1, "b": 2, "c": 1})


async def test_reexplore_asks_again_once_and_a_failed_second_answer_leaves_the_first():
    async with serving_swarm() as swarm:
        policy = {"tie_policy": {"chain": ["REEXPLORE"]}}
        result = await swarm.run(spec("Paris,fail", "Lyon,Paris", aggregation=policy))
        assert result["final_decision"] == "Paris"
        assert result["aggregation"]["resolution_paths"] == ["reexplore", "plurality"]
        assert [step["step_id"][5:] for step in result["steps"]] == ["a-001", "b-001", "a-002", "b-002"]
        swarm.heard.clear()
        result = await swarm.run(
            spec("", run_id="null", aggregation={"null_policy": {"chain": ["reexplore"]}})
        )
        assert (swarm.calls, result["aggregation"]["resolution_paths"]) == (
            {"a": 2},
            ["reexplore", "finalize_null"],
        )


async def test_a_killed_thread_is_a_cancelled_run(store):
    async with serving_swarm(store) as swarm:
        thread_id = (await swarm.start(spec("Paris", "wait x")))["thread_id"]
        await swarm.until_counts(succeeded=1, leased=1)
        assert (await swarm.server.http.post(f"/api/v1/threads/{thread_id}/cancel")).status_code == 409
        await swarm.server.post(f"/threads/{thread_id}/kill")
        watch = await swarm.get("watch")
        assert (watch["status"], await swarm.counts()) == ("CANCELLED", {"succeeded": 1, "cancelled": 1})
        assert watch["finished_at"] >= watch["started_at"]
        *_, step, end = await swarm.get("events")
        assert (step["event_type"], step["payload"]["agent_id"]) == ("step_cancelled", "b")
        assert (end["event_type"], end["created_at"]) == ("run_cancelled", watch["finished_at"])


@pytest.mark.parametrize(("by_thread", "budget"), [(False, 5), (True, 5), (False, 6)])
async def test_a_run_that_spends_its_budget_loses_no_vote_and_can_go_on(by_thread, budget):
    async with serving_swarm(limits={"max_messages": budget}) as swarm:
        result = await swarm.run(spec("Paris", "Paris", "Lyon"))
        assert (result["status"], await swarm.counts()) == ("FAILED", {"succeeded": 2, "failed": 1})
        assert "max_messages" in result["error"]
        path = f"/api/v1/threads/{result['thread_id']}/retry" if by_thread else "/api/run/retry/r"
        assert (await swarm.server.http.post(path)).is_success
        assert ((await swarm.result())["final_decision"], swarm.calls) == ("Paris", {"a": 1, "b": 1, "c": 1})


async def test_a_signal_from_outside_starts_nothing():
    async with serving_swarm() as swarm:
        thread_id = (await swarm.post("run/submit", spec("Paris")))["thread_id"]
        for _ in range(2):
            await eventually(lambda: swarm.server.organism.journal.waits(thread_id))
            await swarm.server.post(f"/threads/{thread_id}/signals/swarm.changed", {"value": "kickoff"})
        await swarm.post("run/cancel/r")
        assert ((await swarm.result())["status"], swarm.heard) == ("CANCELLED", [])


async def test_an_earlier_decision_is_offered_and_its_reuse_counted(store):
    async with serving_swarm(store) as swarm:
        inputs = {"q": "capital", "n": 2**70}
        await swarm.run(spec("Paris", run_id="first", shared_inputs=inputs))
        again = {"shared_inputs": dict(reversed(inputs.items())), "reuse": True}
        await swarm.post("run/submit", spec("Lyon", run_id="differs", **again))
        await swarm.run(spec("paris", {"prompt": "fail"}, run_id="agrees", **again))
        await swarm.post("run/retry/agrees")
        await swarm.result("agrees")
        await swarm.post("run/kickoff/differs")
        await swarm.result("differs")
        assert swarm.heard[-1].inputs == {"q": "capital", "n": str(2**70), "prior_decision": "Paris"}
        [first] = await swarm.knowledge(task_id="first")
        assert (first["reuse_attempts"], first["reuse_successes"]) == (2, 1)
        await swarm.run(spec("x", run_id="other", shared_inputs={"q": "river"}, reuse=True))
        await swarm.run(spec("x", run_id="unasked", shared_inputs=inputs))
        assert not any("prior_decision" in payload.inputs for payload in swarm.heard[-2:])


async def test_an_id_that_retention_has_freed_inherits_no_knowledge():
    async with serving_swarm() as swarm:
        await swarm.run(spec("Paris", run_id="daily", shared_inputs="capital"))
        await swarm.post("run/submit", spec("Paris", run_id="late", shared_inputs="capital", reuse=True))
        await swarm.run(spec("Paris", run_id="agrees", shared_inputs="capital", reuse=True))
        await remove_expired(swarm.server.organism.pump._engine, -60)
        await swarm.run(spec("Seine", run_id="daily", shared_inputs="river"))
        await swarm.post("run/kickoff/late")
        await swarm.result("late")
        [daily] = await swarm.knowledge(task_id="daily")
        await swarm.run(spec("Seine", run_id="next", shared_inputs="river", reuse=True))
    assert (daily["decision_value"], daily["reuse_attempts"], daily["reuse_successes"]) == ("Seine", 0, 0)
    assert swarm.heard[-1].inputs["prior_decision"] == "Seine"
