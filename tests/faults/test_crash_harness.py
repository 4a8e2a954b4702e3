import pytest

from benchmarks.crash import faults, harness, workloads
from benchmarks.crash.watcher import Watcher
from benchmarks.crash.workloads import conversations, triggers
from benchmarks.crash.workloads.steering import Erasures


@pytest.mark.timeout(300)  # The harness has deadlines of its own, which say more.
async def test_nothing_is_lost_doubled_or_miscounted_after_a_deleted_file_and_a_kill(tmp_path, monkeypatch):
    checked, check = [], harness.faults_in
    monkeypatch.setattr(harness, "faults_in", lambda *given: checked.append(given) or check(*given))
    plan = harness.Plan([faults.delete_file, faults.kill], 2, injects=0, seed=2)
    report = await harness.on_sqlite(str(tmp_path / "crash.db"), plan)
    assert report.faults == []
    assert report.disruptions == {"kill": 1, "delete_file": 1}
    assert {type(workload) for workload, _ in checked} >= set(workloads.WORKLOADS) - {Erasures}
    for workload, thread in checked:
        *others, last = thread["messages"]
        assert check(workload, thread | {"messages": others}), "a lost message would pass"
        assert check(workload, thread | {"messages": [*others, last, last]}), "a doubled message would pass"


def sound_thread():
    messages = [
        {"id": f"m{n}", "from": sender, "to": to, "payload": {"number": 7, "counts": [1], "token": "t"}}
        for n, (sender, to) in enumerate(conversations.ROUTES)
    ]
    return {"id": "t", "status": "completed", "error": None, "messages": messages}


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda t: t.update(status="active"), "it is active"),
        (lambda t: t["messages"].pop(0), "is lost"),
        (lambda t: t["messages"].append(t["messages"][3]), "too many"),
        (lambda t: t["messages"][2]["payload"].update(counts=[2]), "was counted as"),
        (lambda t: t["messages"][2]["payload"].update(token="u"), "more than one result"),
        (lambda t: t["messages"][2]["payload"].update(number=8), "not acknowledged"),
    ],
)
def test_the_harness_notices_each_kind_of_fault(spoil, fault):
    thread, workload = sound_thread(), conversations.Conversations({"t": [conversations.Ack(7, "m0")]})
    assert harness.faults_in(workload, thread) == []
    spoil(thread)
    assert fault in " ".join(harness.faults_in(workload, thread))


@pytest.mark.parametrize(
    ("due", "outages", "fault"),
    [
        ([0, 2, 4], [], None),
        ([0, 2, 2], [], "two threads"),
        ([0, 2, 8], [], "no thread"),
        ([0, 2, 8], [(3, 9)], None),
        ([0, 2, 8], [(0.5, 1.5)], "no thread"),
    ],
)
async def test_only_an_outage_excuses_a_due_time(due, outages, fault):
    schedule = triggers.Schedule(dict(enumerate(due)))
    found = await schedule.other_faults(None, workloads.History(outages, None))
    assert [fault in each for each in found] == ([True] if fault else [])


def test_the_audit_trail_must_have_each_act_and_no_other():
    entry, act = {"action": "thread.cancel", "target": "t"}, ("thread.cancel", "t")
    assert harness.faults_in_trail([entry, entry], [act]) == []
    assert "lacks" in harness.faults_in_trail([], [act])[0]
    assert "nobody did" in harness.faults_in_trail([entry], [])[0]


async def test_a_watcher_may_skip_only_events_that_are_no_longer_stored():
    watcher = Watcher([], seq=4, skipped={2, 3})
    await watcher.catch_up({1, 4})
    assert watcher.faults == []
    await watcher.catch_up({1, 3, 4})
    assert watcher.faults == ["the watcher missed the events [3]"]
