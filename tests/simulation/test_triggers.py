import pytest

from tests.simulation.driver import WRITE_FAULTS
from tests.simulation.triggers import WEIGHTS, simulate
from xmlpipeline.journal import Journal, removal
from xmlpipeline.patterns.schedules import ticker

MUST_OCCUR = {
    *[f"action {action.__name__}" for action in WEIGHTS],
    *WRITE_FAULTS,
    *("erase acknowledged", "erase refused", "erase unsure", "rewrite shared", "schedule runs"),
}


def test_schedules_and_erasure_keep_their_promises_through_every_fault():
    missing = set(MUST_OCCUR)
    for seed in range(100):
        result = simulate(seed)
        if result.failed:
            pytest.fail(result.report(), pytrace=False)
        missing -= set(+result.trace.coverage)
        if seed >= 5 and not missing:
            break
    assert missing == set()
    assert simulate(seed).trace.digest() == result.trace.digest()


async def nothing(*_):
    pass


@pytest.mark.parametrize(
    ("holder", "name", "broken", "guarantee"),
    [
        (Journal, "scrub", nothing, "an_erasure_is_announced_once_when_the_bytes_are_gone"),
        (removal, "THREAD_TABLES", {**removal.THREAD_TABLES, "states": None}, "no_table_has_an_erased"),
        (ticker, "is_running", nothing, "runs_do_not_overlap_unless_allowed"),
    ],
)
def test_a_fault_that_is_put_in_is_found(monkeypatch, holder, name, broken, guarantee):
    monkeypatch.setattr(holder, name, broken)
    result = next(result for result in map(simulate, range(20)) if result.failed)
    assert result.failure.guarantee.startswith(guarantee)
    assert result.report().endswith(f"--triggers --seed {result.seed}")
