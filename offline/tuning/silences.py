"""History as closure rules meet it: a silence after each message, and how long the last one was watched."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ...engine.closure.rule import Rule
from ...models.array_layout import SENDER, SENTIMENT, TIME, WORDS
from ...models.batch import Conversations
from ...models.jit import Floats, Ints
from ..history.history import History

FOLDS = 5
UNGUARDED = Rule(when_reply_owed="close")

_STILL_WATCHED = 0.2
_STEP = math.sqrt(2)
_SLOWEST_FADE = 0.85
_GAPS_TO_HAVE_SEEN = 10


@dataclass(frozen=True)
class FollowUp:
    """The Kaplan-Meier estimate of how silences end, and its extension past the age that few are watched to.

    The extension is a power law: each step of √2 in age holds `fade` times the hazard of the step before.
    """

    ages: Floats
    hazards: Floats
    """Cumulative, before the first age and then from each."""
    horizon_seconds: float
    unseen: float = 0.0
    """The hazard beyond the horizon."""
    fade: float = 0.5

    @classmethod
    def of(cls, gaps: Floats, watched: Floats) -> Self:
        """From the silences that a message ended, and those that were still going when last seen."""
        horizon = float(np.quantile(watched, 1 - _STILL_WATCHED, method="lower"))
        ages, ended = np.unique(gaps[gaps <= horizon], return_counts=True)
        lengths = np.sort(np.concatenate((gaps, watched)))
        at_risk = len(lengths) - np.searchsorted(lengths, ages)
        seen = cls(ages, np.concatenate(([0.0], np.cumsum(-np.log1p(-ended / at_risk)))), horizon)
        earlier, last = np.diff(seen.hazard_until(horizon / _STEP ** np.array([2.0, 1.0, 0.0]), 0))
        fade = min(last / (earlier + 1 / np.count_nonzero(lengths >= horizon)), _SLOWEST_FADE)
        return replace(seen, unseen=float(last * fade / (1 - fade)), fade=float(fade))

    def hazard_until(self, ages: Floats, trust: float = 1) -> Floats:
        """The cumulative hazard, with `trust` times the extension."""
        hazards: Floats = self.hazards[np.searchsorted(self.ages, ages, side="right")]
        if self.unseen and trust:
            steps = np.log(np.maximum(ages / self.horizon_seconds, 1)) / math.log(_STEP)
            hazards = hazards + trust * self.unseen * (1 - self.fade**steps)
        return hazards

    def chance_of_return(self, ages: Floats, trust: float = 1) -> Floats:
        left: Floats = self.hazards[-1] + trust * self.unseen - self.hazard_until(ages, trust)
        return -np.expm1(-left)


@dataclass(frozen=True)
class Silences:
    """Lengths of time count only the hours in which the conversation's queue is open."""

    conversations: Conversations
    """With tied messages in the engine's order."""
    gaps: Floats
    """Per row: the length of the silence after it, infinite after a conversation's last."""
    open_times: Floats
    """Per row: its time on a clock that stops while the queue is shut."""
    open_step_times: Floats
    """The same for each step of K."""
    reply_owed: NDArray[np.bool_]
    """Per row: to the customer's last words."""
    promised: NDArray[np.bool_]
    thanked: NDArray[np.bool_]
    cues: Ints
    """Like those two, as in `History`."""
    watched: Floats
    """Per conversation: how long its last silence was watched."""
    pools: NDArray[Any]
    queues: NDArray[Any]
    resolution_seconds: float
    owed_limit_seconds: float
    todays_closes: tuple[Ints, Floats] | None
    """Per conversation: the row before its first recorded close, or -1, and the wait after that row."""
    taught: bool = False
    """Whether the learned rule was made from these. Each is then judged by the network that never saw it."""
    _follow_ups: dict[object, FollowUp] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.conversations)

    @property
    def folds(self) -> Ints:
        """Per conversation. They are counted from the newest, so that leaving out old ones changes none."""
        return np.arange(len(self))[::-1] % FOLDS

    def owed(self, rule: Rule) -> NDArray[np.bool_]:
        """Per row: whether the customer then waits for a reply, as the rule sees it."""
        asked = self.reply_owed & ~(self.thanked & rule.close_on_thanks)
        return asked | (self.promised & rule.remind_on_wait)

    def reminds(self, rule: Rule) -> NDArray[np.bool_]:
        """Per row: whether the rule's signal after it would be `reply_owed`, which closes nothing."""
        return self.owed(rule) & (rule.when_reply_owed == "signal")

    def ends_closable(self, rule: Rule) -> NDArray[np.bool_]:
        """Per conversation: whether it gets a close in the end, however long the rule waits."""
        return ~self.reminds(rule)[self.conversations.starts[1:] - 1]

    def closable_gaps(self, rule: Rule) -> Floats:
        """Per row: the silence in which a close would be premature, or 0."""
        return np.where(np.isfinite(self.gaps) & ~self.reminds(rule), self.gaps, 0.0)

    def follow_up(self, rule: Rule) -> FollowUp:
        """Of the silences in which the rule may close. Those in which a reply is owed end otherwise."""
        key = rule.when_reply_owed, rule.close_on_thanks, rule.remind_on_wait
        if key not in self._follow_ups:
            gaps, watched = self.closable_gaps(rule), self.watched[self.ends_closable(rule)]
            self._follow_ups[key] = FollowUp.of(gaps[gaps > 0], watched if len(watched) else self.watched)
        return self._follow_ups[key]

    def longest_seen_seconds(self, rule: Rule) -> float:
        """The longest silence that the log says anything about. A few stray ones say nothing."""
        gaps, it = self.closable_gaps(rule), self.conversations
        gaps = gaps if gaps.any() else np.nan_to_num(self.gaps, posinf=0)
        rank = min(_GAPS_TO_HAVE_SEEN, int(np.count_nonzero(gaps)) // _GAPS_TO_HAVE_SEEN + 1)
        seen = max(self.follow_up(rule).horizon_seconds, float(np.partition(gaps, -rank)[-rank]))
        return max(min(seen, float(it.last_times.max() - it.first_times.min())), self.resolution_seconds, 1.0)


def silences_of(history: History) -> Silences:
    recorded = history.conversations
    owners = np.repeat(np.arange(len(recorded)), recorded.lengths)
    marks = np.nan_to_num(recorded.rows[:, [SENTIMENT, WORDS]], nan=-np.inf).T
    order = np.lexsort((*marks, -recorded.rows[:, SENDER], recorded.rows[:, TIME], owners))
    rows = recorded.rows[order]
    return Silences(
        conversations=replace(recorded, rows=rows),
        gaps=history.gaps,
        open_times=history.in_open_time(rows[:, TIME], recorded.lengths),
        open_step_times=history.in_open_time(recorded.steps[:, TIME], np.diff(recorded.step_starts)),
        # Sorting moves rows within a tie, but only a tie's last row can be signalled, and it knows them all.
        reply_owed=history.debts.asked,
        promised=history.debts.promised,
        thanked=history.thanked,
        cues=history.cues,
        watched=history.last_silences,
        pools=history.pools,
        queues=history.queues,
        resolution_seconds=history.resolution_seconds,
        owed_limit_seconds=history.settings.owed_limit_seconds,
        todays_closes=_todays_closes(history),
    )


def _todays_closes(history: History) -> tuple[Ints, Floats] | None:
    if (closes := history.todays_closes) is None:
        return None
    it, is_closed = history.conversations, np.isfinite(closes)
    before = np.add.reduceat(it.rows[:, TIME] <= np.repeat(closes, it.lengths), it.starts[:-1])
    rows = np.where(is_closed, it.starts[:-1] + before - 1, -1)
    waits = history.in_open_time(closes) - history.in_open_time(it.rows[rows, TIME])
    return rows, np.where(is_closed, waits, 0.0)


def with_natural_ends(history: History) -> History:
    """As if every conversation had been watched for ever: for closes that hid nothing."""
    conversations = replace(history.conversations, observed_until=np.full(len(history), np.inf))
    return replace(history, conversations=conversations, closed=np.zeros(len(history), dtype=np.bool_))


def newest(history: History, count: int) -> History:
    return history if len(history) <= count else history.take(np.arange(len(history) - count, len(history)))
