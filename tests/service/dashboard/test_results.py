"""Adding up the stored counts, and what they are allowed to say."""

import asyncio
from collections import defaultdict

import pytest

from ebbtide.engine.engine import Engine
from ebbtide.engine.inputs.times import parse_time
from ebbtide.engine.monitoring.results import FORMAT, QUARTER_SECONDS
from ebbtide.engine.section import DAY
from ebbtide.engine.settings import EngineSettings
from ebbtide.engine.state.codec import dump_value
from ebbtide.service.dashboard.results import Kept, results_view

NOW = parse_time("2027-01-06T12:00:00Z")  # a Wednesday
POLICY = Engine(EngineSettings(), emit=print).pool("default").policies.of(None)


def results(*entries, zone="UTC", now=NOW):
    """Each entry is a time and its counts."""
    days = defaultdict(lambda: defaultdict(dict))
    for at, counts in entries:
        for name, count in counts.items():
            days[int(at // DAY)][name][int(at % DAY // QUARTER_SECONDS)] = count
    stored = {number: dump_value({"format": FORMAT, "counts": dict(it)}) for number, it in days.items()}
    return asyncio.run(results_view(Kept(stored, POLICY), zone, now))


def watched(days_ago, judged, came_back, allowed=0.1, **more):
    counts = {"judged": judged, "came_back": came_back, **more}
    counts |= {"limited": judged, "allowed": allowed * judged} if allowed else {}
    return NOW - days_ago * DAY, {f"withheld_{name}": count for name, count in counts.items()}


def closed_in(periods):
    return {it["first"]: it["live"]["closed"] for it in periods if it["live"]}


@pytest.mark.parametrize(
    ("zone", "days", "weeks"),
    [
        ("UTC", {"2027-01-03": 3}, {"2026-12-28": 3}),
        ("Asia/Kathmandu", {"2027-01-03": 1, "2027-01-04": 2}, {"2026-12-28": 1, "2027-01-04": 2}),
        ("../nowhere", {"2027-01-03": 3}, {"2026-12-28": 3}),
    ],
)
def test_days_and_weeks_end_at_the_readers_midnight(zone, days, weeks):
    midnight = parse_time("2027-01-03T18:15:00Z")  # in Kathmandu, on a Sunday
    found = results((midnight - 1, {"closed": 1}), (midnight, {"closed": 2}), zone=zone)
    assert (closed_in(found["days"]), closed_in(found["weeks"])) == (days, weeks)


def test_a_day_on_which_the_clocks_go_back_has_25_hours():
    start = parse_time("2026-10-24T22:00:00Z")
    hours = [(start + 3600 * hour, {"closed": 1}) for hour in range(26)]
    found = results(*hours, zone="Europe/Oslo", now=start + 2 * DAY)
    assert closed_in(found["days"]) == {"2026-10-25": 25, "2026-10-26": 1}


@pytest.mark.parametrize(
    ("entries", "verdict"),
    [
        ([], "too_few"),
        ([watched(3, 40, 0), watched(1, 40, 0)], "too_few"),
        ([watched(3, 60, 6), watched(1, 60, 6)], "too_few"),
        ([watched(2, 1000, 50)], "too_brief"),
        ([watched(3, 500, 40), watched(1, 500, 40)], "as_allowed"),
        ([watched(3, 500, 55), watched(1, 500, 55)], "near"),
        ([watched(3, 500, 70), watched(1, 500, 70)], "over"),
        ([watched(3, 500, 5, hidden=300), watched(1, 500, 5)], "hidden"),
        ([watched(3, 500, 40, allowed=None), watched(1, 500, 40)], "no_limit"),
        ([watched(3, 20, 2), watched(0, 300, 20)], "too_few"),  # most have had no time to return
        ([watched(5, 500, 40), watched(3, 500, 40), (NOW - 2 * DAY, {"new_rules": 1})], "too_few"),
        ([watched(40, 500, 40), watched(38, 500, 40)], "too_few"),
    ],
)
def test_shadow_mode_says_go_only_on_enough_settled_closes_under_the_present_rule(entries, verdict):
    assert results(*entries)["trial"]["verdict"] == verdict


def test_what_was_only_watched_is_kept_apart_and_no_time_is_freed_without_an_old_timeout():
    today = results((NOW, {"closed": 7, "judged": 7}), watched(0, 3, 1, timed=3, freed_seconds=60))["days"][0]
    assert [today["live"][name] for name in ("closed", "came_back", "freed_seconds")] == [7, 0, None]
    assert [today["withheld"][name] for name in ("closed", "came_back", "freed_seconds")] == [0, 1, 60]
