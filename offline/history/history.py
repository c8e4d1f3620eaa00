"""A log as estimation and backtests take it: conversations, their concurrency, and how they ended."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...engine.closure.hours import Hours
from ...engine.inputs.cues import Cue
from ...engine.section import DAY
from ...engine.settings import EngineSettings
from ...engine.state.owing import is_parting_thanks
from ...models.array_layout import AGENT, CUSTOMER, SENDER, TIME
from ...models.batch import Conversations
from ...models.errors import EbbtideError
from ...models.jit import Floats, Ints
from .debts import Debts, Turns, debts_of, latest
from .numbering import Codes
from .resolution import resolution_of


@dataclass(frozen=True)
class History:
    """Customers' and agents' messages, with times as recorded, ordered by each conversation's first.

    A bot's message with `answers` counts as an agent's.
    """

    conversations: Conversations
    ids: NDArray[Any]
    pools: NDArray[Any]
    queues: NDArray[Any]
    """The last queue named, or None. Like `ids` and `pools`, an array of Python strings."""
    customers: Codes
    """A number for each conversation's `customer_id` within its pool, or -1."""
    closed: NDArray[np.bool_]
    """Whether the platform cut the conversation off; if not, it was watched until `end`."""
    first_closes: Floats
    """The first close after its first message, though a later message may have undone it; or infinity."""
    turns: Turns
    """Per row: what it does to the reply that is owed."""
    message_cues: Codes
    """Per row: the cues of its text, or -1 if it had none."""
    closed_since: Floats
    """Per row: the close that was in force when it came, or infinity."""
    resolution_seconds: float
    end: float
    """The time of the log's last event."""
    release_seconds: float = DAY
    """The silence after which a conversation that nobody closed stopped counting towards K."""
    settings: EngineSettings = field(default_factory=EngineSettings)
    """Read for opening hours, the limit on an owed reply, and the return window."""
    judged_before: float = np.inf
    """Conversations that began at this time or later are here only to show who came back."""
    todays_closes: Floats | None = None
    """What `first_closes` were, if they were set aside because they hide no return."""

    def __len__(self) -> int:
        return len(self.conversations)

    @cached_property
    def hours(self) -> list[Hours | None]:
        """Each conversation's opening hours."""
        return hours_of(self.settings, self.pools, self.queues)

    def in_open_time(self, times: Floats, counts: Ints | int = 1) -> Floats:
        """Times on a clock that stops while the queue is shut. Each conversation has `counts` of them."""
        moved, places = np.array(times), np.array(list(map(id, self.hours)))
        for place, hours in {id(it): it for it in self.hours if it}.items():
            chosen = np.repeat(places == place, counts) & np.isfinite(times)
            moved[chosen] = hours.open_time(times[chosen])
        return moved

    @cached_property
    def gaps(self) -> Floats:
        """Per row: the open time until the next message, infinite after a conversation's last."""
        it = self.conversations
        gaps = np.diff(self.in_open_time(it.rows[:, TIME], it.lengths), append=np.inf)
        gaps[it.starts[1:] - 1] = np.inf
        return gaps

    @property
    def last_silences(self) -> Floats:
        """Per conversation: the open time from its last message to its close, or to the end of the log."""
        it = self.conversations
        return np.maximum(self.in_open_time(it.observed_until) - self.in_open_time(it.last_times), 0)

    @cached_property
    def cues(self) -> Ints:
        """Per row: the cues of the customer's and of the agent's latest message, or -1.

        Among a party's messages of one instant the highest number counts, as in the engine.
        """
        senders = self.conversations.rows[:, SENDER].astype(np.int64)
        ticks = ticks_of(self.conversations)
        by_tick = np.full((len(ticks), 2), -1)
        np.maximum.at(by_tick, (ticks, senders), self.message_cues)
        rows = np.column_stack([latest(senders == it, self.conversations.starts) for it in (CUSTOMER, AGENT)])
        return np.where(rows >= 0, by_tick[ticks[rows], [CUSTOMER, AGENT]], -1)

    @cached_property
    def debts(self) -> Debts:
        return debts_of(self.turns, self.conversations.rows[:, TIME], self.conversations.starts)

    @property
    def reopened(self) -> NDArray[np.bool_]:
        """Per conversation: whether it went on after its first close, for longer than a goodbye takes."""
        return self.first_closes < self.conversations.last_times - self.settings.goodbye_seconds

    @property
    def thanked(self) -> NDArray[np.bool_]:
        """Per row: whether an agent spoke, and the customer has since asked for nothing and said thanks."""
        cues = self.cues[:, CUSTOMER]
        thanked: NDArray[np.bool_] = self.debts.only_remarked & (cues >= 0) & (cues & Cue.THANKS.value > 0)
        thanked[thanked] = [is_parting_thanks(*pair) for pair in self.cues[thanked].tolist()]
        return thanked

    def any_row(self, flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Per conversation: whether one of its rows is flagged."""
        return np.logical_or.reduceat(flags, self.conversations.starts[:-1])

    def take(self, indices: Ints) -> "History":
        """The conversations at `indices`. Their K still counts the conversations left out."""
        taken = self.conversations.take(indices)
        shifts = self.conversations.starts[indices] - taken.starts[:-1]
        rows = np.repeat(shifts, taken.lengths) + np.arange(len(taken.rows))
        return replace(
            self.with_rows(taken, rows),
            ids=self.ids[indices],
            pools=self.pools[indices],
            queues=self.queues[indices],
            customers=self.customers[indices],
            closed=self.closed[indices],
            first_closes=self.first_closes[indices],
            todays_closes=None if self.todays_closes is None else self.todays_closes[indices],
        )

    def apart(self, indices: Ints) -> "History":
        """As `take`, for whole queues, whose times may be coarser than the others'."""
        taken = self.take(indices)
        return replace(taken, resolution_seconds=resolution_of(taken.conversations.rows[:, TIME]))

    def with_rows(self, conversations: Conversations, rows: Ints | NDArray[np.bool_]) -> "History":
        """For `conversations` that hold only these of this history's rows."""
        return replace(
            self,
            conversations=conversations,
            turns=self.turns[rows],
            message_cues=self.message_cues[rows],
            closed_since=self.closed_since[rows],
        )

    def without_goodbyes(self) -> "History":
        """Without the rows that came under the final close and did not undo it."""
        it = self.conversations
        dropped = self.closed_since == np.repeat(np.where(self.closed, it.observed_until, np.nan), it.lengths)
        if not dropped.any():
            return self
        starts = np.append(0, np.cumsum(~dropped))[it.starts]
        thinned = self.with_rows(replace(it, starts=starts, rows=it.rows[~dropped]), ~dropped)
        return thinned.take(np.flatnonzero(np.diff(starts)))

    def begun_before(self, time: float) -> "History":
        """Those conversations, followed to the end of the log, with their customers' later ones."""
        begun = self.conversations.first_times < time
        if not begun.any():
            raise EbbtideError("no conversation begins between --since and --until")
        wanted = begun | ((self.customers >= 0) & np.isin(self.customers, self.customers[begun]))
        return self if begun.all() else replace(self.take(np.flatnonzero(wanted)), judged_before=time)

    @property
    def judged(self) -> "History":
        begun = self.conversations.first_times < self.judged_before
        return self if begun.all() else self.take(np.flatnonzero(begun))

    def split(self, share: float) -> tuple["History", "History"]:
        """The given share of the conversations that began first, and the rest."""
        if not 0 <= share <= 1:
            raise EbbtideError(f"the share to split at must lie between 0 and 1 (got {share})")
        cut = round(share * len(self))
        return self.take(np.arange(cut)), self.take(np.arange(cut, len(self)))


def ticks_of(conversations: Conversations) -> Ints:
    """Per row: a rising number that a conversation's messages of one instant share."""
    begins = np.diff(conversations.rows[:, TIME], prepend=-np.inf) != 0
    begins[conversations.starts[:-1]] = True
    ticks: Ints = np.cumsum(begins) - 1
    return ticks


def hours_of(settings: EngineSettings, pools: NDArray[Any], queues: NDArray[Any]) -> list[Hours | None]:
    if not (settings.hours or settings.overrides):
        return [None] * len(pools)
    return list(map(cache(settings.hours_for), pools, queues))
