"""Fits a challenger to the live model on earlier conversations, and tries the two on later ones."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..engine.closure.calibration import scope_of
from ..engine.closure.deadlines import ClosurePolicy
from ..engine.closure.rule import THRESHOLD_OF, rule_of
from ..models.errors import EbbtideError
from ..models.likelihood.total import log_likelihoods
from ..models.model import Form, Model
from .display.durations import duration
from .fitting import Terms, closed_after, conversations_to_fit, fit_history
from .history import History
from .tuning import backtest, tune, with_natural_ends
from .tuning.basis import basis_of

LEAST_ON_EACH_SIDE = 30
STANDARD_ERRORS_TO_WIN = 2.0

_LONGER_WAIT_ALLOWED = 1.1
_EARLY_CLOSE, _MANY_EARLY_CLOSES = 0.9, 0.2  # a share of the timeout, and a share of the closes
_SET_BY_TUNING = {"name", "nudges", "risk", "adaptive", "idle_limit_seconds", *THRESHOLD_OF.values()}


class NoChallenger(EbbtideError):
    """The data gave no stable, converged model, or cannot show the risk that the live rule promises."""


class Gain(NamedTuple):
    """In held-out log-likelihood per conversation."""

    mean: float
    standard_error: float


@dataclass(frozen=True)
class Contest:
    challenger: Model
    earlier: int
    later: int
    gain: Gain
    rule: str | None
    """What became of the live model's closure rule, if it has one."""
    objection: str | None
    """Why the live model should stay; None if it should not."""
    warnings: list[str]


def contest(
    history: History,
    live: Model,
    form: Form | None = None,
    held_out: float = 0.25,
    natural_ends: bool = False,
    *,
    terms: Terms | None = None,
    close_on_thanks: bool = False,
) -> Contest:
    """`form` and `terms` default to the live model's. Raises `NoChallenger` if there is nothing to try."""
    earlier, later = (with_natural_ends(history) if natural_ends else history).split(1 - held_out)
    if min(len(earlier), len(later)) < LEAST_ON_EACH_SIDE:
        raise NoChallenger(
            f"{len(history):,} conversations are too few: fitting and judging each need {LEAST_ON_EACH_SIDE}"
        )
    form, terms = form or live.form, terms or _terms_of(live)
    risk = ClosurePolicy(live, rule_of(live)).target if hasattr(live, "calibration") else None
    try:
        if risk:
            model = _retuned(earlier, live, form, terms, risk, close_on_thanks)
        else:  # a rule that was stated by hand, not measured, holds as it is under any model
            model = fit_history(earlier, form, terms=terms).model.with_fields(closure=live.closure)
    except EbbtideError as error:
        raise NoChallenger(str(error)) from None
    statistics = getattr(model, "fit", {})
    if not statistics.get("converged"):
        raise NoChallenger(f"the {form} fit {'did not converge' if statistics else 'failed'}")
    gain = _gain(model, live, _as_tuned_on(later, model) if risk else later)
    rule, objection = _judge_rule(model, live, later, risk) if risk else (_carried(live), None)
    if not gain.mean > STANDARD_ERRORS_TO_WIN * gain.standard_error:
        objection = "the new model is not clearly better" if gain.mean > 0 else "the new model is no better"
    record = {"replaces": live.label, "held_out_conversations": len(later)}
    record |= gain._asdict() if math.isfinite(gain.mean) else {}
    challenger = model.with_fields(retraining=record, by_queue=live.to_dict().get("by_queue"))
    return Contest(challenger, len(earlier), len(later), gain, rule, objection, statistics["warnings"])


def _terms_of(live: Model) -> Terms:
    """As they were asked for, since the live fit may have dropped some."""
    record = getattr(live, "fit", None)
    asked = record.get("terms_asked") if isinstance(record, dict) else None
    return "auto" if asked == "auto" else max(live.terms, asked if isinstance(asked, int) else 1)


