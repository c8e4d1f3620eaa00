"""Builds a history from a log."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ...engine.closure.hours import Hours, after
from ...engine.section import DAY
from ...engine.settings import EngineSettings
from ...models.array_layout import SENDER, SENTIMENT, TIME, WORDS
from ...models.batch import Conversations
from ...models.errors import EbbtideError
from ...models.jit import Floats, Ints
from ..log import Log, holds, times_of
from .concurrency import ACTIONS, CLOSED, NOBODY, Messages, Timeline, lifecycles_of, paths_of
from .debts import debts_of, turns_of
from .history import History, hours_of
from .numbering import Codes, Numbering, customers_of, last_queues, numbered
from .resolution import resolution_of

_RELEASE_CONFIDENCE = 0.9


def history_of(
    log: Log, *, release_seconds: float | None = None, settings: EngineSettings | None = None
) -> History:
    """Group a log by conversation, and rebuild K as an engine with these `settings` counts it.

    `release_seconds` is the silence after which a conversation that nobody closed stops counting for its
    agent. Left out, it is the timeout that 90% of conversations never outlast, and at least a day (the
    engine's idle limit) if the log has closes.
    """
    settings, senders = settings or EngineSettings(), log.messages["sender"]
    by_customer = holds(senders, "customer")
    answering_bot = holds(senders, "bot") & log.messages["answers"].fill_null(False).to_numpy()
    spoken = by_customer | holds(senders, "agent") | answering_bot
    if not spoken.any():
        raise EbbtideError("there are no customer or agent messages")
    if log.whole is not None:
        return _only(history_of(log.whole, release_seconds=release_seconds, settings=settings), log)
    numbers = numbered(log, "conversation_id")
    order, chosen, all_starts = _grouped(numbers, spoken, times_of(log.messages))
    # Conversations with no message stand last in `chosen`. They count towards K, and are then left out.
    count = int(np.count_nonzero(np.diff(all_starts)))
    starts, kept, times = all_starts[: count + 1], chosen[:count], times_of(log.messages)[order]
    pools, queues, first_times = numbers.pools[kept], last_queues(log, numbers)[kept], times[starts[:-1]]
    turns = turns_of(log)[order]

    agents = numbered(log, "agent_id")
    authors = np.where(by_customer, NOBODY, agents.of_message)[order]
    places = np.argsort(chosen)[numbers.of_assignment]
    assignments, actions = _assignments(log.assignments, places, agents.of_assignment, len(chosen))
    first_closes = _first_closes(assignments, actions, first_times)
    has_closes = bool((actions == CLOSED).any())
    if release_seconds is None:
        release_seconds = max(_usual_silence(times, starts), DAY if has_closes else 0)
    # With no closes, the release stands in for the platform's, which would have come with a reply owed too.
    owed_seconds = max(settings.owed_limit_seconds * has_closes, release_seconds)
    debts = debts_of(turns, times, starts)
    limits = np.where(
        debts.asked | (debts.promised & settings.rule.remind_on_wait), owed_seconds, release_seconds
    )
    expiries = _expiries(starts, times, limits, first_closes, hours_of(settings, pools, queues))
    messages = Messages(all_starts, times, authors, by_customer[order], answering_bot[order], turns, expiries)
    periods, closes, closed_since = lifecycles_of(
        messages, assignments, actions, release_seconds, settings.goodbye_seconds
    )

    end = max(float(times_of(table).max(initial=0)) for table in (log.messages, log.assignments))
    closed = np.isfinite(closes[:count])
    until = np.where(closed, closes[:count], end)
    rows = _rows(log.messages, order, times, ~by_customer[order])
    cues = log.messages["cues"].fill_null(-1).to_numpy().astype(np.int32)[order]
    history = History(
        conversations=Conversations(starts, rows, until, *paths_of(periods, first_times, until)),
        ids=numbers.ids.take(kept).to_numpy(zero_copy_only=False),
        pools=pools,
        queues=queues,
        customers=customers_of(log, numbers)[kept],
        closed=closed,
        first_closes=first_closes,
        turns=turns,
        message_cues=cues,
        closed_since=closed_since,
        resolution_seconds=resolution_of(times),
        end=end,
        release_seconds=release_seconds,
        settings=settings,
    ).without_goodbyes()
    if not len(history):
        raise EbbtideError("there are no customer or agent messages but goodbyes after a close")
    return history


def _expiries(
    starts: Ints, times: Floats, limits: Floats, closes: Floats, hours: list[Hours | None]
) -> Floats:
    """Per message: when its `limits` of open time have passed. `closes` and `hours` are per conversation."""
    expiries = times + limits
    if any(hours):
        # Opening hours only delay an expiry, so they matter only where it would come before the next event.
        next_at, lasts = np.roll(times, -1), starts[1:] - 1
        next_at[lasts] = np.where(closes >= times[lasts], closes, np.inf)
        rows = np.flatnonzero(expiries < next_at)
        for row, owner in zip(rows, np.searchsorted(starts, rows, side="right") - 1, strict=True):
            expiries[row] = after(hours[owner], times[row], limits[row])
    return expiries


def _only(history: History, log: Log) -> History:
    part = numbered(log, "conversation_id")
    present = np.unique(part.of_message)
    wanted = set(zip(part.pools[present], part.ids.take(present).to_pylist(), strict=True))
    return history.take(
        np.flatnonzero([key in wanted for key in zip(history.pools, history.ids, strict=True)])
    )


def _grouped(numbers: Numbering, wanted: NDArray[np.bool_], times: Floats) -> tuple[Ints, Ints, Ints]:
    """The wanted rows by conversation, the conversations by first time and id, and where each starts."""
    rows = np.flatnonzero(wanted)
    of_row = numbers.of_message[rows]
    first = np.full(len(numbers.ids), np.inf)
    np.minimum.at(first, of_row, times[rows])
    keys = {"time": first, "length": pc.binary_length(numbers.ids), "id": numbers.ids, "pool": numbers.pools}
    chosen = pc.sort_indices(pa.table(keys), [(key, "ascending") for key in keys]).to_numpy().astype(np.int64)
    places = np.argsort(chosen).astype(np.int32)[of_row]
    return rows[np.argsort(places, kind="stable")], chosen, _starts(places, len(chosen))


def _starts(numbers: NDArray[Any], count: int) -> Ints:
    return np.concatenate(([0], np.cumsum(np.bincount(numbers, minlength=count))))


def _assignments(
    table: pa.Table, numbers: Ints, agents: Codes, count: int
) -> tuple[Timeline, NDArray[np.int8]]:
    actions = np.zeros(len(table), dtype=np.int8)
    for code, action in enumerate(ACTIONS):
        actions[holds(table["action"], action)] = code
    times = times_of(table)
    order = np.lexsort((actions, times, numbers))
    return Timeline(_starts(numbers, count), times[order], agents[order]), actions[order]


def _first_closes(assignments: Timeline, actions: NDArray[np.int8], begins: Floats) -> Floats:
    """Of the first `len(begins)` conversations."""
    owners = np.repeat(np.arange(len(begins)), np.diff(assignments.starts[: len(begins) + 1]))
    times = assignments.times[: len(owners)]
    closing = (actions[: len(owners)] == CLOSED) & (times >= begins[owners])
    firsts = np.full(len(begins), np.inf)
    np.minimum.at(firsts, owners[closing], times[closing])
    return firsts


def _usual_silence(times: Floats, starts: Ints) -> float:
    """The shortest timeout that would have closed at most one conversation in ten too early."""
    gaps = np.diff(times, prepend=times[0])
    gaps[starts[:-1]] = 0
    longest = np.maximum.reduceat(gaps, starts[:-1])
    longest = longest[longest > 0]
    return float(np.quantile(longest, _RELEASE_CONFIDENCE, method="higher")) if len(longest) else DAY


def _rows(messages: pa.Table, order: Ints, times: Floats, by_agent: NDArray[np.bool_]) -> Floats:
    rows = np.empty((len(order), 4))
    rows[:, TIME], rows[:, SENDER] = times, by_agent
    rows[:, WORDS] = messages["words"].to_numpy()[order]
    rows[:, SENTIMENT] = messages["sentiment"].to_numpy()[order]
    return rows
