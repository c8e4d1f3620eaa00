"""Fits one model, and gives it the closure rule with the shortest wait at a stated risk."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...engine.closure.calibration import scope_of
from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.rule import Rule, rule_of
from ...models.array_layout import TIME
from ...models.errors import EbbtideError
from ...models.model import HOUR, Form, Model
from ..display.durations import duration, percent
from ..display.words import counted
from ..fitting import Terms, fit_history
from ..fitting.forms import supported_form
from ..history import History
from .basis import DEFAULT_RISKS, Basis, basis_of
from .calibrating import candidate_for, tuned_model
from .choosing import Rivals, choose, rivals_of
from .comparisons import compare, plain_outcome, present_outcome
from .judgement import Judgement
from .outcomes import Outcome, outcome_of
from .policies import GUARD_FIELDS, unlimited, with_basis
from .silences import Silences, newest, silences_of
from .support import drift_in, support_for

LEAST_RISK, MOST_RISK = 0.001, 0.5

_MOST_CONVERSATIONS = 100_000
_FEWEST_CLOSES = 120
_PREMATURE_NEEDED = 10
_AT_THE_LIMIT, _MISSED = 0.99, 1.05
# A large history that drifts can spare its oldest conversations. The very newest alone would not do: one
# short spell may be as unlike tomorrow as the oldest are.
_LARGE, _JUDGED_UNDER_DRIFT = 3000, 2 / 3


@dataclass(frozen=True, kw_only=True)
class Tuning(Judgement):
    """Each outcome but `replayed` is under a rule that never saw the conversation."""

    model: Model
    """Ready to save: it carries the chosen rule and its calibration."""
    risk: float
    aims_at_today: bool
    """Whether `risk` is that of today's timeout, since none was asked for."""
    chosen: Outcome
    candidates: list[Outcome]
    """Each rule that can keep the risk, at its calibrated threshold."""
    throughout: Outcome
    """As `chosen`, but also on the older conversations that did not set the threshold."""
    replayed: Outcome
    """The saved model on the whole history, with its threshold fixed: what a backtest of the two gives."""
    uses_cues: bool | None
    """Whether the learned rule reads the cues of the text; None if there were none to try."""
    fitted_on: int
    judged_on: int
    other_queues: str | None = None
    """With several rules: the queues whose rule serves any queue that the log lacks."""

    @property
    def ours(self) -> Outcome:
        return self.chosen

    @property
    def shortfall(self) -> str | None:
        if self.parts:
            return " ".join(self.from_each_part(lambda it: [it.shortfall])) or None
        chosen, timeout = self.chosen, self.basis.timeout_seconds
        if not chosen.closes:
            return (
                "No risk can be promised: every conversation ends with a reply owed, so none would be "
                "closed. Check who is read as the agent, or see --close-on-thanks."
            )
        if self.risk_basis == "added" and timeout and chosen.mean_wait_seconds >= _AT_THE_LIMIT * timeout:
            late = (
                f"No rule keeps the added risk to {percent(self.risk)}. Your platform closes some chats "
                f"late: {chosen.risk:.1%} went on after more than {duration(timeout)} of silence, "
                "and closing on time would cut them off. Leave closing to the platform, or raise --risk."
            )
            return late if chosen.risk_low > self.risk else None
        seen = scope_of(self.model).longest_wait_seconds or np.inf
        if chosen.mean_wait_seconds < _AT_THE_LIMIT * seen or chosen.risk <= _MISSED * self.risk:
            return None
        return (
            f"A risk of {percent(self.risk)} cannot be promised. The log shows next to no silence longer "
            f"than {duration(seen)}, so the model's wait is capped there, where the risk may be "
            f"{chosen.risk:.0%}. To learn more, leave some conversations open for longer."
        )

    @property
    def agreement(self) -> str:
        """What a backtest of the model on the same log says, and why if that differs."""
        if not (self.replayed.closes and self.chosen.closes):
            return "A backtest of this model on this log shows no risk either."
        said = f"A backtest of this model on this log gives {self.replayed.risk:.1%}"
        if f"{self.replayed.risk:.1%}" == f"{self.chosen.risk:.1%}":
            return f"{said} too."
        if self.replayed.conversations > self.judged_on:
            return f"{said}, because it also covers the older conversations, which did not set the threshold."
        if self.chosen.rule == "learned":
            return (
                f"{said}, because the saved rule has learned from these very conversations. The "
                f"{self.chosen.risk:.1%} was measured on conversations held out from the learning."
            )
        return f"{said}, because of the idle limit."


@dataclass(frozen=True)
class Request:
    """What the user asks of a tuning."""

    risk: float | None
    present_timeout_seconds: float | None
    form: Form | None
    terms: Terms
    rule: Rule
    """Read for `adaptive`, and for the fields that say in which silences a rule may close."""