def _carried(live: Model) -> str | None:
    return f"the {rule_of(live).name} rule of {live.label} is carried over as it is" if live.closure else None


def _retuned(
    history: History, live: Model, form: Form, terms: Terms, risk: float, close_on_thanks: bool
) -> Model:
    """A tuned threshold belongs to the model that it was measured with, so it is measured again."""
    rule, scope = rule_of(live), scope_of(live)
    _require_same_basis(history, live, risk)
    as_live = history.settings.model_copy(update={"rule": rule.overridden_by(history.settings.rule)})
    model = tune(
        replace(history, settings=as_live),
        risk,
        scope.present_timeout_seconds,
        form,
        terms=terms,
        adaptive=rule.adaptive,
        close_on_thanks=close_on_thanks or rule.close_on_thanks,
        by_queue=False,
    ).model
    stated = {key: value for key, value in (live.closure or {}).items() if key not in _SET_BY_TUNING}
    return model.with_fields(closure=stated | (model.closure or {}))


def _require_same_basis(history: History, live: Model, risk: float) -> None:
    """The live rule's target means something else under another basis, or once its closes hide returns."""
    scope = scope_of(live)
    timeout = scope.present_timeout_seconds
    basis, _ = basis_of(history, timeout)
    if basis.name != scope.risk_basis:
        raise EbbtideError(
            f"{live.label} was tuned for {scope.risk_basis} risk, and the archive shows {basis.name} risk, "
            f"so choose a new target with `ebbtide tune`. {basis.reason.rstrip('.')}"
        )
    if basis.name == "total" or not timeout or not history.closed.any():
        return
    silences = (history.conversations.observed_until - history.conversations.last_times)[history.closed]
    closes_early = np.mean(silences < _EARLY_CLOSE * timeout) > _MANY_EARLY_CLOSES
    if closes_early and backtest(history, live, curves=False).outcome.risk < risk / 2:
        raise EbbtideError(
            f"the closes of {live.label} now hide the customers who come back, so tuning again would add "
            f"{risk:.1%} more risk on top of its own. Send a customer_id, so that returns can be linked"
        )


def _as_tuned_on(history: History, tuned: Model) -> History:
    """With returns linked, or cut at the platform's timeout, as the tuned model's own fit saw them."""
    scope = scope_of(tuned)
    _, linked = basis_of(history, scope.present_timeout_seconds, scope.return_window_seconds)
    return closed_after(linked, scope.present_timeout_seconds) if scope.present_timeout_seconds else linked


def _gain(challenger: Model, live: Model, later: History) -> Gain:
    conversations = conversations_to_fit(later)
    ours, theirs = (log_likelihoods(model, conversations) for model in (challenger, live))
    if not np.isfinite([ours, theirs]).all():  # a model rules out something that happened
        return Gain(math.inf if np.isfinite(ours).all() else -math.inf, 0.0)
    gains = ours - theirs
    return Gain(float(gains.mean()), float(gains.std(ddof=1) / math.sqrt(len(gains))))


def _judge_rule(challenger: Model, live: Model, later: History, risk: float) -> tuple[str, str | None]:
    ours, theirs = (backtest(later, model, curves=False).outcome for model in (challenger, live))
    account = (
        f"tuned again for {risk:.1%} premature closes ({scope_of(live).risk_basis} risk). Held "
        f"out, the new {ours.rule} rule has "
        f"{ours.risk:.1%} and a mean wait of {duration(ours.mean_wait_seconds)}; the live "
        f"{theirs.rule} rule has {theirs.risk:.1%} and {duration(theirs.mean_wait_seconds)}"
    )
    if ours.risk_low > max(risk, theirs.risk):
        return account, "the new rule closes too many too early"
    live_is_safe = theirs.risk <= max(risk, ours.risk)
    if live_is_safe and ours.mean_wait_seconds > _LONGER_WAIT_ALLOWED * theirs.mean_wait_seconds:
        return account, "the new rule waits longer, and the live one keeps its risk"
    return account, None
