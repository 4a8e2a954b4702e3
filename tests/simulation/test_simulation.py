import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.simulation import checks
from tests.simulation.actions import WEIGHTS as ACTIONS
from tests.simulation.agents import CHANGES
from tests.simulation.driver import WRITE_FAULTS
from tests.simulation.programs import WEIGHTS as OPERATIONS
from tests.simulation.scenario import simulate

SEEDS = 50
MAX_SEEDS = 300

MUST_OCCUR = [
    *[f"action {action.__name__}" for action in ACTIONS],
    *[f"does {operation.__name__}" for operation in OPERATIONS],
    *[f"{kind} acknowledged" for kind in checks.AT_ACKNOWLEDGEMENT],
    *[f"reload: {change}" for change in CHANGES],
    *[f"message {status}" for status in ("held", "done", "failed", "dropped", "denied", "replaced")],
    "message dismissed", "message scheduled", "starts too deep", "thread_cancelled",
    *[f"inject by the key of a thread that is {status}" for status in ("active", "completed", "killed")],
    *[f"thread {status}" for status in ("active", "completed", "error", "killed")],
    *[f"ask {outcome}" for outcome in ("failed", "refused", "denied", "timeout")],
    *[f"{call} {end}" for call in ("Ask", "Once", "WaitFor") for end in ("returned", "raised", "cancelled")],
    *[f"once replayed as {end}" for end in ("returned", "raised", "cancelled")],
    *WRITE_FAULTS,
    "read fails", "crash", "crash in a handler", "stop", "start fails",
    "inject a new thread", "inject into a thread", "inject a batch", "inject refused", "inject repeated",
    "inject repeated after a 503", "does Forward", "step cancelled", "step_retried", "Sleep returned",
    "Sleep cancelled", "error caught", "error re-raised", "deadline passes", "watcher receives",
    "retry by message id", "dismiss by message id",
    "budget runs out", "mailbox is full", "step times out", "three deaths", "request given up",
    "checked to the end",
]  # fmt: skip


@pytest.fixture(scope="module")
def results():
    return [simulate(seed) for seed in range(10)]


def command(*arguments, **variables):
    line = [sys.executable, "-m", "tests.simulation", *arguments]
    root = Path(__file__).parents[2]
    return subprocess.run(line, cwd=root, env=os.environ | variables, capture_output=True, text=True)


def test_the_guarantees_hold_and_every_action_and_fault_occurs():
    """It takes a few more seeds if a rare thing has not happened yet."""
    missing = set(MUST_OCCUR)
    for seed in range(MAX_SEEDS):
        result = simulate(seed)
        if result.failed:
            pytest.fail(result.report(), pytrace=False)
        missing -= set(+result.trace.coverage)
        if seed >= SEEDS and not missing:
            break
    assert missing == set()


def test_a_seed_repeats_its_run_exactly(results):
    digests = [result.trace.digest() for result in results]
    assert [simulate(seed).trace.digest() for seed in reversed(range(10))] == digests[::-1]
    assert len(set(digests)) == 10


@pytest.mark.parametrize("hash_seed", ["1", "2"])
def test_seeds_repeat_in_another_process_with_another_hash_order(results, hash_seed):
    output = command("--seeds", "10", "--digests", PYTHONHASHSEED=hash_seed).stdout
    found = [line for line in output.splitlines() if " has digest " in line]
    assert found == [f"Seed {result.seed} has digest {result.trace.digest()}" for result in results]


def test_a_broken_guarantee_is_reported_with_its_trace_and_the_command_that_repeats_it(monkeypatch):
    def nothing_is_committed(world, commit):
        if commit.messages:
            raise AssertionError("a message was")

    monkeypatch.setattr(checks, "AT_COMMIT", (nothing_is_committed,))
    result = simulate(7)
    *trace, verdict, repeat = result.report().splitlines()
    assert result.failed
    assert any("request" in line and "inject" in line for line in trace)
    assert verdict == "Seed 7 breaks nothing_is_committed: a message was"
    assert repeat.endswith("python -m tests.simulation --seed 7")
