"""Unions, sets, tuples, TypedDicts, generics and `Annotated` constraints."""

import dataclasses
import enum
import json
import math
import subprocess
import sys
from datetime import date, datetime
from decimal import Decimal
from typing import Annotated, Any, Generic, Literal, NamedTuple, NotRequired, TypedDict, TypeVar

import annotated_types as at
import jsonschema
import pydantic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xmlpipeline import Secret
from xmlpipeline.errors import Invalid
from xmlpipeline.payloads import SchemaError, TypeCatalog, class_type, parse_json

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Cat:
    kind: Literal["cat"]
    lives: int


@dataclasses.dataclass(frozen=True)
class Dog:
    kind: Literal["dog"]
    name: str


@dataclasses.dataclass
class Batch(Generic[T]):
    items: list[T]
    rest: "Batch[T] | None" = None


@dataclasses.dataclass
class Litter(Batch[Cat]):
    mother: str = ""


class Address(TypedDict):
    city: str
    floor: "NotRequired[int | None]"


class Tagged(TypedDict, Generic[T]):
    tag: T


class Numbered(Tagged[int], total=False):
    note: str


class Point(NamedTuple):
    x: int
    y: "int"


class Size(enum.Enum):
    SMALL = 1
    LARGE = 2


@dataclasses.dataclass
class Left:
    child: "Left | Right | int"


@dataclasses.dataclass
class Right:
    child: "Left | Right | int"


def box(annotation):
    return class_type(dataclasses.make_dataclass("Box", [("value", annotation)]))


def model_box(annotation):
    return class_type(pydantic.create_model("Box", value=(annotation, ...)))


def refusal(kind, value):
    with pytest.raises(Invalid) as caught:
        kind.check({"value": value})
    return "; ".join(map(str, caught.value.details))


texts = st.text(max_size=6)
cats = st.builds(Cat, st.just("cat"), st.integers())
dogs = st.builds(Dog, st.just("dog"), texts)
LEAVES = [
    (str, texts),
    (int, st.integers()),
    (bool, st.booleans()),
    (date, st.dates()),
    (Size, st.sampled_from(Size)),
    (Cat | Dog, cats | dogs),
    (int | str | None, st.integers() | texts | st.none()),
    (float | bool | Cat, st.floats(allow_nan=False, allow_infinity=False) | st.booleans() | cats),
]


@st.composite
def typed_values(draw, depth=2):
    """An annotation, and a strategy for its values."""
    leaf, leaves = draw(st.sampled_from(LEAVES))
    key, keys = draw(st.sampled_from(LEAVES[:5]))
    if depth == 0:
        return leaf, leaves
    inner, values = draw(typed_values(depth - 1))
    lists = st.lists(values, max_size=2)
    choices = [
        (set[leaf], st.sets(leaves, max_size=3)),
        (frozenset[leaf], st.frozensets(leaves, max_size=3)),
        (tuple[leaf, inner], st.tuples(leaves, values)),
        (dict[key, inner], st.dictionaries(keys, values, max_size=2)),
        (list[inner] | str, lists | texts),
        (Batch[inner], st.builds(Batch, lists)),
    ]
    return draw(st.sampled_from(choices))


@pytest.mark.parametrize("make", [box, model_box])
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_any_value_of_any_type_arrives_as_it_was_sent(make, data):
    annotation, values = data.draw(typed_values())
    kind, value = make(annotation), data.draw(values)
    sent = kind.check({"value": value})
    jsonschema.validate(json.loads(sent.view), kind.json_schema())
    for again in (sent, kind.from_xml(sent.xml), kind.from_json(parse_json(sent.view))):
        assert (again.value.value, again.xml) == (value, sent.xml)
    kind.from_json(kind.example())


@pytest.mark.parametrize(
    ("annotation", "value", "content"),
    [
        (int | str, "5", "<str>5</str>"),
        (date | str, "2030-01-31", "<str>2030-01-31</str>"),
        (float | int, 5, "<int>5</int>"),
        (Cat | Dog, Cat("cat", 9), "<Cat><kind>cat</kind><lives>9</lives></Cat>"),
        (set[str], {"b", "c", "a"}, "<item>a</item><item>b</item><item>c</item>"),
        (tuple[int, str], (1, "a"), "<item1>1</item1><item2>a</item2>"),
        (Point, Point(1, 2), "<item1>1</item1><item2>2</item2>"),
        (dict[int, str], {7: "a"}, '<entry key="7">a</entry>'),
        (dict[Annotated[str, at.MinLen(1)], int], {'"\n': 1}, '<entry key="&quot;&#10;">1</entry>'),
        (Address, {"city": "Oslo"}, "<city>Oslo</city>"),
        (Numbered, {"tag": 1}, "<tag>1</tag>"),
        (TypedDict("Odd", {"@type": str}), {"@type": "a"}, "<_x0040_type>a</_x0040_type>"),
    ],
)
def test_the_stored_form(annotation, value, content):
    kind = box(annotation)
    xml = kind.check({"value": value}).xml
    assert xml == f"<Box><value>{content}</value></Box>"
    read = kind.from_xml(xml).value.value
    assert (read, type(read)) == (value, type(value))


def test_an_absent_key_of_a_typed_dict_differs_from_none():
    kind = class_type(Address)
    assert kind.from_xml(kind.check({"city": "", "floor": None}).xml).value == {"city": "", "floor": None}
    assert kind.check({"city": ""}).view == '{"city":""}'


