"""A log as estimation and backtests take it: conversations, their concurrency, and how they ended."""

from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..engine.events import Action
from ..engine.section import DAY
from ..models.conversations import Conversations
from ..models.errors import EbbtideError
from ..models.jit import Floats, Ints
from ..models.layout import SENDER, SENTIMENT, TIME, WORDS
from .concurrency import CLOSED, NOBODY, Timeline, paths_of, stints_of
from .log import Log, coded, holds, times_of
from .resolution import resolution_of, spread_ties

__all__ = ["History", "history_of", "spread_ties"]

_RELEASE_CONFIDENCE = 0.9

Codes = NDArray[np.int32]


@dataclass(frozen=True)
class History:
    """Customer and agent messages, with times as recorded, ordered by each conversation's first."""

    conversations: Conversations
    ids: NDArray[Any]
    pools: NDArray[Any]
    queues: NDArray[Any]
    """The last queue named, or None. Like `ids` and `pools`, an array of Python strings."""
    closed: NDArray[np.bool_]
    """Whether the platform cut the conversation off; if not, it was watched until `end`."""
    needs_reply: NDArray[np.bool_]
    """Per row: true for a customer's message, unless it says `needs_reply: false`."""
    resolution_seconds: float
    end: float
    """The time of the log's last event."""
    release_seconds: float = DAY
    """The silence after which a conversation that nobody closed stopped counting towards K."""

    def __len__(self) -> int:
        return len(self.conversations)

    def take(self, indices: Ints) -> "History":
        """The conversations at `indices`. Their K still counts the conversations left out."""
        taken = self.conversations.take(indices)
        shifts = self.conversations.starts[indices] - taken.starts[:-1]
        rows = np.repeat(shifts, taken.lengths) + np.arange(len(taken.rows))
        return replace(
            self,
            conversations=taken,
            ids=self.ids[indices],
            pools=self.pools[indices],
            queues=self.queues[indices],
            closed=self.closed[indices],
            needs_reply=self.needs_reply[rows],
        )

    def split(self, share: float) -> tuple["History", "History"]:
        """The given share of the conversations that began first, and the rest."""
        if not 0 <= share <= 1:
            raise EbbtideError(f"the share to split at must lie between 0 and 1 (got {share})")
        cut = round(share * len(self))
        return self.take(np.arange(cut)), self.take(np.arange(cut, len(self)))


def history_of(log: Log, *, release_seconds: float | None = None) -> History:
    """Group a log by conversation and rebuild K.

    `release_seconds` is the silence after which a conversation that nobody closed stops counting for its
    agent. Left out, it is the timeout that 90% of conversations never outlast, and at least a day (the
    engine's idle limit) if the log has closes.
    """
    spoken = holds(log.messages["sender"], "customer", "agent")
    if not spoken.any():
        raise EbbtideError("there are no customer or agent messages")
    of_message, of_assignment, ids, pools = _numbered(log, "conversation_id")
    by_agent = holds(log.messages["sender"], "agent")
    order, chosen, starts = _grouped(of_message, spoken, len(ids))
    times = times_of(log.messages)[order]

    authors, assignees, _, _ = _numbered(log, "agent_id")
    authors[~by_agent] = NOBODY
    # From here on a conversation's number is its place in the history; those with no messages come last.
    place = np.argsort(chosen)
    assignments, actions = _assignments(log.assignments, place[of_assignment], assignees, len(ids))
    count = int(np.count_nonzero(np.diff(starts)))
    if release_seconds is None:
        release_seconds = max(_usual_silence(times, starts[: count + 1]), DAY if CLOSED in actions else 0)
    stints, closes = stints_of(Timeline(starts, times, authors[order]), assignments, actions, release_seconds)

    end = max(float(times_of(table).max(initial=0)) for table in (log.messages, log.assignments))
    starts, chosen, closed = starts[: count + 1], chosen[:count], ~np.isnan(closes[:count])
    until = np.where(closed, closes[:count], end)
    paths = paths_of(stints, np.arange(count), times[starts[:-1]], until)
    waived = ~log.messages["needs_reply"].fill_null(True).to_numpy()
    return History(
        conversations=Conversations(starts, _rows(log.messages, order, times, by_agent), until, *paths),
        ids=_texts(ids.take(chosen)),
        pools=pools[chosen],
        queues=_last_queues(log, of_message, of_assignment, len(ids))[chosen],
        closed=closed,
        needs_reply=~(by_agent | waived)[order],
        resolution_seconds=resolution_of(times),
        end=end,
        release_seconds=release_seconds,
    )