def tune_one_rule(
    history: History, asked: Request, may_learn: bool, on_step: Callable[[str], object]
) -> Tuning:
    form = asked.form or ("bhp" if supported_form(history) == "bhp" else "clockbhp")
    basis, whole = basis_of(history, asked.present_timeout_seconds)
    _check(whole)
    notes = [f"Only the newest {_MOST_CONVERSATIONS:,} were used."] * (len(whole) > _MOST_CONVERSATIONS)
    history, rule = newest(whole, _MOST_CONVERSATIONS), asked.rule
    silences = silences_of(history)
    todays = None if asked.risk else _todays_risk(silences, rule, basis)
    risk = asked.risk or todays or DEFAULT_RISKS[basis.name]
    shared: dict[str, Any] = rule.model_dump(include=GUARD_FIELDS) | {"risk": risk}
    on_step("fitting the model")
    longest_gap = np.diff(history.conversations.rows[:, TIME])[np.isfinite(history.gaps[:-1])].max(initial=0)
    model = _fitted(_as_watched(history, basis), form, asked.terms, notes)
    seen = max(silences.longest_seen_seconds(rule), basis.timeout_seconds or 0)
    model = with_basis(model, basis, longest_gap, seen).with_fields(
        resolution_seconds=history.resolution_seconds
    )

    on_step("comparing the rules")
    timeout = candidate_for(silences, unlimited(model, name="timeout", **shared), risk)
    obstacle = _obstacle(history, silences, timeout.outcome, rule, risk)
    rivals = Rivals([], None) if obstacle else rivals_of(timeout, risk, shared, may_learn)
    candidates, judged = [timeout, *rivals.candidates], history
    if len(history) > _LARGE and drift_in(choose(candidates, risk)[0].outcome):
        judged = newest(history, round(_JUDGED_UNDER_DRIFT * len(history)))
        newer = silences_of(judged)
        candidates = [
            candidate_for(replace(newer, taught=it.silences.taught), it.policy, risk) for it in candidates
        ]
    best, verdict = choose(candidates, risk)

    on_step("checking the rule")
    model = tuned_model(best, candidates, risk, rule.adaptive)
    frontiers = [it.sweep.frontier() for it in candidates]
    replayed = outcome_of(
        silences if history is whole else silences_of(whole), ClosurePolicy(model, rule_of(model))
    )
    present = present_outcome(best.silences, rule, basis)
    support = support_for(best.outcome, judged, best.silences, rule)
    return Tuning(
        model=model,
        risk=risk,
        aims_at_today=todays is not None,
        basis=basis,
        is_guarded=rule.when_reply_owed == "signal",
        chosen=best.outcome,
        timeout=candidates[0].outcome,
        plain=plain_outcome(best.silences, rule, candidates[0].policy.threshold),
        candidates=[it.outcome for it in candidates if it.reaches],
        present=present,
        comparisons=compare(best.silences, best.policy, best.outcome, present, frontiers),
        throughout=best.outcome
        if judged is history
        else outcome_of(replace(silences, taught=best.silences.taught), best.policy),
        replayed=replayed,
        frontiers=frontiers,
        support=replace(support, notes=[*support.notes, *notes], drift=drift_in(replayed) or support.drift),
        verdict=obstacle or verdict,
        uses_cues=rivals.uses_cues,
        fitted_on=len(history),
        judged_on=len(judged),
    )


def _todays_risk(silences: Silences, rule: Rule, basis: Basis) -> float | None:
    present = None if basis.is_lower_bound else present_outcome(silences, rule, basis)
    if present is None or not present.risk <= MOST_RISK:  # unknown, or no risk to aim at
        return None
    return max(round(present.risk, 3), LEAST_RISK)


def check_risk(risk: float | None) -> None:
    if risk is not None and not LEAST_RISK <= risk <= MOST_RISK:
        raise EbbtideError(
            f"the risk must be a share from {LEAST_RISK} to {MOST_RISK}, like 0.1 (got {risk:g})"
        )


def _check(history: History) -> None:
    if not len(history):
        raise EbbtideError("none of its conversations began before --until")
    if not ((history.gaps > 0) & np.isfinite(history.gaps)).any():
        raise EbbtideError(
            f"there is nothing to tune on: none of the {len(history):,} conversations has a gap in it"
            + " while the centre is open" * any(history.hours)
        )


def _obstacle(history: History, silences: Silences, timeout: Outcome, rule: Rule, risk: float) -> str | None:
    """Why rules cannot be compared, if that is so."""
    if timeout.closes < max(_FEWEST_CLOSES, _PREMATURE_NEEDED / risk):
        return (
            f"{counted(timeout.closes, 'close')} cannot show that any rule beats a {timeout.title} at "
            f"{percent(risk)} risk, so it is chosen."
        )
    has_gap = history.any_row(silences.closable_gaps(rule) > 0)
    if (share := has_gap.sum() / (has_gap | silences.ends_closable(rule)).sum()) <= risk:
        return (
            f"Only {share:.1%} of the conversations have a gap that a close could fall in, so even closing "
            f"at once keeps this risk. The {timeout.title} is chosen, but check the conversation ids, or ask "
            "for a lower risk."
        )
    return None


def _as_watched(history: History, basis: Basis) -> History:
    """An added risk ignores what the timeout hid, but the Hawkes fit must know that it hid something."""
    if basis.name == "total" or basis.timeout_seconds is None:
        return history
    it = history.conversations
    until = np.minimum(it.last_times + basis.timeout_seconds, np.maximum(history.end, it.last_times))
    return replace(history, conversations=replace(it, observed_until=until))


def _fitted(history: History, form: Form, terms: Terms, notes: list[str]) -> Model:
    """The thresholds are calibrated on outcomes, so a failed fit need not stop the tuning."""
    try:
        return fit_history(history, form, terms=terms).model
    except EbbtideError as error:
        notes.append(f"The {form} fit failed, so routing scores will rest on a rough model: {error}.")
    it = history.conversations
    replies = len(it.rows) - len(it)
    beta = HOUR * max(replies, 1) / max(float((it.last_times - it.first_times).sum()), 1.0)
    return Model(form="uhp", alpha=beta * replies / len(it.rows), beta=beta)
