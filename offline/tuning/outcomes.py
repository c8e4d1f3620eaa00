"""What a rule's closes came to: the share that were premature, allowing for censoring, and the idle wait."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.rule import Rule, RuleName
from ...engine.monitoring.risk import wilson_interval
from ...models.jit import Floats, Ints
from ...models.model import HOUR
from .signals import are_reminded, expiry_limits, first_closes
from .silences import Silences
from .wording import setting_of, title_of

QUANTILES = (0.5, 0.9, 0.99)

Flags = NDArray[np.bool_]

# Columns of `Closes.premature` and `.weights`: how far returns are extrapolated past what was watched.
_HOPEFUL, LIKELY, _WARY = _TRUSTS = 0, 1, 2


class Closes(NamedTuple):
    """Each conversation's first close, in the order that the conversations began."""

    began_at: Floats
    pools: NDArray[Any]
    queues: NDArray[Any]
    waits: Floats
    talking_seconds: Floats
    """From the first message to the last before the close."""
    premature: Floats
    weights: Floats
    """Like `premature`, as in `Verdicts`. A conversation that got no close has none."""
    followed: Flags
    owed: Flags
    expired: Flags
    reminded: Flags

    def take(self, chosen: Flags | Ints | slice) -> "Closes":
        return Closes._make(column[chosen] for column in self)

    @property
    def risk(self) -> float:
        return _share(self.premature[:, LIKELY].sum(), self.weights[:, LIKELY].sum())

    @property
    def extrapolated_share(self) -> float:
        """Of the premature closes."""
        return 1 - _share(self.premature[:, _HOPEFUL].sum(), self.premature[:, LIKELY].sum())

    def mean(self, values: Floats | Flags) -> float:
        """Over the closes."""
        return _share(float(self.weights[:, LIKELY] @ values), self.weights[:, LIKELY].sum())


@dataclass(frozen=True)
class Outcome:
    """A conversation counts once, by its first close. A figure that the log cannot show is NaN."""

    rule: RuleName
    title: str
    setting: str
    conversations: int
    closes: int
    """The conversations that got a close. The others ended with a reply owed."""
    premature: int
    """Closes after which somebody was seen to write. `risk` adds those that were likely but hidden."""
    risk: float
    risk_low: float
    risk_high: float
    risk_by_half: tuple[float, float]
    """Among the conversations that began first, and among the rest."""
    newest_risk: float
    """Among the quarter that began last."""
    mean_wait_seconds: float
    wait_quantiles: dict[float, float]
    idle_slot_hours: float
    """The waits, added up."""
    slot_hours: float
    """From each closed conversation's first message to its close, added up."""
    reminded: float
    """The share of conversations in which the rule was met while a reply was owed, and closed nothing."""
    reply_owed: float
    """The share of closes that came while the customer was owed a reply. A guarded rule has none."""
    premature_while_owed: float
    """The same among the premature closes."""
    expired: float
    """The share of closes that the rule left to the idle limit."""
    closing_share: float
    """`closes` as a share of `conversations`."""
    closing_wait_seconds: float
    """`mean_wait_seconds`, under the name that earlier releases gave the wait of closes."""
    each: Closes = field(repr=False, compare=False)

    @property
    def is_risk_known(self) -> bool:
        return not math.isnan(self.risk)

    def with_unknown_risk(self) -> "Outcome":
        """For the timeout that cut the log, which hides every one of its own premature closes."""
        return self._of(self.each._replace(premature=np.full_like(self.each.premature, math.nan)))

    def among(self, chosen: Flags) -> "Outcome":
        return self._of(self.each.take(chosen))

    def _of(self, closes: Closes) -> "Outcome":
        return _summary(self.rule, self.title, self.setting, closes)


def combined(outcomes: Sequence[Outcome]) -> Outcome:
    """Of different queues, each under its own rule. `rule` is the first one's."""
    closes = Closes._make(map(np.concatenate, zip(*(it.each for it in outcomes), strict=True)))
    first, titles = outcomes[0], dict.fromkeys(it.title for it in outcomes)
    whole = first._of(closes.take(np.argsort(closes.began_at, kind="stable")))
    is_alike = all(it.setting == first.setting for it in outcomes)
    return replace(whole, title=" or ".join(titles), setting=first.setting if is_alike else "set by queue")