@pytest.mark.parametrize(
    ("annotation", "value", "said"),
    [
        (int | str, [], "value: expected int or str, got a list"),
        (Cat | Dog, {"kind": "dog", "name": 5}, "value.name: expected text, got an integer"),
        (Cat | Dog, {"kind": "cow"}, "fits none of its types (as Cat, kind: must be one of: 'cat'; as Dog"),
        (tuple[int, str], [1], "value: must have a length of 2"),
        (dict[int, str], {"x": ""}, "value: a key: expected an integer"),
        (dict[int, str], {"1": "", 1: ""}, "two keys that mean the same"),
        (set[Any], [[]], "cannot be in a set"),
        (Numbered, {"tag": "a"}, "value.tag: expected an integer"),
        (Litter, {"items": [Dog("dog", "")]}, "value.items[0].kind: must be one of"),
    ],
)
def test_a_refusal_says_what_is_wrong(annotation, value, said):
    assert said in refusal(box(annotation), value)


def test_members_that_look_alike_are_not_tried_again_at_every_level():
    value = "neither"
    for _ in range(28):
        value = {"child": value}
    assert "fits none" in refusal(box(Left), value)
    box(Left).from_json(box(Left).example())


def test_a_secret_member_of_a_union_is_masked():
    sent = box(Secret | int).check({"value": "hunter2"})
    assert (sent.view, sent.secrets) == ('{"value":"***"}', ("hunter2",))


@pytest.mark.parametrize("argument", [Cat, list[Cat | None], dict[str, tuple[int, ...]], Literal["a", 1]])
def test_a_generic_class_is_found_again_by_its_ref(argument):
    kind = class_type(Batch[argument])
    assert TypeCatalog().find(kind.ref).xsd == kind.xsd


def test_a_generic_class_is_named_with_its_arguments():
    assert TypeCatalog().of_instance(Batch[Cat]([])).name == "BatchOfCat"


@dataclasses.dataclass
class Growing(Generic[T]):
    more: "Growing[list[T]] | None"


def test_a_generic_class_that_has_no_end_is_refused():
    with pytest.raises(SchemaError, match="ever longer arguments"):
        class_type(Growing[int])


@pytest.mark.parametrize("make", [box, model_box])
@pytest.mark.parametrize(
    ("annotation", "good", "bad", "facet", "keyword"),
    [
        (Annotated[int, at.Gt(0)], 1, 0, "minExclusive", "exclusiveMinimum"),
        (Annotated[int | None, pydantic.Field(le=0)], None, 1, "maxInclusive", "maximum"),
        (Annotated[int | float, at.Interval(ge=2, lt=3)], 2.5, 3, "maxExclusive", "minimum"),
        (Annotated[Decimal, at.Ge(0.1)], "0.1", "0.09", "minInclusive", "minimum"),
        (Annotated[int, at.MultipleOf(5), at.Gt(0)], 10, 11, "", "multipleOf"),
        (pydantic.condecimal(max_digits=3, decimal_places=1), "10.50", "1.25", "fractionDigits", ""),
        (Annotated[str, at.Len(1, 2)], "ab", "", "minLength", "maxLength"),
        (Annotated[str, pydantic.Field(pattern="^[a-c]+$")], "ab", "ab\n", "pattern", "pattern"),
        (Annotated[set[int], at.MaxLen(1)], [1, 1], [1, 2], 'maxOccurs="1"', "maxItems"),
        (list[pydantic.PositiveInt], [1], [1, -1], "minExclusive", "exclusiveMinimum"),
        (Annotated[pydantic.SecretStr, at.MinLen(6)], "hunter2", "short", "minLength", "minLength"),
        (pydantic.FiniteFloat, 1.0, math.inf, "", ""),
        (Annotated[str, at.Predicate(str.islower)], "a", "A", "", ""),
    ],
)
def test_a_constraint_is_enforced_and_published(make, annotation, good, bad, facet, keyword):
    kind = make(annotation)
    kind.check({"value": good})
    assert refusal(kind, bad).startswith("value")
    assert facet in kind.xsd and keyword in json.dumps(kind.json_schema())
    assert not kind.warnings
    kind.from_json(kind.example())


@pytest.mark.parametrize(
    ("annotation", "name"),
    [
        (Annotated[str, pydantic.StringConstraints(to_lower=True)], "to_lower"),
        (Annotated[str, pydantic.AfterValidator(str.lower)], "AfterValidator"),
        (Annotated[str, at.Gt(0)], "gt"),
    ],
)
def test_a_constraint_that_is_not_enforced_gives_a_warning_and_changes_nothing(annotation, name):
    kind = box(annotation)
    assert kind.warnings == (f"Box.value: {name} is not enforced",)
    assert kind.check({"value": "A"}).xml == "<Box><value>A</value></Box>"


def test_a_time_may_have_to_be_aware():
    assert "must have an offset" in refusal(box(Annotated[datetime, at.Timezone(...)]), "2030-01-01T00:00:00")


def test_pydantic_is_not_loaded_for_those_who_do_not_use_it():
    code = (
        "import sys, typing; from xmlpipeline.payloads import class_type\n"
        "class_type(typing.TypedDict('A', {'n': typing.Annotated[set[int] | str, 'x']})).check({'n': [1]})\n"
        "assert not {'pydantic', 'annotated_types'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
