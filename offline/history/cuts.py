"""Whether a log was recorded under a timeout that split conversations at every long silence."""

import math
from typing import NamedTuple

import numpy as np

from ...models.array_layout import AGENT, SENDER
from ...models.jit import Floats, Ints
from .history import History

_FEWEST_TIMED_CLOSES, _FEWEST_IF_ALL_ALIKE = 20, 5
# A timer's closes come after one silence. A job that sweeps every few minutes spreads them out.
_TIMER_SPREAD, _TIMER_SHARE = 1.02, 0.3
_SWEEP_SPREAD, _SWEEP_SHARE = 1.5, 0.6
_FEWEST_GAPS_AT_THE_EDGE = 10
_MOST_STRAY_GAPS = 0.15
_MOST_RANKED, _FEWEST_RANKED = 20, 8
_CROWDED, _THINNING = 0.35, 1.0
# The edge shows once a timeout hides some 50 returns. Among this many conversations, fewer hardly matter.
_LARGE_ENOUGH = 2000
_SAME_TIMEOUT = 1.1
_STRAY_CLOSES = 0.02
# With no closes to show it, a sweep is taken to come within this multiple of the timeout.
_LATEST_SWEEP = 2
_TAPER_FROM = 0.6
# Of the gaps that outlast the timeout, a sweep leaves a sixteenth in its last quarter, and a timer up to 1/4.
_MOST_IN_LAST_QUARTER = 0.1


class Timer(NamedTuple):
    """The silence after which the platform closes conversations by itself."""

    seconds: float
    """Its earliest closes come after this silence."""
    latest_seconds: float
    """Its closes come up to this late."""
    history: History
    """The conversations that it closed."""


def timer_in(history: History) -> Timer | None:
    """The timer that the closes show, if a good share of them come after the same silence."""
    closed, silences = _closes_by_silence(history)
    if len(closed) < _FEWEST_IF_ALL_ALIKE:
        return None
    for spread, share in ((_TIMER_SPREAD, _TIMER_SHARE), (_SWEEP_SPREAD, _SWEEP_SHARE)):
        reach = np.searchsorted(silences, silences * spread + min(history.resolution_seconds, 1), "right")
        counts = np.where(silences >= 1, reach - np.arange(len(silences)), 0)
        first = int(np.argmax(counts))
        if counts[first] < max(share * len(silences), min(_FEWEST_TIMED_CLOSES, len(silences))):
            continue
        run = _dense_run(silences, slice(first, reach[first]), history.resolution_seconds)
        timed = history.take(np.sort(closed[run]))
        earliest, latest = round(float(silences[run][0]), 3), float(silences[run][-1])
        # Closes that are only roughly alike show a timer if the gaps run right up to them.
        if spread == _TIMER_SPREAD or _gaps_expected_beyond(timed.gaps, earliest) >= _FEWEST_GAPS_AT_THE_EDGE:
            return Timer(float(math.floor(earliest)) if latest - earliest > 1 else earliest, latest, timed)
    return None


def _closes_by_silence(history: History) -> tuple[Ints, Floats]:
    """Any rule closes all one-message conversations after the same silence, so they are left out."""
    silences = history.last_silences
    closed = np.flatnonzero(history.closed & (history.conversations.lengths > 1))
    closed = closed[np.argsort(silences[closed])]
    return closed, silences[closed]


def _dense_run(silences: Floats, core: slice, tick_seconds: float) -> slice:
    """The sorted silences around `core`, for as far as they lie at least half as densely as within it."""
    low, high = np.quantile(silences[core], [0.1, 0.9])
    density = 0.8 * len(silences[core]) / (high - low + max(tick_seconds, 0.001))
    surplus = np.arange(len(silences)) - density / 2 * silences
    middle, start = (core.start + core.stop) // 2, int(np.searchsorted(silences, 1))
    return slice(
        start + int(np.argmin(surplus[start : middle + 1])), middle + int(np.argmax(surplus[middle:])) + 1
    )


def is_about(history: History, seconds: float, other_seconds: float) -> bool:
    """Whether two lengths could be one timeout, on this log's clock."""
    shorter, longer = sorted((seconds, other_seconds))
    return longer <= _SAME_TIMEOUT * shorter + history.resolution_seconds


def share_closed_after(history: History, seconds: float) -> float | None:
    """The share of the closes that waited about this long or longer; None if there are too few."""
    silences = history.last_silences[history.closed]
    if len(silences) < _FEWEST_TIMED_CLOSES:
        return None
    return float(np.mean(_SAME_TIMEOUT * silences + history.resolution_seconds >= seconds))


def share_far_beyond(history: History, seconds: float) -> float:
    """Of the conversations, those that went on long after an agent's message and this timeout."""
    after_agent = (history.conversations.rows[:, SENDER] == AGENT) & np.isfinite(history.gaps)
    return float(history.any_row(after_agent & (history.gaps > _LATEST_SWEEP * seconds)).mean())


