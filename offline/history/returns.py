"""Tells a customer's return from a new matter, whether it came under a new conversation id or the old one."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...models.array_layout import TIME
from ...models.batch import Conversations
from ...models.jit import Floats, Ints
from .history import History

# An id with more conversations than both of these is a placeholder, such as "guest".
_MOST_CONVERSATIONS, _MOST_SHARE = 50, 0.02
_LONG_GAP_QUANTILE = 0.9
_LEAST_RISE, _STANDARD_ERRORS = 1.5, 3
_EMPTY_DOUBLINGS = 3


class Sequels(NamedTuple):
    """Each pair of a conversation and the same customer's next one, which began after its last message."""

    earlier: Ints
    later: Ints
    silences: Floats
    """From the last message of the earlier to the first of the later."""
    delays: Floats
    """The same from the earlier one's close. The return window is compared with this."""


def known_customers(history: History) -> Ints:
    """The conversations whose `customer_id` stands for one customer."""
    counts = np.bincount(history.customers + 1)[history.customers + 1]
    most = max(_MOST_CONVERSATIONS, _MOST_SHARE * len(history))
    return np.flatnonzero((history.customers >= 0) & (counts <= most))


def sequels_in(history: History, timeout_seconds: float | None) -> Sequels:
    """Where the log records no close, it is taken to have come after `timeout_seconds`, or else at once."""
    it, known = history.conversations, known_customers(history)
    known = known[np.argsort(history.customers[known], kind="stable")]
    earlier, later = known[:-1], known[1:]
    follows = history.customers[earlier] == history.customers[later]
    follows &= it.first_times[later] > it.last_times[earlier]
    earlier, later = earlier[follows], later[follows]
    closes = np.where(history.closed, it.observed_until, it.last_times + (timeout_seconds or 0))
    begins = it.first_times[later]
    return Sequels(earlier, later, begins - it.last_times[earlier], begins - closes[earlier])


def window_for(history: History, sequel_silences: Floats, timeout_seconds: float | None) -> float | None:
    """The return window that the log itself shows, or None if returns and new matters cannot be told apart.

    Returns continue the tail of the gaps within conversations, so each doubling of the silence holds fewer
    of them. New matters come at a steady rate, so each doubling holds more. The window ends at the valley.
    """
    is_gap = np.isfinite(history.gaps) & (history.gaps > 0)
    while_open = history.gaps[is_gap & np.isinf(np.roll(history.closed_since, -1))]
    if not (timeout_seconds or len(while_open)):
        return None
    start = timeout_seconds or float(np.quantile(while_open, _LONG_GAP_QUANTILE))
    silences = np.append(np.diff(history.conversations.rows[:, TIME], append=0)[is_gap], sequel_silences)
    doublings = np.ceil(np.log2(silences / start) - 1e-9).astype(np.int64)  # the first ends at `start`
    valley = _valley(np.bincount(doublings[doublings >= 0], minlength=2))
    if timeout_seconds:
        return timeout_seconds * (2.0**valley - 1) if valley else None
    return start * 2.0**valley


def _valley(counts: Ints) -> int:
    """The lowest count before the first clear rise or long run of zeros; with neither, the last."""
    lowest = 0
    for place in range(1, len(counts)):
        count, low = counts[place], counts[lowest]
        rises = count > _LEAST_RISE * low and count - low > _STANDARD_ERRORS * math.sqrt(count + low)
        if rises:
            return lowest
        if not counts[place : place + _EMPTY_DOUBLINGS].any():
            return place
        if count < low:
            lowest = place
    return len(counts) - 1


def joined(history: History, earlier: Ints, later: Ints) -> History:
    """With each `later` conversation made the rest of its `earlier` one, under that one's id."""
    heads, cut_at = np.arange(len(history)), np.full(len(history), np.inf)
    heads[later], cut_at[earlier] = earlier, history.conversations.first_times[later]
    while (heads[heads] != heads).any():
        heads = heads[heads]
    order = np.argsort(heads, kind="stable")
    parts = history.take(order)
    it, firsts = parts.conversations, np.flatnonzero(heads[order] == order)
    bounds = np.append(firsts, len(order))
    lasts = bounds[1:] - 1
    in_force = it.steps[:, TIME] < np.repeat(cut_at[order], np.diff(it.step_starts))
    step_starts = np.append(0, np.cumsum(in_force))[it.step_starts[bounds]]
    whole = Conversations(
        it.starts[bounds], it.rows, it.observed_until[lasts], step_starts, it.steps[in_force]
    )
    return replace(
        parts,
        conversations=whole,
        ids=parts.ids[firsts],
        pools=parts.pools[firsts],
        queues=parts.queues[firsts],
        customers=parts.customers[firsts],
        closed=parts.closed[lasts],
        first_closes=np.minimum.reduceat(parts.first_closes, firsts),
    )


def split_at_new_matters(history: History, window_seconds: float) -> History:
    """With a new conversation wherever a message came more than the window after a close.

    That is how the engine counts an id that serves a customer for life.
    """
    it, closed_since = history.conversations, history.closed_since
    begins = it.rows[:, TIME] - closed_since > max(window_seconds, history.settings.goodbye_seconds)
    if not begins.any():
        return history
    begins[it.starts[:-1]] = True
    firsts = np.flatnonzero(begins)
    starts, owners = np.append(firsts, len(it.rows)), np.searchsorted(it.starts, firsts, side="right") - 1
    is_last = np.diff(owners, append=-1) != 0
    until = np.where(is_last, it.observed_until[owners], np.roll(closed_since[firsts], -1))
    paths = [
        _between(it.path_of(owner), *span)
        for owner, *span in zip(owners, it.rows[firsts, TIME], until, strict=True)
    ]
    closed = history.closed[owners] | ~is_last
    closed_since = np.where(begins, np.inf, closed_since)
    parts = replace(
        history,
        conversations=Conversations(
            starts, it.rows, until, np.cumsum([0, *map(len, paths)]), np.vstack(paths)
        ),
        ids=history.ids[owners],
        pools=history.pools[owners],
        queues=history.queues[owners],
        customers=history.customers[owners],
        closed=closed,
        first_closes=np.minimum(np.minimum.reduceat(closed_since, firsts), np.where(closed, until, np.inf)),
        closed_since=closed_since,
    ).without_goodbyes()
    return parts.take(np.argsort(parts.conversations.first_times, kind="stable"))


def _between(path: Floats, start: float, end: float) -> Floats:
    first = max(int(path[:, TIME].searchsorted(start, "right")) - 1, 0)
    return path[first : max(int(path[:, TIME].searchsorted(end)), first + 1)]
