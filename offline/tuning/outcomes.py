"""What a rule's first signals came to: the premature rate, allowing for censoring, and the idle wait."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.rule import RuleName
from ...engine.monitoring.risk import wilson_interval
from ...models.jit import Floats, Ints
from ...models.model import HOUR
from .signals import expiry_limits, first_signals
from .silences import Silences
from .wording import setting_of

QUANTILES = (0.5, 0.9, 0.99)


@dataclass(frozen=True)
class Outcome:
    rule: RuleName
    setting: str
    conversations: int
    premature: int
    """Seen in the data. `risk` adds those that were likely but could not be seen."""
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
    """From each conversation's first message to its first signal, added up."""
    reply_owed: float
    """The share of first signals that came while the customer was owed a reply."""
    expired: float
    """The share that the rule left to the idle limit."""
    closing_share: float
    """The share of first signals that close the conversation, as `reply_owed` does not."""
    closing_wait_seconds: float
    """The mean wait of those."""

    @property
    def is_risk_known(self) -> bool:
        return not math.isnan(self.risk)

    def with_unknown_risk(self) -> "Outcome":
        """For the timeout that cut the log, which hides every one of its own premature closes."""
        unknown = math.nan
        return replace(
            self,
            risk=unknown,
            risk_low=unknown,
            risk_high=unknown,
            risk_by_half=(unknown, unknown),
            newest_risk=unknown,
        )


class Verdicts(NamedTuple):
    """Per signal. A conversation that was cut off is shared out over what might have come next."""

    premature: Floats
    """The chance that the signal would have been sent, and been premature."""
    weights: Floats
    """The chance that it would have been sent. The rest is a conversation that goes on, like any other."""

    @property
    def risk(self) -> float:
        return self.risk_in(slice(None))

    def risk_in(self, part: slice) -> float:
        return float(self.premature[part].sum() / self.weights[part].sum())


def verdicts_on(silences: Silences, rows: Ints, waits: Floats, trust: float = 1) -> Verdicts:
    """`trust` scales the returns that are extrapolated beyond the age to which silences were watched."""
    follow_up, followed = silences.follow_up, np.isfinite(silences.gaps[rows])
    unseen_from = np.maximum(waits, silences.watched)
    sent = np.exp(
        follow_up.hazard_until(silences.watched, trust) - follow_up.hazard_until(unseen_from, trust)
    )
    premature = sent * follow_up.chance_of_return(unseen_from, trust)
    return Verdicts(np.where(followed, 1.0, premature), np.where(followed, 1.0, sent))


def outcome_of(silences: Silences, policy: ClosurePolicy) -> Outcome:
    """With the threshold held fixed."""
    rows, waits = first_signals(silences, policy, np.array([policy.threshold]))
    return summary_of(silences, policy, rows[0], waits[0])


def summary_of(silences: Silences, policy: ClosurePolicy, rows: Ints, waits: Floats) -> Outcome:
    hopeful, likely, wary = (verdicts_on(silences, rows, waits, trust) for trust in (0, 1, 2))
    mean_wait, judged = float(np.average(waits, weights=likely.weights)), float(likely.weights.sum())
    quantiles = np.quantile(waits, QUANTILES, weights=likely.weights, method="inverted_cdf")
    talking = silences.open_times[rows] - silences.open_times[silences.conversations.starts[:-1]]
    half, closes = len(rows) // 2, ~silences.reminds(policy.rule)[rows]
    return Outcome(
        rule=policy.rule.name,
        setting=setting_of(policy),
        conversations=len(rows),
        premature=int(np.isfinite(silences.gaps[rows]).sum()),
        risk=likely.risk,
        risk_low=wilson_interval(hopeful.risk * judged, judged)[0],
        risk_high=wilson_interval(wary.risk * judged, judged)[1],
        risk_by_half=(likely.risk_in(slice(max(half, 1))), likely.risk_in(slice(half, None))),
        newest_risk=likely.risk_in(slice(3 * len(rows) // 4, None)),
        mean_wait_seconds=mean_wait,
        wait_quantiles=dict(zip(QUANTILES, quantiles.tolist(), strict=True)),
        idle_slot_hours=mean_wait * len(rows) / HOUR,
        slot_hours=(float(talking.sum()) + mean_wait * len(rows)) / HOUR,
        reply_owed=float(
            (silences.reply_owed | (silences.promised & policy.rule.remind_on_wait))[rows].mean()
        ),
        expired=float(np.mean(waits >= expiry_limits(silences, policy)[rows] - 1e-6)),
        closing_share=float(np.average(closes, weights=likely.weights)),
        closing_wait_seconds=float(np.average(waits[closes], weights=likely.weights[closes]))
        if closes.any()
        else 0.0,
    )
