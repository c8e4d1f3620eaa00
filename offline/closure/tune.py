"""Fits on earlier conversations, calibrates every rule on later ones, and picks the shortest wait."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...engine.policy import Policy
from ...engine.rules import rule_of
from ...models.errors import EbbtideError
from ...models.jit import Floats
from ...models.model import HOUR, Form, Model
from ..fitting import fit_history
from ..history import History
from .calibrating import Candidate, candidate_for, tuned_model
from .frontier import Frontier, wait_ratios
from .learning import can_learn, learn_hazard
from .outcomes import Outcome, outcome_of
from .policies import limit_for_nudges, present_timeout, unlimited, with_hazard
from .silences import Silences, newest, silences_of
from .support import Support, support_for
from .wording import percent, rule_name

LEAST_RISK, MOST_RISK = 0.001, 0.5

_MOST_CONVERSATIONS = 100_000
_LEAST_CONVERSATIONS = 120
# In premature closes expected among the conversations that calibrate.
_EVENTS_NEEDED, _EVENTS_WANTED, _EVENTS_FOR_A_TIMEOUT = 6, 50, 100
# A rule replaces a timeout if it saves this much, and saves something in this share of resamples.
_WORTHWHILE_RATIO, _SURE_ENOUGH = 0.97, 0.85


@dataclass(frozen=True)
class Tuning:
    model: Model
    """Ready to save: it carries the chosen rule and its calibration."""
    risk: float
    chosen: Outcome
    timeout: Outcome
    """The timeout that keeps the same risk."""
    candidates: list[Outcome]
    """Each rule that can keep the risk, at its calibrated threshold, on the held-out conversations."""
    present: Outcome | None
    frontiers: list[Frontier]
    support: Support
    verdict: str
    fitted_on: int
    judged_on: int


def tune(
    history: History,
    risk: float = 0.1,
    present_timeout_seconds: float | None = None,
    form: Form | None = None,
    *,
    adaptive: bool = True,
    on_step: Callable[[str], object] = lambda _: None,
) -> Tuning:
    """`form` defaults to clockbhp if the history has closes, since only then is K known, and else to bhp."""
    _check(history, risk)
    notes = [f"Only the newest {_MOST_CONVERSATIONS:,} were used."] * (len(history) > _MOST_CONVERSATIONS)
    history = newest(history, _MOST_CONVERSATIONS)
    earlier, later = _split(history, risk)
    on_step("fitting")
    model = _fitted(earlier, form or ("clockbhp" if history.closed.any() else "bhp"), notes)
    silences = silences_of(later)
    candidates = [candidate_for(silences, unlimited(model, name="timeout"), risk)]
    if later is not history:
        on_step("learning and calibrating")
        candidates += _rivals(silences_of(earlier), silences, candidates[0], risk)
    outcomes = [outcome_of(silences, it.policy) for it in candidates if it.reaches]
    on_step("choosing")
    best, verdict = _choose(candidates, risk, len(history))
    if best is candidates[0]:
        # A timeout is not fitted, so it may be calibrated on more conversations than were held out.
        later = newest(history, max(len(later), round(_EVENTS_FOR_A_TIMEOUT / risk)))
        silences = silences_of(later)
        best = candidate_for(silences, best.policy, risk)
    model = tuned_model(silences, best, candidates, risk, adaptive)
    chosen, present = outcome_of(silences, Policy(model, rule_of(model))), None
    if present_timeout_seconds is not None:
        present = outcome_of(silences, present_timeout(model, present_timeout_seconds))
    support = support_for(chosen, later, silences)
    return Tuning(
        model=model,
        risk=risk,
        chosen=chosen,
        timeout=chosen if chosen.rule == "timeout" else outcomes[0],
        candidates=outcomes,
        present=present,
        frontiers=[it.sweep.frontier() for it in candidates],
        support=replace(support, notes=[*support.notes, *notes]),
        verdict=verdict,
        fitted_on=len(earlier),
        judged_on=len(later),
    )


def check_risk(risk: float) -> None:
    if not LEAST_RISK <= risk <= MOST_RISK:
        raise EbbtideError(
            f"the risk must be a share from {LEAST_RISK} to {MOST_RISK}, like 0.1 (got {risk:g})"
        )


def _check(history: History, risk: float) -> None:
    check_risk(risk)
    if not (history.conversations.last_times > history.conversations.first_times).any():
        raise EbbtideError(
            f"there is nothing to tune on: none of the {len(history):,} conversations has messages at two times"
        )


def _split(history: History, risk: float) -> tuple[History, History]:
    """A quarter is held out, or up to half of a small history. One that is too small is not split."""
    if len(history) < max(_LEAST_CONVERSATIONS, 2 * _EVENTS_NEEDED / risk):
        return history, history
    return history.split(1 - min(max(_EVENTS_WANTED / risk / len(history), 0.25), 0.5))


def _fitted(history: History, form: Form, notes: list[str]) -> Model:
    """The thresholds are calibrated on outcomes, so a failed fit need not stop the tuning."""
    try:
        return fit_history(history, form).model
    except EbbtideError as error:
        notes.append(f"The {form} fit failed, so routing scores will rest on a rough model: {error}.")
    it = history.conversations
    replies = len(it.rows) - len(it)
    beta = HOUR * max(replies, 1) / max(float((it.last_times - it.first_times).sum()), 1.0)
    return Model(form="uhp", alpha=beta * replies / len(it.rows), beta=beta)


def _rivals(earlier: Silences, later: Silences, timeout: Candidate, risk: float) -> list[Candidate]:
    model, limit = timeout.policy.model, limit_for_nudges(timeout.sweep)
    nudges = (unlimited(model, name="nudges", nudges=count, idle_limit_seconds=limit) for count in (1, 2, 3))
    nudging = [candidate_for(later, policy, risk) for policy in nudges]
    rivals = [
        min(nudging, key=lambda it: (not it.reaches, it.sweep.frontier().wait_at(risk))),
        candidate_for(later, unlimited(model, name="zeta"), risk),
    ]
    if can_learn(earlier):
        learned = with_hazard(model, learn_hazard(earlier, model.packed()))
        rivals.append(candidate_for(later, unlimited(learned, name="learned"), risk))
    return rivals


def _choose(candidates: list[Candidate], risk: float, count: int) -> tuple[Candidate, str]:
    """The timeout is first. Another rule must beat it by more than chance would."""
    timeout, *rivals = candidates
    if not rivals:
        return timeout, (
            f"{count:,} conversations are too few to show that any rule beats a timeout at {percent(risk)} "
            "risk, so the timeout is chosen."
        )
    compared = [(*wait_ratios(it.sweep, timeout.sweep, risk), it) for it in rivals if it.reaches]
    compared.sort(key=lambda it: it[0])
    for ratio, resampled, rival in compared:
        if ratio <= _WORTHWHILE_RATIO and np.mean(resampled < 1) >= _SURE_ENOUGH:
            return rival, f"The {_comparison(rival, ratio, resampled)}, so it is chosen."
    verdict = "Nothing beats a timeout here, so the timeout is chosen."
    if compared and compared[0][0] < 1:
        ratio, resampled, rival = compared[0]
        verdict += f" The {_comparison(rival, ratio, resampled)}, which is too slight or unsure a gain."
    return timeout, verdict


def _comparison(rival: Candidate, ratio: float, resampled: Floats) -> str:
    low, high = np.quantile(resampled, [0.025, 0.975])
    return (
        f"{rule_name(rival.policy.rule.name)} rule waits {ratio:.2f} times as long as a timeout of equal risk "
        f"(95% interval {low:.2f} to {high:.2f})"
    )
