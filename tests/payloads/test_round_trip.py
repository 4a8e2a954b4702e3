"""Any value of any supported type arrives unchanged. The types are generated too."""

import dataclasses
import enum
import re
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from typing import Any, Literal
from uuid import UUID

import attrs
import jsonschema
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lxml import etree

from xmlpipeline.errors import Invalid
from xmlpipeline.payloads import class_type, parse_json

EXAMPLES = 120
quick = settings(
    max_examples=EXAMPLES,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)

AWKWARD = [
    " ",
    "\r\n",
    "\r",
    "\t",
    "]]>",
    "&lt;",
    "<a>",
    '"',
    "\0",
    "\x0b",
    "\x85",
    "\u2028",
    "\uffff",
    "\ufeff",
]
AWKWARD += ["_x0041_", "_x005F_", "_x0041", "_", "x", "é", "😀", "null", "***"]
texts = st.lists(st.sampled_from(AWKWARD) | st.text(max_size=3), max_size=4).map("".join)
integers = st.integers() | st.integers(-(10**80), 10**80)
zones = st.none() | st.integers(-840, 840).map(lambda minutes: timezone(timedelta(minutes=minutes)))
json_values = st.recursive(
    st.none() | st.booleans() | integers | st.floats(allow_nan=False, allow_infinity=False) | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=5,
)


class Mood(enum.Enum):
    SPACED = " a b "
    MARKUP = "<&\0>"
    NUMBER = 2
    FRACTION = 0.5
    PAIR = (1, 2)


SCALARS = [
    (str, texts),
    (int, integers),
    (float, st.floats()),
    (bool, st.booleans()),
    (bytes, st.binary(max_size=8)),
    (Decimal, st.builds(lambda digits, places: Decimal(f"{digits}E-{places}"), integers, st.integers(0, 60))),
    (date, st.dates()),
    (datetime, st.datetimes(timezones=zones).map(lambda moment: moment.replace(fold=0))),
    (UUID, st.uuids()),
    (Mood, st.sampled_from(Mood)),
    (Literal["", "a", 1, False], st.sampled_from(["", "a", 1, False])),
    (Any, json_values),
]


@st.composite
def annotations(draw, depth):
    """A type, with a strategy for its values."""
    kind = (
        draw(st.sampled_from(["scalar", "optional", "list", "tuple", "dict", "class"])) if depth else "scalar"
    )
    if kind == "scalar":
        return draw(st.sampled_from(SCALARS))
    if kind == "class":
        return draw(classes(depth - 1))
    inner, values = draw(annotations(depth - 1))
    return {
        "optional": (inner | None, st.none() | values),
        "list": (list[inner], st.lists(values, max_size=3)),
        "tuple": (tuple[inner, ...], st.lists(values, max_size=3).map(tuple)),
        "dict": (dict[str, inner], st.dictionaries(texts, values, max_size=3)),
    }[kind]


@st.composite
def classes(draw, depth):
    names = draw(st.lists(st.sampled_from(["a", "item", "entry", "key", "größe"]), unique=True, max_size=4))
    fields = {name: draw(annotations(depth)) for name in names}
    defaults = {name: draw(fields[name][1]) for name in names if draw(st.booleans())}
    factories = {name: lambda default=default: default for name, default in defaults.items()}
    if draw(st.booleans()):
        declared = {name: attrs.field(type=fields[name][0], factory=factories.get(name)) for name in names}
        cls = attrs.make_class("Made", declared, kw_only=True)
    else:
        specs = [
            (
                name,
                fields[name][0],
                dataclasses.field(default_factory=factories.get(name, dataclasses.MISSING)),
            )
            for name in names
        ]
        cls = dataclasses.make_dataclass("Made", specs, kw_only=True)
    return cls, st.builds(cls, **{name: values for name, (_, values) in fields.items()})


@quick
@given(st.data())
def test_any_value_arrives_unchanged_by_instance_xml_and_json(data):
    cls, instances = data.draw(classes(3))
    kind = class_type(cls)
    sent = data.draw(instances)
    payload = kind.check(sent)

    arrivals = [
        payload,
        kind.from_xml(payload.xml),
        kind.from_xml(payload.xml.encode("utf-16")),
        kind.from_json(parse_json(payload.view.encode())),
    ]

    # repr tells apart what == does not: -0.0 and 0.0, 1 and True, 1.0 and 1.00, two offsets; and NaN is NaN.
    assert [repr(each.value) for each in arrivals] == [repr(sent)] * 4
    assert {each.xml for each in arrivals} == {payload.xml}
    assert "\0" not in payload.xml + payload.view
    etree.XMLSchema(etree.fromstring(kind.xsd)).assertValid(etree.fromstring(payload.xml))
    describer = jsonschema.Draft202012Validator(kind.json_schema())
    describer.validate(kind.example())
    kind.from_json(kind.example())
    if not re.search('NaN"|Infinity"', payload.view):
        describer.validate(parse_json(payload.view))


@quick
@given(texts)
def test_any_text_arrives_unchanged_as_a_value_and_as_a_key(text):
    kind = box(dict[str, str])
    assert kind.from_xml(kind.check({"value": {text: text}}).xml).value.value == {text: text}


def box(annotation):
    return class_type(attrs.make_class("Box", {"value": attrs.field(type=annotation)}))


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        pytest.param(int, -(10**3999), id="huge"),
        (float, float("-inf")),
        (float, 5e-324),
        (Decimal, Decimal("1E+30")),
        (Decimal, Decimal("-0.000")),
        (Decimal, Decimal("1E-300")),
        (date, date.min),
        (datetime, datetime.max),
        (datetime, datetime(2030, 1, 1, tzinfo=timezone(timedelta(hours=23, seconds=1)))),
        pytest.param(str, "a" * 11_000_000, id="long"),
    ],
)
def test_extreme_values_arrive_equal(annotation, value):
    kind = box(annotation)
    payload = kind.check({"value": value})
    assert kind.from_xml(payload.xml).value.value == value
    assert kind.from_json(parse_json(payload.view)).value.value == value


@pytest.mark.parametrize(
    ("annotation", "value", "reason"),
    [
        (str, "a\ud800", "lone surrogate"),
        (dict[str, int], {"\udfff": 1}, "lone surrogate"),
        (dict[str, int], {1: 1}, "a key: expected text"),
        (Any, ["\ud800"], "lone surrogate"),
        (Any, float("nan"), "no NaN"),
        (Any, {"a": {1, 2}}, "value.a: expected a JSON value, got set"),
        pytest.param(int, 10**4000, "4000 digits", id="huge"),
        pytest.param(float, 10**400, "too large", id="overflow"),
        (Decimal, Decimal("NaN"), "finite"),
        (Decimal, "1E+999999999", "4000 digits"),
        (Decimal, "1E+" + "9" * 30, "4000 digits"),
        (datetime, datetime.min.replace(tzinfo=timezone(timedelta(hours=20))), "years 1 to 9999"),
    ],
)
def test_what_cannot_be_carried_is_refused_with_the_reason(annotation, value, reason):
    with pytest.raises(Invalid, match=reason):
        box(annotation).check({"value": value})


def test_a_json_number_reaches_a_decimal_field_with_every_digit():
    data = parse_json('{"value": 12345678901234567.890123}')
    assert box(Decimal).from_json(data).value.value == Decimal("12345678901234567.890123")
    assert type(box(Any).from_json(data).value.value) is float
