"""The quick trials of `benchmarks.limits`, and the large ones on an organism whose limits are small."""

import re
from pathlib import Path

import attrs
import pytest

from benchmarks.limits import MIB, TRIALS, prepare
from benchmarks.server import ORGANISMS
from tests.support.server import serving
from xmlpipeline.config import load_config

MANUAL = Path(__file__).parents[2] / "docs" / "limits.md"


async def test_each_limit_is_named_one_step_past_it_and_not_at_it():
    async with serving(ORGANISMS / "history.yaml") as server:
        names = await prepare(server.http)
        for trial in (trial for trial in TRIALS if not trial.large):
            refused, reply = await trial.send(server.http, names, trial.limit + 1)
            assert refused and trial.is_named_in(reply), (trial.name, reply)
            if trial.name != "Wait":
                refused, reply = await trial.send(server.http, names, trial.limit)
                assert not (refused and trial.is_named_in(reply)), (trial.name, reply)


@pytest.mark.parametrize(("kind", "limit"), [("JSON values", MIB // 8), ("XML ", MIB // 16)])
async def test_what_is_too_wide_is_refused_wherever_it_comes_in(kind, limit):
    spec = load_config(ORGANISMS / "history.yaml")
    trials = [trial for trial in TRIALS if trial.name.startswith(kind) and trial.limit >= MIB]
    assert len(trials) >= 4
    async with serving(attrs.evolve(spec, limits=attrs.evolve(spec.limits, max_payload=1000))) as server:
        for trial in trials:
            refused, reply = await trial.send(server.http, {}, limit + 10)
            assert refused and f"has more than {limit} " in reply, (trial.name, reply)


def test_the_manual_states_each_limit():
    text = re.sub(r"(\d+) MiB", lambda size: str(int(size[1]) * MIB), MANUAL.read_text())
    assert [trial.name for trial in TRIALS if not trial.is_named_in(text)] == []