class Verdicts(NamedTuple):
    """Per close. A conversation that was cut off is shared out over what might have come next."""

    premature: Floats
    """The chance that the close would have been sent, and been premature."""
    weights: Floats
    """The chance that it would have been sent. The rest is a conversation that goes on, like any other."""


def verdicts_on(silences: Silences, rule: Rule, rows: Ints, waits: Floats, trust: float = 1) -> Verdicts:
    """`trust` scales the returns that are extrapolated beyond the age to which silences were watched."""
    follow_up, followed = silences.follow_up(rule), np.isfinite(silences.gaps[rows])
    unseen_from = np.maximum(waits, silences.watched)
    sent = (rows >= 0) * np.exp(
        follow_up.hazard_until(silences.watched, trust) - follow_up.hazard_until(unseen_from, trust)
    )
    premature = sent * follow_up.chance_of_return(unseen_from, trust)
    return Verdicts(np.where(followed, 1.0, premature), np.where(followed, 1.0, sent))


def outcome_of(silences: Silences, policy: ClosurePolicy) -> Outcome:
    """With the threshold held fixed."""
    rows, waits = first_closes(silences, policy, np.array([policy.threshold]))
    return summary_of(silences, policy, rows[0], waits[0])


def summary_of(silences: Silences, policy: ClosurePolicy, rows: Ints, waits: Floats) -> Outcome:
    rule, it = policy.rule, silences.conversations
    verdicts = np.array([verdicts_on(silences, rule, rows, waits, trust) for trust in _TRUSTS])
    premature, weights = np.moveaxis(verdicts, 0, 2)
    closes = Closes(
        began_at=it.first_times,
        pools=silences.pools,
        queues=silences.queues,
        waits=waits,
        talking_seconds=silences.open_times[rows] - silences.open_times[it.starts[:-1]],
        premature=premature,
        weights=weights,
        followed=np.isfinite(silences.gaps[rows]),  # no close is row -1, whose gap never ends
        owed=silences.owed(rule)[rows],
        expired=waits >= expiry_limits(silences, policy)[rows] - 1e-6,
        reminded=are_reminded(silences, policy),
    )
    return _summary(
        rule.name, title_of(rule.name, rule.when_reply_owed == "signal"), setting_of(policy), closes
    )


def _summary(rule: RuleName, title: str, setting: str, it: Closes) -> Outcome:
    count, weights, premature = len(it.waits), it.weights[:, LIKELY], it.premature[:, LIKELY]
    closed, wait, half = int(np.count_nonzero(weights)), it.mean(it.waits), count // 2
    quantiles = np.full(len(QUANTILES), math.nan)
    if closed:
        quantiles = np.quantile(it.waits, QUANTILES, weights=weights, method="inverted_cdf")
    return Outcome(
        rule=rule,
        title=title,
        setting=setting,
        conversations=count,
        closes=closed,
        premature=int(it.followed.sum()),
        risk=it.risk,
        risk_low=_interval(it, _HOPEFUL)[0],
        risk_high=_interval(it, _WARY)[1],
        risk_by_half=(it.take(slice(max(half, 1))).risk, it.take(slice(half, None)).risk),
        newest_risk=it.take(slice(3 * count // 4, None)).risk,
        mean_wait_seconds=wait,
        wait_quantiles=dict(zip(QUANTILES, quantiles.tolist(), strict=True)),
        idle_slot_hours=wait * closed / HOUR if closed else 0.0,
        slot_hours=(float(it.talking_seconds[weights > 0].sum()) + wait * closed) / HOUR if closed else 0.0,
        reminded=float(it.reminded.mean()),
        reply_owed=it.mean(it.owed),
        premature_while_owed=_share(float(premature @ it.owed), premature.sum()),
        expired=it.mean(it.expired),
        closing_share=closed / count,
        closing_wait_seconds=wait,
        each=it,
    )


def _interval(it: Closes, trust: int) -> tuple[float, float]:
    risk = _share(it.premature[:, trust].sum(), it.weights[:, trust].sum())
    judged = float(it.weights[:, LIKELY].sum())
    return (risk, risk) if math.isnan(risk) else wilson_interval(risk * judged, judged)


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else math.nan
