"""How often a queue's closes turn out to be premature, and the threshold that steers that rate.

- Signals that the platform never saw (shadow, holdout) are the honest evidence. When there are any by
  design, the realised rate and the steering rest on them alone.
- A signal is a success only as the usual time to a return passes, so slow queues do not look safe early.
- A close by the platform hides the rest of that time. What is seen is then a lower bound, which is reason
  to wait longer but never to wait less.
- A reminder closes nothing. It is counted apart, and moves nothing.
"""

import math
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from ..closure.calibration import chance_of, log_odds
from ..closure.deadlines import LEAST_ADJUSTMENT, MOST_ADJUSTMENT, ClosurePolicy
from ..closure.rule import Rule
from ..outputs import Signal

_CHANCE_CLOSES = 10.0
"""Premature closes, above or below what was due, that are put down to chance and move nothing."""
_FORGOTTEN_AFTER_CLOSES = 40.0
_Z = 1.959964
_RECENT_SIGNALS = 1000
MOST_HIDDEN = 0.1
_LEAST_CREDIBLE = 0.25
_DEFAULT_RETURN_SECONDS = [60.0, 300.0, 900.0, 3600.0]


def wilson_interval(events: float, trials: float) -> tuple[float, float]:
    """The 95% interval of a proportion."""
    if trials <= 0:
        return 0.0, 1.0
    events = min(events, trials)
    centre, spread = events + _Z**2 / 2, _Z * math.sqrt(events * (1 - events / trials) + _Z**2 / 4)
    return max((centre - spread) / (trials + _Z**2), 0.0), min((centre + spread) / (trials + _Z**2), 1.0)


def share_yet_to_return(policy: ClosurePolicy, seconds: float) -> float:
    """Of the returns that follow a close, the share that come later than this."""
    usual = policy.calibration.return_seconds or _DEFAULT_RETURN_SECONDS
    return fmean(math.exp(-max(seconds, 0.0) / it) for it in usual)


@dataclass
class _State:
    reminders: int = 0
    all_signals: int = 0
    all_premature: int = 0
    signals: int = 0
    """Those that count as evidence, like everything below."""
    premature: int = 0
    promised: float = 0.0
    hidden: float = 0.0
    """Signals' worth of watching that the platform's closes cut off."""
    recent_signals: float = 0.0
    recent_premature: float = 0.0
    recent_hidden: float = 0.0
    recent_promised: float = 0.0
    excess: float = 0.0
    """Premature closes beyond those that the target allows."""
    now: float = -math.inf
    pending: list[float] = field(default_factory=list)
    """Signals too young to judge, as one decaying sum per typical time to a return."""


def _restored(stored: dict[str, Any], rule: Rule) -> _State:
    """Earlier releases counted reminders as closes. Such counts start again, and the threshold stays."""
    known = {name: value for name, value in stored.items() if not name.startswith("owed_")}
    may_mix = "owed_promised" in stored and (stored["owed_promised"] or rule.shadow or rule.holdout)
    if may_mix and rule.when_reply_owed == "signal":
        return _State(excess=stored["excess"], now=stored["now"], pending=[0.0] * len(stored["pending"]))
    return _State(**known)


