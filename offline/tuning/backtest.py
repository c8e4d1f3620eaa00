"""What a closure rule would have done to past conversations, beside every other rule."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...engine.closure.calibration import scope_of
from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.rule import LONGEST_SECONDS, Rule, check_applies, rule_of
from ...models.model import Model
from ..display.durations import duration
from ..history import History
from ..history.cuts import is_cut_at
from .basis import DEFAULT_RISKS, Basis, basis_of
from .comparisons import compare, plain_outcome, present_outcome
from .frontier import Frontier, Sweep, on_the_clock, ratio_interval, sweep
from .judgement import Judgement, joined, queue_label
from .learning import can_learn, learn_hazard
from .outcomes import Outcome, combined, outcome_of, summary_of
from .policies import (
    GUARD_FIELDS,
    check_timeout,
    limit_for_nudges,
    timeout_of,
    unlimited,
    with_basis,
    with_hazard,
)
from .silences import Silences, newest, silences_of
from .steering import steered_closes
from .support import support_for
from .wording import title_of

_MOST_SWEPT = 40_000
_FEWEST_TO_COMPARE = 10


@dataclass(frozen=True, kw_only=True)
class Backtest(Judgement):
    outcome: Outcome
    """Of the rule with its threshold held fixed."""
    steered: Outcome | None
    """Of the rule with the adaptive threshold, if it has that."""

    @property
    def ours(self) -> Outcome:
        return self.outcome


def backtest_by_queue(
    history: History,
    policy_of: Callable[[str, str | None], ClosurePolicy],
    present_timeout_seconds: float | None = None,
    *,
    curves: bool = True,
) -> Backtest:
    """Judge each conversation by the rule of its pool and queue."""
    served: dict[tuple[str, str], tuple[ClosurePolicy, list[tuple[str, str | None]]]] = {}
    keys = list(zip(history.pools, history.queues, strict=True))
    for key, _ in Counter(keys).most_common():
        policy = policy_of(*key)
        served.setdefault((policy.label, policy.rule.model_dump_json()), (policy, []))[1].append(key)
    parts, has_pools = [], len(set(history.pools)) > 1
    for policy, its in served.values():
        own = (
            history.apart(np.flatnonzero(list(map(set(its).__contains__, keys))))
            if len(served) > 1
            else history
        )
        if len(own.judged):
            part = backtest(own, policy.model, policy.rule, present_timeout_seconds, curves=curves)
            parts.append(replace(part, queues=[queue_label(*key, has_pools) for key in its]))
    if len(parts) == 1:
        return parts[0]
    parts.sort(key=lambda it: -it.outcome.conversations)
    steered = (
        combined([it.steered or it.outcome for it in parts]) if any(it.steered for it in parts) else None
    )
    return joined(parts, outcome=combined([it.outcome for it in parts]), steered=steered)


def backtest(
    history: History,
    model: Model,
    rule: Rule | None = None,
    present_timeout_seconds: float | None = None,
    *,
    curves: bool = True,
) -> Backtest:
    """Judge `rule`, or else the model's own, on every conversation.

    A tuned model's return window applies, and so does its timeout if the log is cut there too.
    """
    rule, scope = rule or rule_of(model), scope_of(model)
    check_applies(rule, model)
    check_timeout(present_timeout_seconds)
    if scope.present_timeout_seconds and is_cut_at(history, scope.present_timeout_seconds):
        present_timeout_seconds = present_timeout_seconds or scope.present_timeout_seconds
    basis, history = basis_of(history, present_timeout_seconds, scope.return_window_seconds)
    policy, silences = ClosurePolicy(model, rule), silences_of(history)
    outcome, present = outcome_of(silences, policy), present_outcome(silences, rule, basis)
    swept = silences if len(history) <= _MOST_SWEPT else silences_of(newest(history, _MOST_SWEPT))
    sweeps = _sweeps(swept, policy, basis, curves)
    frontiers = [it.frontier() for it in sweeps]
    seconds = _timeout_at(frontiers[0], outcome, policy, silences)
    support = support_for(outcome, history, silences, rule)
    caveats = _caveats(history, policy, basis, outcome)
    return Backtest(
        basis=basis,
        is_guarded=rule.when_reply_owed == "signal",
        outcome=outcome,
        steered=_steered(history, silences, policy) if rule.adaptive else None,
        timeout=outcome_of(silences, timeout_of(seconds, **rule.model_dump(include=GUARD_FIELDS))),
        plain=plain_outcome(silences, rule, seconds),
        present=present,
        comparisons=compare(silences, policy, outcome, present, frontiers),
        frontiers=frontiers if curves else [],
        support=replace(support, notes=[*support.notes, *caveats]),
        verdict=_verdict(outcome, sweeps, title_of("timeout", rule.when_reply_owed == "signal")),
    )


def _timeout_at(timeouts: Frontier, outcome: Outcome, policy: ClosurePolicy, silences: Silences) -> float:
    """The timeout, on the log's clock, whose risk is nearest the rule's."""
    if policy.rule.name == "timeout":
        return min(policy.threshold, LONGEST_SECONDS)
    seconds, tick = timeouts.threshold_at(np.nan_to_num(outcome.risk)), silences.resolution_seconds
    return float(on_the_clock("timeout", np.array([seconds - tick / 2]), silences)[0])


def _verdict(outcome: Outcome, sweeps: list[Sweep], simple: str) -> str:
    own = next((it for it in sweeps[1:] if it.rule == outcome.rule), None)
    if own is None or outcome.premature < _FEWEST_TO_COMPARE:
        return "" if own is None else f"There are too few premature closes to compare it with a {simple}."
    low, high = ratio_interval(own, sweeps[0], outcome.risk)
    said = f"At equal risk it waits {low:.2f} to {high:.2f} times as long as a {simple}"
    return f"{said}, a gain beyond chance." if high < 1 else f"{said}, so use the {simple}."


def _sweeps(silences: Silences, policy: ClosurePolicy, basis: Basis, of_all_rules: bool) -> list[Sweep]:
    """The timeout's comes first, and is always there. Waits stop at this log's timeout, not the model's."""
    model, rule = with_basis(policy.model, basis, 0, LONGEST_SECONDS), policy.rule
    shared = rule.model_dump(include=GUARD_FIELDS) | {"risk": DEFAULT_RISKS[basis.name]}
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
    return sweeps


def _steered(history: History, silences: Silences, policy: ClosurePolicy) -> Outcome:
    outcome = summary_of(silences, policy, *steered_closes(history, silences, policy))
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
        "The model was tuned by an earlier release, which counted reminders as closes. Tune it again for a "
        "promise about real closes.": is_tuned
        and scope_of(policy.model).risk_of != "closes"
        and policy.rule.when_reply_owed == "signal",
        "The reminders are counted as if --reply-within were not set.": (policy.rule.reply_within_seconds),
        f"The curves are of the newest {_MOST_SWEPT:,} conversations.": len(history) > _MOST_SWEPT,
    }
    return [caveat for caveat, applies in caveats.items() if applies]
