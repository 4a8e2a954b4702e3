"""Times of day, durations, paths, IP addresses and iterables, outside pydantic's models."""

import json
from collections.abc import Collection, Iterable
from dataclasses import make_dataclass
from datetime import time, timedelta, timezone
from ipaddress import IPv4Address, IPv6Network
from pathlib import Path, PureWindowsPath
from typing import Annotated
from zoneinfo import ZoneInfo

import attrs
import pytest
from annotated_types import Gt
from hypothesis import given
from hypothesis import strategies as st
from pydantic_core import to_jsonable_python

from xmlpipeline.client.wire import dumps
from xmlpipeline.errors import Invalid
from xmlpipeline.payloads import class_type


def box(annotation):
    return class_type(make_dataclass("Box", [("value", annotation)]))


def assert_arrives(kind, value):
    """By way of the journal, of the JSON view, and of the client."""
    payload = kind.check({"value": value})
    sent = json.loads(dumps({"value": value}))
    for copy in (kind.from_xml(payload.xml), kind.check(json.loads(payload.view)), kind.check(sent)):
        assert (copy.value.value, type(copy.value.value)) == (value, type(value))


DURATION, TIME = box(timedelta), box(time)
zones = st.none() | st.integers(-840, 840).map(lambda minutes: timezone(timedelta(minutes=minutes)))


@given(st.timedeltas(), st.times(timezones=zones))
def test_any_duration_and_time_arrives(duration, clock):
    assert_arrives(DURATION, duration)
    assert_arrives(TIME, clock)
    assert DURATION.check({"value": to_jsonable_python(duration)}).value.value == duration


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        (timedelta, timedelta.min),
        (timedelta, timedelta.max),
        (Path, Path("a <b>/\x01é ")),
        (PureWindowsPath, PureWindowsPath(r"C:\a")),
        (IPv4Address, IPv4Address("192.0.2.7")),
        (IPv6Network, IPv6Network("2001:db8::/32")),
        (Path | None, Path("a")),
        (int | timedelta, timedelta(0)),
        (dict[time, Path], {time(9): Path("a")}),
    ],
)
def test_it_arrives_as_it_was_sent(annotation, value):
    kind = box(annotation)
    if isinstance(value, dict):
        assert kind.from_xml(kind.check({"value": value}).xml).value.value == value
    else:
        assert_arrives(kind, value)


@pytest.mark.parametrize(
    ("annotation", "value", "said"),
    [
        *[(timedelta, text, "such as PT1H30M") for text in ("P", "PT", "P1DT", "1h", 60)],
        (timedelta, "P1000000000D", "longer than"),
        (time, "25:00", "not a time of day"),
        (time, time(9, tzinfo=ZoneInfo("Europe/Berlin")), "fixed offset"),
        (Path, 5, "expected a path"),
        (IPv4Address, "::1", "not an IPv4 address"),
        (Iterable[str], "abc", "expected a list"),
    ],
)
def test_what_does_not_fit_is_refused(annotation, value, said):
    with pytest.raises(Invalid, match=said):
        box(annotation).check({"value": value})


def test_validators_run_on_them():
    @attrs.define
    class Slot:
        length: timedelta = attrs.field(validator=attrs.validators.gt(timedelta(0)))
        at: time = attrs.field(validator=attrs.validators.in_([time(9), time(10)]))

    assert (
        class_type(Slot).check({"length": "PT90M", "at": "09:00"}).view
        == '{"length":"PT1H30M","at":"09:00:00"}'
    )
    with pytest.raises(Invalid, match="length: must be greater"):
        class_type(Slot).check({"length": "PT0S", "at": "09:00"})


@pytest.mark.parametrize("annotation", [Iterable[int], Collection[int]])
def test_an_iterable_arrives_as_a_list(annotation):
    for value in ([1], {1}, {"a": 1}.values(), range(1, 2)):
        assert box(annotation).check({"value": value}).value.value == [1]


def test_a_bound_in_annotated_is_enforced():
    with pytest.raises(Invalid, match="must be greater"):
        box(Annotated[timedelta, Gt(timedelta(0))]).check({"value": "PT0S"})