class RiskTracker:
    """A `signal` here is a conversation's first `close`."""

    def __init__(self, policy: ClosurePolicy, state: dict[str, Any] | None = None) -> None:
        self._policy = policy
        self._return_seconds = policy.calibration.return_seconds or _DEFAULT_RETURN_SECONDS
        self._state = (
            _restored(state, policy.rule) if state else _State(pending=[0.0] * len(self._return_seconds))
        )
        self.adjustment = 0.0
        """Passed to `ClosurePolicy.closing`, as it was when a conversation's last message came."""
        self._steer()

    def reminded(self) -> None:
        self._state.reminders += 1

    def signalled(self, signal: Signal) -> None:
        state = self._state
        state.all_signals += 1
        if not self._is_evidence(signal):
            return
        self._pass_time(signal.at)
        state.signals += 1
        state.promised += 1 - signal.p_done
        kept = 1 - 1 / _RECENT_SIGNALS
        state.recent_signals = kept * state.recent_signals + 1
        state.recent_premature *= kept
        state.recent_hidden *= kept
        state.recent_promised = kept * state.recent_promised + 1 - signal.p_done
        state.pending = [pending + 1 / len(state.pending) for pending in state.pending]
        self._steer()

    def followed(self, signal: Signal, at: float) -> None:
        """A message followed the signal. Called once, also if the conversation had finished by then."""
        state = self._state
        if state.all_premature < state.all_signals:  # else the signal was sent under an earlier rule
            state.all_premature += 1
        if self._is_evidence(signal) and state.premature < state.signals:
            self._pass_time(at)
            state.premature += 1
            state.recent_premature += 1
            state.excess += 1
            self._steer()

    def not_followed(self, signal: Signal) -> None:
        """Take back a `followed`: the message turned out to be a goodbye after the close."""
        state = self._state
        state.all_premature = max(state.all_premature - 1, 0)
        if self._is_evidence(signal) and state.premature:
            state.premature -= 1
            state.recent_premature = max(state.recent_premature - 1, 0.0)
            state.excess -= 1
            self._steer()

    def hidden(self, signal: Signal, at: float) -> None:
        """The platform closed the conversation before anything followed, and a return would not be seen."""
        if self._is_evidence(signal):
            unseen = share_yet_to_return(self._policy, at - signal.at)
            self._state.hidden += unseen
            self._state.recent_hidden += unseen
            self._steer()

    def report(self) -> dict[str, Any]:
        state, rule, target = self._state, self._policy.rule, self._policy.target
        signals, premature = state.signals, state.premature
        watched = max(signals - state.hidden - sum(state.pending), premature)
        is_lower_bound = state.hidden > MOST_HIDDEN * signals
        return {
            "target": target,
            "promised": state.promised / signals if signals else target,
            "realised": premature / signals if signals else None,
            "interval": [wilson_interval(premature, signals)[0], wilson_interval(premature, watched)[1]],
            "recent": min(state.recent_premature / state.recent_signals, 1.0) if signals else None,
            "lower_bound": is_lower_bound,
            "risk_basis": "added" if is_lower_bound else self._policy.risk_basis,
            "basis": "shadow" if rule.shadow else "holdout" if rule.holdout else "all",
            "signals": signals,
            "premature": premature,
            "all_signals": state.all_signals,
            "all_premature": state.all_premature,
            "reminders": state.reminders,
            "asked": chance_of(log_odds(target) - self.adjustment) if target and rule.adaptive else None,
        }

    def dump(self) -> dict[str, Any]:
        return vars(self._state)

    def _is_evidence(self, signal: Signal) -> bool:
        return signal.withheld or not self._policy.rule.holdout

    def _pass_time(self, now: float) -> None:
        state = self._state
        if now > state.now:
            before, elapsed = sum(state.pending), now - state.now
            pairs = zip(state.pending, self._return_seconds, strict=False)
            state.now, state.pending = now, [pending * math.exp(-elapsed / usual) for pending, usual in pairs]
            due = (self._policy.target or 0.0) * (before - sum(state.pending))
            state.excess -= due
            if not self.adjustment:  # else chance alone would in the end add up to any excess
                state.excess *= math.exp(-due / _FORGOTTEN_AFTER_CLOSES)

    def _steer(self) -> None:
        """An integral controller. The more outcomes are unknown, the gentler it is, or it would swing."""
        state, target = self._state, self._policy.target
        if not (self._policy.rule.adaptive and target):
            return
        awaited = target * sum(state.pending)
        memory = self._policy.calibration.memory
        # A threshold with a short memory was set on few closes, and gets less benefit of the doubt.
        memory, tolerated = memory + 2 * awaited, min(_CHANCE_CLOSES, 2 * memory / 3) + awaited
        least = LEAST_ADJUSTMENT if self._sees_outcomes() else 0.0
        lowest, highest = least * memory - tolerated, MOST_ADJUSTMENT * memory + tolerated
        state.excess = min(max(state.excess, lowest), highest)
        # Nothing up to what chance explains, and ever more of the excess as the evidence grows.
        proven = state.excess - tolerated**2 / state.excess if abs(state.excess) > tolerated else 0.0
        self.adjustment = round(min(max(proven / memory, least), MOST_ADJUSTMENT), 9)

    def _sees_outcomes(self) -> bool:
        """Far too few returns suggest a platform that closes without saying so."""
        state = self._state
        few_hidden = state.recent_hidden <= MOST_HIDDEN * state.recent_signals
        return few_hidden and state.recent_premature >= _LEAST_CREDIBLE * state.recent_promised
