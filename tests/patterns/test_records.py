import json

import attrs
from hypothesis import given
from hypothesis import strategies as st

from xmlpipeline.journal import Record
from xmlpipeline.patterns.records import from_record, to_data


@attrs.frozen
class Part:
    name: str


@attrs.frozen
class Whole:
    listed: list[Part]
    fixed: tuple[Part, ...]
    named: dict[str, Part]
    maybe: Part | None
    free: object


@attrs.frozen
class LaterPart:
    name: str
    size: int = 1


parts = st.builds(Part, st.text())
plain = st.recursive(st.none() | st.integers() | st.text(), lambda inner: st.dictionaries(st.text(), inner))
wholes = st.builds(
    Whole, st.lists(parts), st.tuples(parts), st.dictionaries(st.text(), parts), st.none() | parts, plain
)


def read_as(cls, value):
    return from_record(Record("kind", "id", json.loads(json.dumps(to_data(value)))), cls)


@given(wholes)
def test_a_value_comes_back_as_it_was(whole):
    assert read_as(Whole, whole) == whole


def test_versions_before_and_after_a_new_field_read_each_others_records():
    assert read_as(LaterPart, Part("a")) == LaterPart("a", 1)
    assert read_as(Part, LaterPart("a", 2)) == Part("a")
