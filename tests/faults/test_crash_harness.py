import pytest

from benchmarks.crash import faults, harness, workloads


async def test_nothing_is_lost_doubled_or_miscounted_over_a_few_kills(tmp_path):
    plan = harness.Plan([faults.kill, faults.delete_file], 3, injects=100, seed=2)
    report = await harness.on_sqlite(str(tmp_path / "crash.db"), plan)
    assert report.faults == []
    assert report.messages > report.acknowledged >= 100


def sound_thread():
    messages = [
        {"id": f"m{n}", "from": sender, "to": to, "payload": {"number": 7, "counts": [1], "token": "t"}}
        for n, (sender, to) in enumerate(workloads.ROUTES)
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
    thread, workload = sound_thread(), workloads.Conversations({"t": [workloads.Ack(7, "m0")]})
    assert harness.faults_in(workload, thread) == []
    spoil(thread)
    assert fault in " ".join(harness.faults_in(workload, thread))
