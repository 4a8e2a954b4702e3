import enum
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

import attrs
import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xmlpipeline.errors import Malformed
from xmlpipeline.web.codec import OMIT_NONE, Codec
from xmlpipeline.web.json_types import Definitions, Length, Range


class Mood(enum.Enum):
    CALM = "calm"


@attrs.frozen
class Task:
    task_name: Annotated[str, Length(1, 5)]
    from_: str = "user"
    retries: Annotated[int, Range(0, 9)] = 0
    wait: bool | float = False
    mode: Literal["a", "b"] = "a"
    mood: Mood | None = None
    tags: dict[str, int] = attrs.Factory(dict)
    children: tuple["Task", ...] = ()
    due: Annotated[datetime | None, OMIT_NONE] = None
    extra: Any = None


def problems(value, codec=None):
    with pytest.raises(Malformed) as refused:
        (codec or Codec()).read(Task, value)
    return {problem.path: problem.problem for problem in refused.value.details}


def test_a_value_is_read_and_written_back_in_camel_case():
    codec = Codec(camel_case=True)
    task = codec.read(Task, {"taskName": "a", "from": "me", "mood": "calm", "children": [{"taskName": "b"}]})
    assert task == Task("a", "me", mood=Mood.CALM, children=(Task("b"),))
    written = codec.write(task)
    assert written["children"][0]["taskName"] == "b"
    assert (written["mood"], written["extra"], "due" in written) == ("calm", None, False)
    assert codec.read(Task, written) == task


def test_every_field_at_fault_is_named():
    found = problems({"retrys": 1, "retries": True, "wait": "x", "children": [{"task_name": ""}]})
    assert found == {
        "retrys": "is not a known field; did you mean 'retries'?",
        "task_name": "is required",
        "retries": "must be a whole number",
        "wait": "must be true or false, or must be a number",
        "children[0].task_name": "must not be empty",
    }


def test_unknown_keys_are_ignored_where_the_api_says_so():
    assert Codec(ignore_unknown=True).read(Task, {"task_name": "a", "other": 1}) == Task("a")


@pytest.mark.parametrize(
    "fields",
    [
        {"from": "a\0"},
        {"from": "\ud800"},
        {"wait": 10**400},
        {"retries": 1.5},
        {"tags": {"\0": 1}},
        {"due": 5},
    ],
)
def test_what_a_database_could_not_hold_is_refused(fields):
    assert list(problems({"task_name": "a", **fields})) == list(fields)


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-15T10:00:00Z",
        "2024-01-15t10:00:00z",
        "2024-01-15T12:00:00+02:00",
        "2024-01-15T12:00:00 02:00",
        "2024-01-15 12:00:00.000 0200",
        "2024-01-15T05:00-05",
        "2024-01-15 10:00",
    ],
)
def test_a_time_is_read_with_any_offset(text):
    task = Codec().json_object(Task).read_query([("task_name", "a"), ("due", text)])
    assert task.due == datetime(2024, 1, 15, 10, tzinfo=UTC)


def validator(codec, reading):
    definitions = Definitions()
    schema = codec.json_object(Task).schema(definitions, reading)
    return jsonschema.Draft202012Validator({**schema, "components": {"schemas": definitions.schemas}})


SCALARS = st.sampled_from([None, True, 0, 9, 10, -1, 2.0, 0.5, 10**30, "", "a", "calm", "too long", [], {}])
KEYS = st.sampled_from(
    ["from", "retries", "wait", "mode", "mood", "tags", "children", "extra", "task_name", "no"]
)
OBJECTS = st.dictionaries(KEYS, SCALARS, max_size=2).map(lambda fields: {"task_name": "a", **fields})


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(OBJECTS)
def test_the_schema_accepts_exactly_what_the_reader_does(value):
    codec = Codec()
    try:
        task = codec.read(Task, value)
    except Malformed:
        assert not validator(codec, reading=True).is_valid(value)
    else:
        validator(codec, reading=True).validate(value)
        validator(codec, reading=False).validate(codec.write(task))


@pytest.mark.parametrize("key", ["useWorktree", "use_worktrees", "UseWorktrees"])
def test_another_spelling_of_an_absent_field_is_refused_even_where_unknown_keys_are_ignored(key):
    @attrs.frozen
    class Team:
        use_worktrees: bool = False

    codec = Codec(camel_case=True, ignore_unknown=True)
    with pytest.raises(Malformed, match="did you mean 'useWorktrees'"):
        codec.read(Team, {key: True})
    assert codec.read(Team, {key: False, "useWorktrees": True, "colour": 1}) == Team(True)
