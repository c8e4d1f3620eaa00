"""Durations and shares, as people write and read them."""

import math
import re
from collections.abc import Sequence

UNKNOWN = "unknown"

_UNITS = {"d": 86_400.0, "h": 3600.0, "min": 60.0, "s": 1.0}


def duration(seconds: float, unit: str | None = None) -> str:
    """Such as "45 s", "4.2 min" or "12 d"."""
    if math.isnan(seconds):
        return UNKNOWN
    unit = unit or unit_for(seconds)
    value = seconds / _UNITS[unit]
    return f"{value:,.0f} {unit}" if value >= 100 else f"{float(f'{value:.3g}'):g} {unit}"


def durations(*seconds: float) -> list[str]:
    """All in one unit, so that they can be compared at a glance. The shortest is at least one of it."""
    positive = [it for it in seconds if it > 0] or [0.0]
    unit = unit_for(min(math.sqrt(min(positive) * max(positive)), 2 * min(positive)))
    return [duration(it, unit) for it in seconds]


def rows_of_durations(rows: Sequence[Sequence[float]]) -> list[list[str]]:
    """In the unit that suits the least first cell. A row that would run into thousands takes its own."""
    shared = unit_for(min((row[0] for row in rows if not math.isnan(row[0])), default=0))
    units = (
        shared if max(row) < 1000 * _UNITS[shared] else unit_for(max(row[0], max(row) / 500)) for row in rows
    )
    return [[duration(it, unit) for it in row] for row, unit in zip(rows, units, strict=True)]


def unit_for(seconds: float) -> str:
    """The largest unit that the time holds at least twice."""
    return next((unit for unit, size in _UNITS.items() if seconds >= 2 * size), "s")


def in_hours(hours: float) -> str:
    """The bare number, for a heading or a sentence that names the unit."""
    return f"{hours:,.{int(abs(hours) < 100)}f}"


def percent(share: float) -> str:
    """A target as its user would have typed it: 10%, 2.5%."""
    return f"{100 * share:.3g}%"


def rate(share: float | None) -> str:
    """A measured share, which is never shown as nothing. None or NaN is one that the data cannot show."""
    if share is None or math.isnan(share):
        return UNKNOWN
    return f"{share:.1%}" if share >= 0.0005 else "under 0.1%"


def parse_duration(text: str) -> float:
    """Seconds, from such as `900`, `15m` or `2 h`."""
    if not (match := re.fullmatch(r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*(s|m|min|h|d|)", text.strip())):
        raise ValueError(f"{text!r} must be a number of seconds, or like 15m, 2h or 3d")
    return float(match[1]) * _UNITS[{"": "s", "m": "min"}.get(match[2], match[2])]


def parse_share(text: str) -> float:
    """From such as `0.05` or `5%`."""
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise ValueError(f"{text!r} must be a share, like 0.05 or 5%") from None
