"""What a closure rule would have done to past conversations, beside every other rule."""

from dataclasses import dataclass, replace

import numpy as np

from ...engine.closure.calibration import RiskBasis, scope_of
from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.rule import Rule, check_applies, rule_of
from ...models.model import Model
from ..display.durations import duration
from ..history import History
from ..history.cuts import is_cut_at
from .basis import DEFAULT_RISKS, Basis, basis_of
from .comparisons import Comparisons, compare, present_outcome
from .frontier import Frontier, sweep
from .learning import can_learn, learn_hazard
from .outcomes import Outcome, outcome_of, summary_of
from .policies import check_timeout, limit_for_nudges, unlimited, with_basis, with_hazard
from .silences import Silences, newest, silences_of
from .steering import steered_signals
from .support import Support, support_for

_MOST_SWEPT = 40_000


@dataclass(frozen=True)
class Backtest:
    basis: Basis
    outcome: Outcome
    """Of the rule with its threshold held fixed."""
    steered: Outcome | None
    """Of the rule with the adaptive threshold, if it has that."""
    present: Outcome | None
    comparisons: Comparisons
    frontiers: list[Frontier]
    support: Support

    @property
    def risk_basis(self) -> RiskBasis:
        return self.basis.name


def backtest(
    history: History,
    model: Model,
    rule: Rule | None = None,
    present_timeout_seconds: float | None = None,
    *,
    curves: bool = True,
) -> Backtest:
    """Judge `rule`, or else the model's own.

    A tuned model's return window applies, and so does its timeout if the log is cut there too.
    """
    rule, scope = rule or rule_of(model), scope_of(model)
    check_applies(rule, model)
    check_timeout(present_timeout_seconds)
    if scope.present_timeout_seconds and is_cut_at(history, scope.present_timeout_seconds):
        present_timeout_seconds = present_timeout_seconds or scope.present_timeout_seconds
    basis, history = basis_of(history, present_timeout_seconds, scope.return_window_seconds)
    policy, silences = ClosurePolicy(model, rule), silences_of(history)
    outcome, present = outcome_of(silences, policy), present_outcome(silences, policy, basis)
    swept = silences if len(history) <= _MOST_SWEPT else silences_of(newest(history, _MOST_SWEPT))
    frontiers = _frontiers(swept, policy, basis, curves)
    support = support_for(outcome, history, silences)
    caveats = _caveats(history, policy, basis, outcome)
    return Backtest(
        basis=basis,
        outcome=outcome,
        steered=_steered(history, silences, policy) if rule.adaptive else None,
        present=present,
        comparisons=compare(silences, policy, outcome, present, frontiers),
        frontiers=frontiers if curves else [],
        support=replace(support, notes=[*support.notes, *caveats]),
    )


def _frontiers(silences: Silences, policy: ClosurePolicy, basis: Basis, of_all_rules: bool) -> list[Frontier]:
    """The timeout's comes first, and is always there. Waits stop at this log's timeout, not the model's."""
    model, rule = with_basis(policy.model, basis, 0), policy.rule
    shared = rule.model_dump(include={"close_on_thanks", "remind_on_wait", "when_reply_owed"}) | {
        "risk": DEFAULT_RISKS[basis.name]
    }
    sweeps = [sweep(silences, unlimited(model, name="timeout", **shared))]
    if of_all_rules:
        nudging = {"nudges": 1, "idle_limit_seconds": limit_for_nudges(sweeps[0])}
        if rule.name == "nudges":
            nudging = {"nudges": rule.nudges, "idle_limit_seconds": policy.idle_limit_seconds}
        sweeps.append(sweep(silences, unlimited(model, name="nudges", **nudging, **shared)))
        sweeps.append(sweep(silences, unlimited(model, name="zeta", **shared)))
        if policy.calibration.hazard:
            sweeps.append(sweep(silences, unlimited(model, name="learned", **shared)))
        elif can_learn(silences):
            learned = with_hazard(model, learn_hazard(silences, policy.packed))
            sweeps.append(sweep(replace(silences, taught=True), unlimited(learned, name="learned", **shared)))
    return [it.frontier() for it in sweeps]


def _steered(history: History, silences: Silences, policy: ClosurePolicy) -> Outcome:
    outcome = summary_of(silences, policy, *steered_signals(history, silences, policy))
    return replace(outcome, setting=f"adaptive, from {outcome.setting}")


def _caveats(history: History, policy: ClosurePolicy, basis: Basis, outcome: Outcome) -> list[str]:
    seen = np.count_nonzero(history.conversations.first_times <= (policy.calibration.seen_until or -np.inf))
    guesses_load = policy.rule.name == "zeta" and policy.uses_concurrency and basis.returns == "uncut"
    timeout, is_tuned = basis.timeout_seconds or 0, bool(policy.calibration.curves)
    caveats = {
        f"{seen:,} of them began before the model's tuning data ended. If it was tuned on them, the figures "
        "flatter it: judge it on later ones, with --since.": seen,
        "With no closes in the data, each agent's load is an estimate, and this model's deadlines depend "
        "on it.": guesses_load and len(history.conversations.steps) > len(history),
        f"The model was tuned to the {policy.risk_basis} risk, and this log shows the {basis.name} risk, so "
        "the figure here is not the one that it promised.": is_tuned and policy.risk_basis != basis.name,
        f"Some waits are longer than the timeout's {duration(timeout)}. What that would gain does not show "
        "in this log.": basis.name == "added" and max(outcome.wait_quantiles.values()) > 1.001 * timeout,
        "The reminders of --reply-within close nothing, and are not counted as signals here.": (
            policy.rule.reply_within_seconds
        ),
        f"The curves are of the newest {_MOST_SWEPT:,} conversations.": len(history) > _MOST_SWEPT,
    }
    return [caveat for caveat, applies in caveats.items() if applies]
