"""Adds up the engine's counts by the viewer's days and weeks, and says what they can support."""

import asyncio
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from pydantic import Field

from ...engine.closure.deadlines import ClosurePolicy
from ...engine.monitoring.results import ANSWER_SECONDS, QUARTER_SECONDS, WITHHELD, counts_in
from ...engine.monitoring.risk import MOST_HIDDEN, share_yet_to_return, wilson_interval
from ...engine.section import DAY
from ...engine.stored import results_key
from ...runtime.backend import Backend, Unavailable
from ...runtime.conversations import rules_of
from .head import PoolQuery
from .paging import Json
from .recent import Recent

DAYS, WEEKS = 14, 12
TRIAL_DAYS = 28
LEAST_JUDGED = 100
CLOSE_ENOUGH = 1.5
"""A rule is tuned to use all of its allowance, so the interval's top can only be asked to be near it."""
_WIDEST_UNLIMITED = 0.1
_LEAST_PENDING = 0.01
_QUARTERS = int(DAY // QUARTER_SECONDS)

Counts = Counter[str]


class ResultsQuery(PoolQuery):
    zone: str = Field("UTC", max_length=100)


class Kept(NamedTuple):
    days: Mapping[int, bytes]
    policy: ClosurePolicy


class ResultsReader:
    """Each stored day is a fetch from Kafka, so those that seldom change are fetched seldom."""

    def __init__(self) -> None:
        self._older = Recent[dict[int, bytes]](60.0, 30.0)

    async def read(self, backend: Backend, pool: str, now: float) -> Kept:
        async def days(numbers: range) -> dict[int, bytes]:
            keys = {results_key(pool, number): number for number in numbers}
            return {keys[key]: value for key, value in (await backend.read_state(pool, keys.keys())).items()}

        today = int(now // DAY)
        older = await self._older.get((pool, today), lambda: days(range(today - 7 * WEEKS - 1, today - 1)))
        if older.value is None:
            raise Unavailable(older.problem)
        policy = (await rules_of(backend, pool, None)).policies.of(None)
        return Kept(older.value | await days(range(today - 1, today + 1)), policy)


async def results_view(kept: Kept, zone_name: str, now: float) -> Json:
    zone = _zone(zone_name)
    today = datetime.fromtimestamp(now, zone).date()
    monday = today - timedelta(today.weekday())
    pending = [*_pending(kept, now)]

    async def period(first: date, days: int) -> Json:
        await asyncio.sleep(0)
        start, end = (
            datetime.combine(it, time(), zone).timestamp() for it in (first, first + timedelta(days))
        )
        counts = _between(kept, start, end, pending)
        figures = {"live": _figures(counts, ""), "withheld": _figures(counts, WITHHELD)}
        return {"id": f"{first}+{days}", "first": str(first), "days": days, **figures}

    return {
        "zone": str(zone),
        "days": [await period(today - timedelta(back), 1) for back in range(DAYS)],
        "weeks": [await period(monday - timedelta(weeks=back), 7) for back in range(WEEKS)],
        "timeout_seconds": kept.policy.present_timeout_seconds,
        "trial": _trial(kept, now, pending),
    }


def _zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return UTC


_Pending = list[tuple[float, str, float]]


def _pending(kept: Kept, now: float) -> Iterator[tuple[float, str, float]]:
    """For each recent quarter, the closes' worth of watching that is still to come."""
    earliest = now - min(kept.policy.return_window_seconds, 7 * DAY) - QUARTER_SECONDS
    for number, value in kept.days.items():
        counts = counts_in(value) if (number + 1) * DAY > earliest else {}
        for group in ("", WITHHELD):
            for quarter, judged in counts.get(f"{group}judged", {}).items():
                if (start := number * DAY + quarter * QUARTER_SECONDS) > earliest:
                    age = now - start - QUARTER_SECONDS  # the least that it can be
                    yield start, f"{group}pending", judged * share_yet_to_return(kept.policy, age)


def _between(kept: Kept, start: float, end: float, pending: _Pending) -> Counts:
    counts, first, last = Counts(), math.ceil(start / QUARTER_SECONDS), math.ceil(end / QUARTER_SECONDS)
    for number in range(first // _QUARTERS, math.ceil(last / _QUARTERS)):
        if value := kept.days.get(number):
            offset = number * _QUARTERS
            counts.update(_sums(value, max(first - offset, 0), min(last - offset, _QUARTERS)))
    for at, name, amount in pending:
        if start <= at < end:
            counts.update({name: amount})
    return counts


@lru_cache(maxsize=1024)
def _sums(day: bytes, first: int, end: int) -> dict[str, float]:
    return {
        name: sum(count for quarter, count in quarters.items() if first <= quarter < end)
        for name, quarters in counts_in(day).items()
    }


def _figures(counts: Counts, group: str) -> Json | None:
    own = _group(counts, group)
    if not (own["judged"] or own["closed"] or own["reminded"]):
        return None
    answered = [(limit, own[f"answered_{limit or 'later'}"]) for limit in (*ANSWER_SECONDS, None)]
    return _returns(own) | {
        **{name: own[name] for name in ("closed", "timed", "reminded", "unanswered")},
        "freed_seconds": max(own["freed_seconds"], 0) if own["timed"] else None,
        "answered": answered,
    }


def _returns(counts: Counts) -> Json:
    """The interval's top allows for the returns that were hidden, and for those that may yet come."""
    judged, came_back = counts["judged"], max(counts["came_back"], 0)
    watched = max(judged - counts["hidden"] - counts["pending"], came_back)
    low, high = wilson_interval(came_back, judged)[0], wilson_interval(came_back, watched)[1]
    allowed = counts["allowed"] / judged if judged and counts["limited"] == judged else None
    is_hidden = counts["hidden"] > MOST_HIDDEN * judged
    return {
        "judged": judged,
        "came_back": came_back,
        "allowed": allowed,
        "limited": counts["limited"],
        "low": low,
        "high": high,
        "is_added": counts["added"] > 0,
        "is_hidden": is_hidden,
        "may_rise": counts["pending"] > _LEAST_PENDING * judged,
        "verdict": _verdict(judged, came_back, (low, high), allowed, is_hidden),
    }


def _verdict(
    judged: int, came_back: int, interval: tuple[float, float], allowed: float | None, is_hidden: bool
) -> str:
    low, high = interval
    if allowed is not None and low > allowed:
        return "over"
    if is_hidden:
        return "hidden"
    if allowed is None:
        return "no_limit" if judged >= LEAST_JUDGED and high - low <= _WIDEST_UNLIMITED else "too_few"
    if judged < LEAST_JUDGED or high > CLOSE_ENOUGH * allowed:
        return "too_few"
    return "near" if round(came_back / judged, 3) > round(allowed, 3) else "as_allowed"


def _trial(kept: Kept, now: float, pending: _Pending) -> Json:
    """The withheld closes under the present rule. They must span a day, to have seen every shift."""
    start, first, last = now - TRIAL_DAYS * DAY, math.inf, -math.inf
    spans = [_spans(value, number) for number, value in kept.days.items() if (number + 1) * DAY > start]
    start = max([start, *(ruled_from for ruled_from, _ in spans)])
    for _, times in spans:
        if later := [it for it in times if it >= start]:
            first, last = min(first, later[0]), max(last, later[-1])
    found = _returns(_group(_between(kept, start, now + 1, pending), WITHHELD))
    is_brief = last - first < DAY - QUARTER_SECONDS and found["verdict"] in ("as_allowed", "near", "no_limit")
    return (
        found
        | {"since": first if first < math.inf else None}
        | ({"verdict": "too_brief"} if is_brief else {})
    )


@lru_cache(maxsize=256)
def _spans(day: bytes, number: int) -> tuple[float, list[float]]:
    """When its last new rule had taken over, and the quarters in which a close was withheld."""
    counts = counts_in(day)
    rules, judged = (
        sorted(number * DAY + quarter * QUARTER_SECONDS for quarter in counts.get(name, ()))
        for name in ("new_rules", f"{WITHHELD}judged")
    )
    return rules[-1] + QUARTER_SECONDS if rules else -math.inf, judged


def _group(counts: Counts, group: str) -> Counts:
    return Counts({name.removeprefix(group): it for name, it in counts.items() if name.startswith(group)})