def _texts(labels: pa.Array) -> NDArray[Any]:
    texts: NDArray[Any] = labels.to_numpy(zero_copy_only=False)
    return texts


def _both(log: Log, name: str) -> tuple[Codes, pa.Array]:
    """A column of the messages followed by that of the assignments, under one set of codes."""
    return coded(pa.chunked_array(log.messages[name].chunks + log.assignments[name].chunks))


def _numbered(log: Log, name: str) -> tuple[Codes, Codes, pa.Array, NDArray[Any]]:
    """Numbers for the ids in the messages and in the assignments, then each number's id and pool."""
    (codes, labels), (pool_codes, pools) = _both(log, name), _both(log, "pool")
    if len(pools) == 1 or not len(labels):
        numbers, pool_of = codes.copy(), np.zeros(len(labels), dtype=np.int64)
    else:
        pairs = pa.array(codes.astype(np.int64) * len(pools) + pool_codes, mask=codes < 0)
        numbers, distinct = coded(pa.chunked_array([pairs]))
        label_of, pool_of = np.divmod(distinct.to_numpy(), len(pools))
        numbers, labels = numbers.copy(), labels.take(label_of)
    return numbers[: len(log.messages)], numbers[len(log.messages) :], labels, _texts(pools)[pool_of]


def _grouped(numbers: Codes, wanted: NDArray[np.bool_], count: int) -> tuple[Ints, Ints, Ints]:
    """The wanted rows by conversation, the conversations by their first row, and where each starts."""
    rows = np.flatnonzero(wanted)
    numbers = numbers[rows]
    first = np.full(count, len(wanted))
    np.minimum.at(first, numbers, rows)
    chosen = np.argsort(first, kind="stable")
    places = np.argsort(chosen).astype(np.int32)[numbers]
    return rows[np.argsort(places, kind="stable")], chosen, _starts(places, count)


def _starts(numbers: NDArray[Any], count: int) -> Ints:
    return np.concatenate(([0], np.cumsum(np.bincount(numbers, minlength=count))))


def _assignments(
    table: pa.Table, numbers: Ints, agents: Codes, count: int
) -> tuple[Timeline, NDArray[np.int8]]:
    actions = np.zeros(len(table), dtype=np.int8)
    for code, action in enumerate(get_args(Action)):
        actions[holds(table["action"], action)] = code
    times = times_of(table)
    order = np.lexsort((actions == CLOSED, times, numbers))
    return Timeline(_starts(numbers, count), times[order], agents[order]), actions[order]


def _usual_silence(times: Floats, starts: Ints) -> float:
    """The shortest timeout that would have closed at most one conversation in ten too early."""
    gaps = np.diff(times, prepend=times[0])
    gaps[starts[:-1]] = 0
    longest = np.maximum.reduceat(gaps, starts[:-1])
    longest = longest[longest > 0]
    return float(np.quantile(longest, _RELEASE_CONFIDENCE, method="higher")) if len(longest) else DAY


def _rows(messages: pa.Table, order: Ints, times: Floats, by_agent: NDArray[np.bool_]) -> Floats:
    rows = np.empty((len(order), 4))
    rows[:, TIME], rows[:, SENDER] = times, by_agent[order]
    rows[:, WORDS] = messages["words"].to_numpy()[order]
    rows[:, SENTIMENT] = messages["sentiment"].to_numpy()[order]
    return rows


def _last_queues(log: Log, of_message: Codes, of_assignment: Codes, count: int) -> NDArray[Any]:
    codes, labels = _both(log, "queue")
    last, named_at = np.full(count, -1), np.full(count, -np.inf)
    parts = np.split(codes, [len(of_message)])
    for table, numbers, queues in zip(
        (log.messages, log.assignments), (of_message, of_assignment), parts, strict=True
    ):
        rows = np.flatnonzero(queues >= 0)
        latest = np.full(count, -1)
        np.maximum.at(latest, numbers[rows], rows)
        named = np.flatnonzero(latest >= 0)
        named = named[times_of(table)[latest[named]] >= named_at[named]]
        last[named], named_at[named] = queues[latest[named]], times_of(table)[latest[named]]
    return np.array([*labels.to_pylist(), None], dtype=object)[last]
