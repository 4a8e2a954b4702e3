"""When a schedule is due. Moments are whole microseconds since the epoch, as in the journal."""

from datetime import UTC, datetime, tzinfo

import attrs
from cronsim import CronSim, CronSimError

from xmlpipeline.patterns.kernel import to_micros

SECOND = 1_000_000

_FIELDS = "five fields: minute, hour, day of the month, month and day of the week, such as '0 2 * * *'"
_SHORTHANDS = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}


@attrs.frozen
class Interval:
    """Due at fixed distances from the last due time."""

    length: int

    def __str__(self) -> str:
        return f"every {self.length}"

    def next_after(self, last: int) -> int:
        return last + self.length

    def latest(self, last: int, until: int) -> int:
        """The latest due time up to `until`. There must be one after `last`."""
        return until - (until - last) % self.length


@attrs.frozen
class Cron:
    """Due when the clocks of a time zone show a time that matches a line from `parse_cron`."""

    line: str
    zone: tzinfo

    def __str__(self) -> str:
        return f"{self.line} {self.zone}"

    def next_after(self, last: int) -> int:
        times = CronSim(self.line, datetime.fromtimestamp(last // SECOND, self.zone))
        # From within the hour that autumn repeats, cronsim may begin with a time in its first pass.
        return next(due for due in map(to_micros, times) if due > last)

    def latest(self, last: int, until: int) -> int:
        """The latest due time up to `until`. There must be one after `last`."""
        reach = 60 * SECOND
        while (due := self.next_after(max(last, until - reach))) > until and until - reach > last:
            reach *= 2
        while (later := self.next_after(due)) <= until:
            due = later
        return due


Timing = Interval | Cron


def parse_cron(text: str) -> str:
    """A cron line in the form that `Cron` takes. Raises `ValueError` with the cause."""
    fields = _SHORTHANDS.get(text.strip().lower(), text).upper().split()
    if text.lstrip().startswith("@") and len(fields) != 5:
        raise ValueError(f"expected one of {', '.join(_SHORTHANDS)}, or {_FIELDS}")
    if len(fields) != 5:
        advice = "; for seconds, use 'every'" if len(fields) == 6 else ""
        raise ValueError(f"expected {_FIELDS}, and this has {len(fields)}{advice}")
    minute, hour, *days = fields
    if hour != "*":
        # With a star at the start of either, cronsim would skip spring's missing hour and repeat autumn's.
        minute, hour = minute.replace("*", "0-59"), hour.replace("*", "0-23")
    line = " ".join([minute, hour, *days])
    try:
        next(CronSim(line, datetime.now(UTC)))
    except CronSimError as error:
        if "?" in days:
            raise ValueError("write * in place of ?") from None
        if days[0] in ("30", "31") and "day-of-month" in str(error):
            raise ValueError(f"no such month has a day {days[0]}; for a month's last day, write L") from None
        raise ValueError(f"{str(error).lower()}; expected {_FIELDS}") from None
    except StopIteration:
        raise ValueError("there is no date that matches this line") from None
    return line
