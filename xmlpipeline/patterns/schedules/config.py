"""The `schedules` section."""

from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, available_timezones

import attrs

from xmlpipeline.errors import NotFound, Refusal, suggestion
from xmlpipeline.patterns.kernel import Registry, describe
from xmlpipeline.patterns.schedules.timing import SECOND, Cron, Interval, Timing, parse_cron
from xmlpipeline.payloads.secret import leaves
from xmlpipeline.settings import ConfigSection, OrganismSpec
from xmlpipeline.settings.base_types import Anything, Text
from xmlpipeline.settings.field_types import AGENT, AgentOrTool, PathSegment, Seconds
from xmlpipeline.settings.load_context import LoadContext, Section
from xmlpipeline.settings.mistakes import Mistake, Place, quoted

MAX_CRON_LENGTH = 200
MIN_INTERVAL = 0.1


class _CronLine(Text):
    expected = "a cron line in quotes, such as '0 2 * * *'"

    def parse(self, text: str, context: LoadContext) -> str:
        if len(text) > MAX_CRON_LENGTH:
            raise Mistake(f"a cron line has at most {MAX_CRON_LENGTH} characters")
        try:
            parse_cron(text)
        except ValueError as error:
            raise Mistake(str(error)) from None
        return text


@cache
def _time_zones() -> set[str]:
    return available_timezones() - {"localtime"}  # That would be another zone on each machine.


class _TimeZone(Text):
    expected = "the name of a time zone, such as Europe/Berlin"

    def parse(self, text: str, context: LoadContext) -> str:
        if text in _time_zones():
            return text
        # Only places are suggested: EST looks like CEST, and Etc/GMT+2 is two hours behind GMT.
        places = [name for name in sorted(_time_zones()) if "/" in name and not name.startswith("Etc/")]
        in_region = (name for name in places if name.lower().endswith(f"/{text.lower().replace(' ', '_')}"))
        advice = suggestion(next(in_region, text), [*places, "UTC"], cutoff=0.85)
        raise Mistake(f"unknown time zone {quoted(text)}{advice or f'; expected {self.expected}'}")


class _Interval(Seconds):
    def parse(self, text: str, context: LoadContext) -> float:
        if (seconds := super().parse(text, context)) < MIN_INTERVAL:
            raise Mistake(f"must be at least {MIN_INTERVAL * 1000:g}ms")
        return seconds


class _Address(AgentOrTool):
    def resolve(self, name: str, place: Place, context: LoadContext) -> None:
        super().resolve(name.partition("/")[0], place, context)


@attrs.frozen(kw_only=True)
class ScheduleSpec:
    name: Annotated[str, PathSegment("schedule")]
    cron: Annotated[str | None, _CronLine()] = None
    """Minute, hour, day of the month, month and day of the week; or a shorthand such as @daily."""
    timezone: Annotated[str | None, _TimeZone()] = None
    """Whose clocks `cron` goes by. Left out, UTC."""
    every: Annotated[float | None, _Interval()] = None
    """The time between runs, in place of `cron`."""
    to: Annotated[str, _Address(AGENT)]
    payload: Annotated[Mapping[str, Any], Anything()] = attrs.field(factory=dict)
    overlap: Literal["skip", "allow"] = "skip"
    """What a due time does while the schedule's last thread is still active."""
    missed: Literal["once", "skip"] = "once"
    """Whether the due times that passed while no node was running get one run between them, or none."""

    @property
    def timing(self) -> Timing:
        if self.every is not None:
            return Interval(round(self.every * SECOND))
        return Cron(parse_cron(self.cron or ""), ZoneInfo(self.timezone or "UTC"))

    def check(self, section: Section) -> None:
        if (self.cron is None) == (self.every is None):
            section.report("a schedule needs either 'cron' or 'every', and not both")
        elif self.every is not None and self.timezone is not None:
            section.report("'every' is the same in all time zones; for a time of day, use 'cron'", "timezone")

    def check_in(self, organism: OrganismSpec, section: Section) -> None:
        agents = [agent for agent in organism.agents if agent.name == self.to.partition("/")[0]]
        if not agents:  # It is an MCP tool, whose schema is not known until its server has started.
            return
        try:
            secrets = Registry(organism, agents).accept(self.to, self.payload).payload.secrets
        except Refusal as refusal:
            section.report(f"this cannot be sent to {quoted(self.to)}: {describe(refusal)}", "payload")
            return
        place = [each.name for each in SCHEDULES.of(organism)].index(self.name)
        if set(secrets) & set(map(str, leaves(organism.shown["schedules"][place].get("payload")))):
            section.report(
                "the API shows this file, so give a secret field's value as ${VARIABLE}", "payload"
            )


SCHEDULES: ConfigSection[tuple[ScheduleSpec, ...]] = ConfigSection("schedules", tuple[ScheduleSpec, ...], ())


def find_schedule(spec: OrganismSpec, name: str) -> ScheduleSpec:
    schedules = {schedule.name: schedule for schedule in SCHEDULES.of(spec)}
    if name not in schedules:
        raise NotFound(f"there is no schedule {name[:100]!r}{suggestion(name, schedules)}")
    return schedules[name]
