"""Parses and formats timestamps."""

import re
from datetime import UTC, datetime, timedelta, timezone
from functools import lru_cache

from .dates import RESPELLINGS, WRITTEN_TIME, possible_dates, zone_and_year

LATEST = 1e11
MILLISECONDS_FROM = 1e11
"""An epoch number from here up is in milliseconds: as seconds it would be past the year 5000."""
MICROSECONDS = (1e15, 4e15)
"""The years 2001 to 2096. A number in this range is in microseconds, and in 1,000 times it nanoseconds."""
COMPACT = (1.97e13, 2.1e13)
"""Numbers such as 20240905143000, which spell a date and time. The seconds may be left off."""

_EXPECTED = "must be ISO 8601, a date in no doubt of its order, or an epoch number"
_LONGEST_TEXT = 100
_EPOCH = datetime.fromtimestamp(0, UTC)
_EXACT = (1e7, 9e9)
"""Between these seconds, floats count microseconds exactly, and more quickly than `round(value, 6)`."""
_WRITTEN_TIME = re.compile(WRITTEN_TIME, re.ASCII)
_MINUTES = [f"{it // 60:02}:{it % 60:02}:" for it in range(1440)]
_SECONDS, _MILLIS = [f"{it:02}." for it in range(60)], [f"{it:03}" for it in range(1000)]


def parse_time(value: object) -> float:
    """Epoch seconds, to the microsecond. A time with no offset is UTC."""
    if type(value) is float and _EXACT[0] <= value < _EXACT[1]:
        fraction = value % 1.0
        return ((value - fraction) * 1e6 + round(fraction * 1e6)) / 1e6
    try:
        if isinstance(value, str):
            is_number = value[4:5] != "-" and value.replace(".", "", 1).isdigit()
            value = float(value) if is_number else _of_text(value)
        if isinstance(value, datetime):
            seconds = (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp()
        elif isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e30:
            seconds = _of_number(value)
        else:
            raise ValueError
    except ValueError:
        raise ValueError(_EXPECTED) from None
    if not 0 <= seconds < LATEST:
        raise ValueError(f"{_EXPECTED}, between the years 1970 and 5000")
    return seconds


def _of_number(number: float) -> float:
    if number < MILLISECONDS_FROM:
        return round(float(number), 6)
    if COMPACT[0] <= (digits := 100 * number if number < 1e12 else number) < COMPACT[1]:
        return datetime.strptime(f"{int(digits)}Z", "%Y%m%d%H%M%S%z").timestamp()
    if number >= MICROSECONDS[0]:
        for microseconds in (float(number), float(number) / 1000):
            if MICROSECONDS[0] <= microseconds < MICROSECONDS[1]:
                return round(microseconds) / 1e6
    return round(number / 1000, 6)


def _of_text(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        if len(text := text.strip()) > _LONGEST_TEXT:
            raise
    parts = _WRITTEN_TIME.match(text)
    if parts and (not parts["hour"] or len(parts["date"]) < 3):
        respelled = text
        for pattern, replacement in RESPELLINGS:
            respelled = re.sub(pattern, replacement, respelled)
        parts = _WRITTEN_TIME.match(respelled)
    return (parts and _of_parts(parts)) or datetime.fromisoformat(text.upper())


def _of_parts(parts: re.Match[str]) -> datetime | None:
    tail = zone_and_year(parts["tail"] or "", zone_given=False)
    if tail is None or (day := possible_dates(f"{parts['date']} {tail.year}".strip()).get(None)) is None:
        return None
    hour, minute, second = (int(parts[name] or 0) for name in ("hour", "minute", "second"))
    if parts["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (parts["half"] in "pP")
    microsecond = int((parts["fraction"] or "").ljust(6, "0"))
    zone = timezone(timedelta(seconds=tail.offset_seconds or 0))
    return datetime(day.year, day.month, day.day, hour, minute, second, microsecond, zone)


@lru_cache(maxsize=4096)  # a score repeats the times of the one before
def iso(seconds: float) -> str:
    """ISO 8601 in UTC, always to the microsecond, so that text order is time order."""
    if seconds > 2 * LATEST:
        seconds = 2 * LATEST
    whole = int(seconds)
    micros = round((seconds - whole) * 1e6)
    if not 0 <= micros < 1_000_000:
        whole, micros = whole + micros // 1_000_000, micros % 1_000_000
    day, minute = _day(whole // 86_400), _MINUTES[whole // 60 % 1440]
    return f"{day}{minute}{_SECONDS[whole % 60]}{_MILLIS[micros // 1000]}{_MILLIS[micros % 1000]}Z"


@lru_cache(maxsize=4096)
def _day(number: int) -> str:
    return datetime.fromtimestamp(86_400 * number, UTC).isoformat()[:11]