def is_swept_after(history: History, seconds: float) -> bool:
    """Whether a job that runs now and then closed the conversations that had been silent for this long.

    Its closes begin at that silence. If the log has none, the gaps taper off soon after it.
    """
    silences = _closes_by_silence(history)[1]
    if len(silences) >= _FEWEST_TIMED_CLOSES:
        earliest, latest = np.quantile(silences, [_STRAY_CLOSES, 1 - _STRAY_CLOSES])
        return (
            is_about(history, earliest, seconds) and is_cut_at(history, latest) and not history.reopened.any()
        )
    edge = edge_of_gaps(history)
    if edge is None or not seconds < edge <= _LATEST_SWEEP * seconds:
        return False
    late, latest = (_count_between(history.gaps, it, edge) for it in (seconds, edge - (edge - seconds) / 4))
    return is_about(history, edge, seconds) or latest < _MOST_IN_LAST_QUARTER * late


def is_cut_at(history: History, seconds: float) -> bool:
    """Whether the gaps stop at this length, but for a few strays such as snoozed conversations.

    Many platforms run their timeout only while the customer is the one to write, so that is enough.
    """
    after_agent = history.gaps[history.conversations.rows[:, SENDER] == AGENT]
    gaps, reach = history.gaps[np.isfinite(history.gaps)], seconds * _TIMER_SPREAD
    return not (gaps > reach).any() or any(_stops_at(it, seconds, reach) for it in (gaps, after_agent))


def _stops_at(gaps: Floats, seconds: float, reach: float) -> bool:
    expected = _gaps_expected_beyond(gaps, seconds)
    strays = _count_between(gaps, reach, 4 * reach)
    return expected >= _FEWEST_GAPS_AT_THE_EDGE and strays <= _MOST_STRAY_GAPS * expected


def _gaps_expected_beyond(gaps: Floats, seconds: float) -> float:
    """A low estimate: as if the gaps went on thinning out exponentially, as they do just below it."""
    earlier, last = (_count_between(gaps, (end - 0.25) * seconds, end * seconds) for end in (0.75, 1))
    kept = min(last / max(earlier, 1), 0.5)
    return last * kept / (1 - kept)


def _count_between(gaps: Floats, low: float, high: float) -> int:
    return int(np.count_nonzero((gaps > low) & (gaps <= high)))


def edge_of_gaps(history: History) -> float | None:
    """The longest gap, if the longest ones crowd up against it as they do under a timeout.

    In a tail that thins out by itself, the first and the 20th longest gap are about as far apart, on a log
    scale, as the 20th and the 200th.
    """
    gaps = _longest_first(history)
    rank = min(len(gaps) // 15, _MOST_RANKED)
    it = history.conversations
    # A log's own length also ends its gaps abruptly.
    if rank < _FEWEST_RANKED or gaps[0] > (it.last_times.max() - it.first_times.min()) / 2:
        return None
    top, next_down = _spreads(gaps, rank)
    return float(gaps[0]) if top <= _CROWDED * next_down or _tapers_off(gaps) else None


def may_hide_a_cut(history: History) -> bool:
    """Whether a log with no edge is too small to be sure of that, and its gaps do not clearly thin out."""
    gaps = _longest_first(history)
    if len(gaps) < 15 * _MOST_RANKED:
        return True
    top, next_down = _spreads(gaps, _MOST_RANKED)
    return len(history) < _LARGE_ENOUGH and top < _THINNING * next_down


def _longest_first(history: History) -> Floats:
    return np.sort(history.gaps[np.isfinite(history.gaps) & (history.gaps > 0)])[::-1]


def _spreads(gaps: Floats, rank: int) -> tuple[float, float]:
    top, next_down = -np.diff(np.log(gaps[[0, rank - 1, 10 * rank - 1]]))
    return float(top), float(next_down)


def stops_short_of(history: History, edge: float, seconds: float) -> bool:
    """Whether so many gaps are missing between their edge and this length that it is not chance."""
    gaps = history.gaps[np.isfinite(history.gaps) & (history.gaps > 0)]
    just_below = _count_between(gaps, edge - (seconds - edge), edge)
    missing = min(just_below, _gaps_expected_beyond(gaps, edge))
    return edge < seconds and (missing >= _FEWEST_GAPS_AT_THE_EDGE or _tapers_off(gaps))


def _tapers_off(gaps: Floats) -> bool:
    """Whether even an exponential tail would go on past the longest gap. A sweep leaves no sharper sign."""
    start = _TAPER_FROM * gaps.max()
    beyond, beyond_half = np.count_nonzero(gaps > start), np.count_nonzero(gaps > start / 2)
    expected = beyond * (beyond / beyond_half) ** (2 * (1 / _TAPER_FROM - 1))
    return bool(expected >= _FEWEST_GAPS_AT_THE_EDGE)
