"""How far a history can support an estimate of the premature rate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...engine.closure.rule import Rule
from ...engine.monitoring.risk import wilson_interval
from ..display.durations import duration, percent
from ..history import History
from .outcomes import Outcome
from .silences import Silences

_EVENTS_NEEDED = 10
_NOTABLE_RISK = 0.002
_STANDARD_ERRORS_OF_DRIFT = 3
_MOST_EXTRAPOLATED = 0.05


@dataclass(frozen=True)
class Support:
    conversations: int
    closed: int
    """Cut off by the platform. The others were watched to the end of the data."""
    watched_seconds: float | None
    """The silence to which a fifth of the conversations were still watched; None for natural ends."""
    smallest_risk: float
    """The risk at which ten premature closes are expected. Lower ones cannot be told apart."""
    notes: list[str]
    drift: str | None
    """A warning that the risk changes over the log. It is not among the notes."""
    hidden_returns: str | None = None
    """A warning that the closes came too soon for the risk to be known. It is not among them either."""


def support_for(outcome: Outcome, history: History, silences: Silences, rule: Rule) -> Support:
    horizon = silences.follow_up(rule).horizon_seconds
    smallest = smallest_risk_in(outcome.closes)
    on_closes = [*_on_size(outcome, smallest), *_on_censoring(outcome, history, silences, horizon)]
    notes = [*on_closes * bool(outcome.closes), *_on_the_data(history)]
    watched = horizon if horizon < np.inf else None
    warnings = drift_in(outcome), _hidden_returns(outcome, history, horizon)
    return Support(len(history), int(history.closed.sum()), watched, smallest, notes, *warnings)


def _hidden_returns(outcome: Outcome, history: History, horizon: float) -> str | None:
    """If returns still came as the last chats were closed, no extrapolation can say how many followed."""
    is_blind = outcome.each.extrapolated_share > _MOST_EXTRAPOLATED or outcome.mean_wait_seconds > horizon / 2
    if not (is_blind and history.closed.mean() > 0.5):
        return None
    return (
        f"Most chats were closed within {duration(horizon)} of their last message, so the log hides who came "
        "back later, and the true risk may be far higher. To measure it, export a customer_id, or leave a "
        "holdout open. If chats were closed only once they were over, add --natural-ends."
    )


def smallest_risk_in(closes: int) -> float:
    return _EVENTS_NEEDED / max(closes, _EVENTS_NEEDED)


def _on_size(outcome: Outcome, smallest: float) -> Iterator[str]:
    count = outcome.closes
    low, high = wilson_interval(outcome.risk * count, count)
    yield (
        f"{count:,} closes fix this risk to within about {50 * (high - low):.1f} points, "
        + (f"and say little about risks below {smallest:.1%}." if smallest < 0.5 else "which is far too few.")
    )


def drift_in(outcome: Outcome) -> str | None:
    """A warning, if the risk of the later half or of the newest quarter differs by more than chance."""
    spread = math.sqrt(outcome.risk * (1 - outcome.risk) / max(outcome.closes, 1))
    for share, later, name in (
        (1 / 2, outcome.risk_by_half[1], "half"),
        (1 / 4, outcome.newest_risk, "quarter"),
    ):
        earlier = max((outcome.risk - share * later) / (1 - share), 0)
        error = spread / math.sqrt(share * (1 - share))
        if abs(later - earlier) > max(_STANDARD_ERRORS_OF_DRIFT * error, _NOTABLE_RISK):
            return (
                f"The risk moves by more than chance: {later:.1%} in the newest {name} of the conversations, "
                f"against {earlier:.1%} before. A fixed threshold will miss its target. An adaptive one, "
                "with a holdout, follows the drift."
            )
    return None


def _on_censoring(outcome: Outcome, history: History, silences: Silences, horizon: float) -> Iterator[str]:
    seen = outcome.premature / max(outcome.closes, 1)
    if closed := int(history.closed.sum()):
        yield (
            f"The platform cut off {percent(closed / len(history))} of the conversations, typically after "
            f"{duration(float(np.median(silences.watched[history.closed])))} of silence. They are censored: "
            f"what would have followed is estimated, and past {duration(horizon)} it is extrapolated."
        )
    if outcome.risk - seen > _NOTABLE_RISK:
        yield (
            f"{seen:.1%} were seen to be premature. The other {100 * (outcome.risk - seen):.1f} points are "
            f"returns that {'a close or ' if closed else ''}the end of the data would have hidden."
        )
    if outcome.mean_wait_seconds > horizon:
        yield (
            f"The rule waits longer than silences were watched ({duration(horizon)}), so its risk is an "
            "extrapolation. To measure it, leave a holdout share of conversations open."
        )


def _on_the_data(history: History) -> Iterator[str]:
    if history.resolution_seconds >= 60:
        yield f"Times are recorded to {duration(history.resolution_seconds)}, and waits are multiples of it."
    if (pools := len(set(history.pools))) > 1:
        yield f"This mixes {pools:,} pools. If their pace differs, take each alone with --pool."
