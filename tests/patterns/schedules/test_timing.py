import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from xmlpipeline.config import ConfigError, config_from_mapping, load_config
from xmlpipeline.journal import to_micros
from xmlpipeline.patterns.schedules.timing import SECOND, Cron, Interval, parse_cron

ZONES = ["Europe/Berlin", "America/New_York", "Australia/Lord_Howe", "America/Santiago", "Asia/Kolkata"]
LINES = ["30 2 * * *", "*/20 1-3 * * *", "0 */2 * * *", "15 * * * *", "0 0 * * *", "0 2,3 * * SUN"]


def moment(text):
    return to_micros(datetime.fromisoformat(text))


def due_between(timing, after, until):
    times = []
    while (after := timing.next_after(after)) <= until:
        times.append(after)
    return times


def in_berlin(line, day):
    start = moment(f"{day}T00:00Z") - 3600 * SECOND
    times = due_between(Cron(parse_cron(line), ZoneInfo("Europe/Berlin")), start, start + 4 * 3600 * SECOND)
    return [datetime.fromtimestamp(t / SECOND, ZoneInfo("Europe/Berlin")).strftime("%H:%M%z") for t in times]


@pytest.mark.parametrize(
    ("line", "spring", "autumn"),
    [
        ("30 2 * * *", "03:00+0200", "02:30+0200"),
        ("0 2,3 * * *", "03:00+0200", "02:00+0200 03:00+0100"),
        ("*/30 2 * * *", "03:00+0200", "02:00+0200 02:30+0200"),
        ("0 */2 * * *", "03:00+0200 04:00+0200", "02:00+0200 04:00+0100"),
        (
            "30 * * * *",
            "00:30+0100 01:30+0100 03:30+0200 04:30+0200",
            "01:30+0200 02:30+0200 02:30+0100 03:30+0100",
        ),
    ],
)
def test_a_named_hour_comes_once_when_the_clocks_change_and_hourly_stays_hourly(line, spring, autumn):
    assert (in_berlin(line, "2027-03-28"), in_berlin(line, "2027-10-31")) == (spring.split(), autumn.split())


@pytest.mark.parametrize("zone", ZONES)
def test_the_due_times_are_the_same_from_wherever_they_are_looked_for(zone):
    chance, tz = random.Random(zone), ZoneInfo(zone)
    days = [datetime(2027, 1, 1, tzinfo=UTC) + timedelta(days=n) for n in range(365)]
    changes = [
        d for d in days if d.astimezone(tz).utcoffset() != (d + timedelta(1)).astimezone(tz).utcoffset()
    ]
    for day in changes or days[:1]:
        start, end = to_micros(day - timedelta(8)), to_micros(day + timedelta(9))
        for line in LINES:
            timing = Cron(parse_cron(line), tz)
            times = due_between(timing, start, end)
            for _ in range(12):
                at = to_micros(day) + chance.randrange(86400 * SECOND)
                assert timing.next_after(at) == min(t for t in times if t > at), (line, at)
                assert timing.latest(start, at) == max(t for t in times if t <= at), (line, at)


def test_an_interval_keeps_its_phase():
    assert (Interval(30).next_after(7), Interval(30).latest(7, 126), Interval(30).latest(7, 127)) == (
        37,
        97,
        127,
    )


@pytest.mark.parametrize(
    ("settings", "line", "problem"),
    [
        ("cron: 0 2 * *", 6, "expected five fields"),
        ("cron: 0 0 2 * * *", 6, "this has 6; for seconds, use 'every'"),
        ("cron: 0 25 * * *", 6, "bad hour"),
        ("cron: 0 0 30 2 *", 6, "no such month has a day 30"),
        ("cron: 0 0 32 * *", 6, "bad day-of-month"),
        ("cron: 0 0 * * ?", 6, "write * in place of ?"),
        ("cron: '@daily'\n    timezone: CEST", 7, "'CEST'; expected the name of a time zone"),
        ("cron: '@daily'\n    timezone: GMT+2", 7, "; expected the name of a time zone"),
        ("cron: '@daily'\n    timezone: New York", 7, "did you mean 'America/New_York'?"),
        ("cron: '@reboot'", 6, "expected one of @hourly"),
        (f"cron: {'1,' * 200}1 * * * *", 6, "at most 200 characters"),
        ("cron: '@daily'\n    timezone: Berlin", 7, "did you mean 'Europe/Berlin'?"),
        ("cron: '@daily'\n    timezone: ../../etc/hostname", 7, "unknown time zone"),
        ("every: 1ms", 6, "at least 100ms"),
        ("every: 1h\n    timezone: UTC", 7, "for a time of day, use 'cron'"),
        ("every: 1h\n    cron: '@daily'", 4, "either 'cron' or 'every'"),
        ("overlap: allow", 4, "either 'cron' or 'every'"),
        ("every: 1h\n    payload: {dayz: 1}", 7, "dayz"),
        ("every: 1h\n    payload: {pin: hunter2}", 7, "give a secret field's value as ${VARIABLE}"),
        ("every: 1h\n    missed: all", 7, "once"),
        ("every: 1h\n  - {name: a, every: 1h, to: report}", 7, "already declared on line 4"),
        ("every: 1h\n  - {name: b, every: 1h, to: reprot/1}", 7, "did you mean 'report'?"),
        ("every: 1h\n  - {name: b/c, every: 1h, to: report}", 7, "a name of up to 64"),
    ],
)
def test_a_mistake_has_its_line_and_its_cause(tmp_path, settings, line, problem):
    agent = "{name: report, handler: tests.support.kernel.echo, payload: {days: 'int?', pin: 'secret?'}}"
    file = tmp_path / "organism.yaml"
    file.write_text(f"agents:\n  - {agent}\nschedules:\n  - name: a\n    to: report\n    {settings}\n")
    with pytest.raises(ConfigError) as refused:
        load_config(file)
    [mistake] = refused.value.details
    assert f"organism.yaml:{line}:" in mistake.path
    assert problem in mistake.problem


def test_a_secret_field_may_come_from_a_variable(tmp_path, monkeypatch):
    monkeypatch.setenv("PIN", "hunter2")
    agent = {"name": "report", "handler": "tests.support.kernel.echo", "payload": {"pin": "secret"}}
    schedule = {"name": "a", "every": "1h", "to": "report", "payload": {"pin": "${PIN}"}}
    spec = config_from_mapping({"agents": [agent], "schedules": [schedule]}, tmp_path)
    assert (spec.schedules[0].payload, spec.shown["schedules"]) == ({"pin": "hunter2"}, [schedule])
