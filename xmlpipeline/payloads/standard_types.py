"""The shapes of times of day, durations, paths and IP addresses.

A pydantic model reads these itself, and writes them in the same forms.
"""

import ipaddress
import re
from collections.abc import Mapping
from datetime import time, timedelta, timezone
from pathlib import Path, PurePath, PurePosixPath, PureWindowsPath
from typing import Any, ClassVar

from xmlpipeline.payloads.problems import Mismatch, expected
from xmlpipeline.payloads.scalars import Scalar, Text, validate_text

_TIME = re.compile(r"[0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?(Z|[+-][0-9]{2}(:?[0-9]{2})?)?")
_DURATION = re.compile(
    r"(?P<sign>-)?P(?=.)(?:(?P<years>\d{1,20})Y)?(?:(?P<weeks>\d{1,20})W)?(?:(?P<days>\d{1,20})D)?"
    r"(?:T(?=.)(?:(?P<hours>\d{1,20})H)?(?:(?P<minutes>\d{1,20})M)?"
    r"(?:(?P<seconds>\d{1,20})(?:\.(?P<fraction>\d+))?S)?)?",
    re.ASCII,
)


class Time(Scalar):
    builtin = "xs:time"
    schema: ClassVar = {"type": "string", "format": "time"}
    sample = "09:30:00+00:00"

    def validate(self, value: Any, levels: int) -> time:
        if isinstance(value, str) and _TIME.fullmatch(value):
            try:
                value = time.fromisoformat(value)
            except ValueError:
                raise Mismatch("is not a time of day") from None
        if not isinstance(value, time):
            raise expected("a time of day such as 09:30:00", value)
        zone = None
        if value.tzinfo is not None:
            offset = value.utcoffset()
            if offset is None or abs(offset) > timedelta(hours=14) or offset % timedelta(minutes=1):
                raise Mismatch("must have no zone, or a fixed offset in whole minutes of at most 14 hours")
            zone = timezone(offset)
        return time(value.hour, value.minute, value.second, value.microsecond, zone)


class Duration(Scalar):
    """A `timedelta`, in ISO 8601. A year is 365 days, as pydantic writes it. Months are refused."""

    builtin = "xs:duration"
    schema: ClassVar = {"type": "string", "format": "duration"}
    sample = "PT1H30M"

    def validate(self, value: Any, levels: int) -> timedelta:
        if isinstance(value, timedelta):
            return timedelta(value.days, value.seconds, value.microseconds)
        if not isinstance(value, str) or not (match := _DURATION.fullmatch(value)):
            raise expected(f"a duration in days, hours, minutes and seconds, such as {self.sample}", value)
        parts = match.groupdict("")
        sign = -1 if parts.pop("sign") else 1
        parts["microseconds"] = parts.pop("fraction").ljust(6, "0")[:6]
        amounts = {unit: sign * int(digits or 0) for unit, digits in parts.items()}
        amounts["days"] += 365 * amounts.pop("years")
        try:
            return timedelta(**amounts)
        except OverflowError:
            raise Mismatch("is longer than 999,999,999 days") from None

    def lexical(self, value: timedelta) -> str:
        length = abs(value)
        minutes, whole_seconds = divmod(length.seconds, 60)
        hours, minutes = divmod(minutes, 60)
        seconds = f"{whole_seconds}.{length.microseconds:06}".rstrip("0").rstrip(".")
        clock = "".join(each for each in (f"{hours}H", f"{minutes}M", f"{seconds}S") if each[:-1] != "0")
        units = (f"{length.days}D" if length.days else "") + (f"T{clock}" if clock else "")
        return f"{'-' if value.days < 0 else ''}P{units or 'T0S'}"


class Spelled(Text):
    """A value that travels as its `str`, from which its class makes it again."""

    def __init__(self, cls: type, noun: str, sample: str) -> None:
        self._cls = cls
        self._accepted = PurePath if issubclass(cls, PurePath) else cls
        self._noun = noun
        self.sample = sample

    def validate(self, value: Any, levels: int) -> Any:
        if not isinstance(value, str | self._accepted):
            raise expected(f"{self._noun} such as {self.sample}", value)
        try:
            return self._cls(validate_text(self.lexical(value)))
        except ValueError:
            raise Mismatch(f"is not {self._noun} such as {self.sample}") from None

    def xml(self, value: Any, secrets: list[str] | None) -> str:
        return super().xml(str(value), secrets)

    def view(self, value: Any) -> str:
        return super().view(str(value))


STANDARD_TYPES: Mapping[type, Scalar] = {
    time: Time(),
    timedelta: Duration(),
    **{cls: Spelled(cls, "a path", "notes.txt") for cls in (PurePath, Path, PurePosixPath, PureWindowsPath)},
    **{
        cls: Spelled(cls, noun, sample)
        for cls, noun, sample in [
            (ipaddress.IPv4Address, "an IPv4 address", "192.0.2.1"),
            (ipaddress.IPv6Address, "an IPv6 address", "2001:db8::1"),
            (ipaddress.IPv4Network, "an IPv4 network", "192.0.2.0/24"),
            (ipaddress.IPv6Network, "an IPv6 network", "2001:db8::/32"),
        ]
    },
}
