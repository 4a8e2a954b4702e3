"""The `runs` section, and the rules that link tasks."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.patterns.runs.support import HERE, task
from xmlpipeline.config import ConfigError, config_from_mapping
from xmlpipeline.patterns.runs.config import TaskSpec
from xmlpipeline.patterns.runs.planning import find_task
from xmlpipeline.patterns.runs.task_graph import link_tasks

MODELS = {"smart": {"provider": "openai", "model": "m", "base_url": "http://127.0.0.1:1/v1"}}
POET = {"name": "poet", "payload": {"text": "str"}, "model": "smart", "prompt": "Rhyme."}


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        ({"model": "smrt"}, "did you mean 'smart'"),
        ({"tasks": [task("a", tools=["nothing"])]}, "unknown agent 'nothing'"),
        ({"tasks": [task("a", tools=["poet"])]}, "driven by a model"),
        ({"tasks": [task("a", description=" ")]}, "must not be blank"),
        ({"tasks": [task("a", "$b"), task("b", "$a")]}, "circular dependency"),
        ({"tasks": [task("a", "$b"), task("b")], "workflow": "sequential"}, "comes later"),
        ({"tasks": [task("a", review={"on_timeout": "skip"})]}, "exit_early"),
    ],
)
def test_a_mistake_in_the_template_is_found_at_load(runs, expected):
    with pytest.raises(ConfigError, match=expected):
        config_from_mapping({"models": MODELS, "agents": [POET], "runs": runs}, HERE)


def test_runs_need_a_model():
    with pytest.raises(ConfigError, match="need a model"):
        config_from_mapping({"runs": {}}, HERE)


def test_a_name_beats_a_description_of_which_fifty_characters_count():
    tasks = [(None, "Write"), ("write", "x" * 50 + " one"), (None, "Sum it up"), (None, "Sum it all")]
    assert [find_task(key, tasks) for key in ("WRITE", "X" * 50 + " other", "sum it u")] == [1, 1, 2]
    with pytest.raises(LookupError, match="2 tasks"):
        find_task("Sum it", tasks)


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(st.lists(st.sets(st.integers(0, 5), max_size=2), min_size=1, max_size=6))
def test_a_graph_is_accepted_exactly_if_every_task_could_start(needs):
    done = set()
    for _ in needs:
        done |= {index for index, needed in enumerate(needs) if needed <= done}
    tasks = [TaskSpec(description="x", context=tuple(f"${n}" for n in needed)) for needed in needs]
    assert (not link_tasks(tasks, in_order=False).problems) == (len(done) == len(needs))
