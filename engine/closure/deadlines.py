"""A model and a closure rule together: when a conversation is due a signal, and how sure that is."""

import math
from functools import lru_cache
from itertools import repeat
from operator import mul
from typing import NamedTuple

import numpy as np

from ...models.array_layout import AGENT, CUSTOMER
from ...models.forecast import HORIZONS, decays_per_second, messages_per_mass
from ...models.hazard.waits import chance_of_return, wait_for_chance
from ...models.intensity import ALONE, NO_TAIL, hitting_time, masses_at
from ...models.jit import Floats
from ...models.model import HOUR, Model
from ..section import DAY
from ..state.transcript import Transcript
from .calibration import Curve, calibration_of, chance_of, log_odds, scope_of
from .kernel import NO_HAZARD, compile_rule, deadline, forecast
from .rule import LONGEST_SECONDS, THRESHOLD_OF, Rule, is_in_holdout

MOST_ADJUSTMENT = math.log(8)
"""The adaptive threshold asks for odds of a premature close down to an eighth of the target's."""
LEAST_ADJUSTMENT = -math.log(2)
DEFAULT_RETURN_WINDOW_SECONDS = DAY
ROUNDING_SECONDS = 1e-4
"""Added to a difference of epoch times, whose lost digits must not move a wait into the cell before."""

_LEAST_MASS = 1e-300
_NO_FORECAST: Floats = np.empty(0)


class Deadline(NamedTuple):
    at: float
    p_done: float


NEVER = Deadline(math.inf, 1.0)


class ClosurePolicy:
    """A rule's deadlines under a model. A higher K may delay a deadline, and never brings it forward."""

    def __init__(self, model: Model, rule: Rule) -> None:
        self.calibration = calibration_of(model)
        if rule.name == "learned" and self.calibration.hazard is None:
            # The settings ask for it, but the model was published later and must not stop the pool.
            rule = rule.model_copy(update={"name": "zeta"})
        self.model = model
        self.rule = rule
        self.label = model.label
        self.packed = model.packed()
        self.uses_concurrency = model.uses_concurrency
        self._is_learned = rule.name == "learned"
        self.hazard = (self._is_learned and self.calibration.compiled_hazard) or NO_HAZARD
        scope = scope_of(model)
        self.risk_basis = scope.risk_basis
        self.present_timeout_seconds = rule.present_timeout_seconds or scope.present_timeout_seconds
        self.return_window_seconds = scope.return_window_seconds or DEFAULT_RETURN_WINDOW_SECONDS
        self.longest_wait_seconds = (self.risk_basis == "added" and scope.present_timeout_seconds) or math.inf
        """The timeout that an `added` model was tuned under. Nothing is known of longer silences."""
        cap_seconds = min(self.longest_wait_seconds, scope.longest_wait_seconds or math.inf)
        # A threshold that the user states has no `risk`, and is taken at its word.
        self.compiled = compile_rule(rule, self.hazard, cap_seconds if rule.risk else math.inf)
        self._tick = scope.resolution_seconds if rule.name == "timeout" else 0.0
        self._curve = self.calibration.curves.get(rule.family)
        self.threshold = _threshold(rule, self._curve)
        self.target = rule.risk or _risk_at(rule, self._curve, self.threshold)
        """The premature rate aimed at; None for a timeout or nudges that nobody measured."""
        self.steered = lru_cache(maxsize=256)(self._steered)
        self.idle_limit_seconds = self._idle_limit()
        warns = rule.warn_confidence or rule.warn_after_seconds
        is_fixed = rule.name in ("zeta", "timeout") and not rule.adaptive
        self._is_bounded = (is_fixed or self._is_learned) and not warns
        self._shortest_waits = self._shortest_wait(CUSTOMER), self._shortest_wait(AGENT)
        self.outlook = lru_cache(maxsize=256)(self._outlook)
        self._decays: dict[int, list[float]] = {}

    def closing(self, transcript: Transcript, path: Floats, adjustment: float) -> Deadline:
        """When the rule is met if no message comes, under the risk tracker's last-message `adjustment`.

        An adjustment says that the log odds of a return are that much higher than they were measured to
        be. So the rule asks for that much less, and its `p_done` admits that much more.
        """
        if not (adjustment and self.rule.adaptive):
            return self._meets(self.threshold, transcript, path)
        at, p_done = self._meets(self.steered(adjustment), transcript, path)
        return Deadline(at, chance_of(log_odds(p_done) - adjustment))

    def soonest(self, transcript: Transcript) -> float:
        """No signal is due before this, under any K. It costs far less than the deadline itself."""
        if self.rule.reply_within_seconds:
            return -math.inf
        after_customer, after_agent = self._shortest_waits
        first, second = transcript.customer_at + after_customer, transcript.agent_at + after_agent
        return first if first > second else second

    def soonest_alone(self, transcript: Transcript) -> float:
        """A later bound than `soonest`, for the cost of solving it: the ζ rule's deadline at K = 1."""
        if self.rule.name != "zeta" or self.rule.reply_within_seconds or not self._is_bounded:
            return self.soonest(transcript)
        last_at = transcript.last_at
        at, _ = hitting_time(
            self.packed, transcript.rows, transcript.tail, ALONE, 1 / self.threshold, last_at
        )
        return last_at + self._just_under(at - last_at)

    def _steered(self, adjustment: float) -> float:
        """The threshold that the adaptive rule uses under an adjustment."""
        if self._curve is None or self.target is None:
            return self.threshold * math.exp(adjustment)
        asked = chance_of(log_odds(self.target) - adjustment)
        steered = self.threshold * self._curve.threshold_at(asked) / self._curve.threshold_at(self.target)
        # On a coarse clock, a timeout between two ticks waits longer and is no safer.
        return max(round(steered / self._tick), 1) * self._tick if self._tick else steered

    def warning(self, transcript: Transcript, path: Floats) -> Deadline:
        confidence = self.rule.warn_confidence
        if confidence is None:
            return NEVER
        if self._is_learned:
            intercept, slope = self.calibration.correction
            chances = self._forecast(transcript)
            chance = chance_of((log_odds(1 - confidence) - intercept) / slope)
            wait = wait_for_chance(self.hazard, chances, chance)
            return Deadline(transcript.last_at + wait, self._learned_p_done(chances, wait))
        if self._curve and self.rule.name == "timeout":
            return Deadline(transcript.last_at + self._curve.threshold_at(1 - confidence), confidence)
        rows, tail, zeta = transcript.rows, transcript.tail, -math.log(confidence)
        return self._zeta_deadline(*hitting_time(self.packed, rows, tail, path, zeta, transcript.last_at))

    def p_done_at(self, transcript: Transcript, path: Floats, time: float) -> float:
        """The rule's own estimate. With no calibration that is the Hawkes model's P(over)."""
        silence = time - transcript.last_at
        if self._is_learned:
            return self._learned_p_done(self._forecast(transcript), silence)
        if self._curve and self.rule.name != "zeta":
            return 1 - self.calibration.curves.get(f"met-{self.rule.family}", self._curve).risk_at(silence)
        return self._zeta_p_done(sum(masses_at(self.packed, transcript.rows, transcript.tail, path, time)))

    def decayed(self, mass: list[float], seconds: float, concurrency: int) -> list[float]:
        """Masses after a silence. Scores spend most of their time here."""
        if (rates := self._decays.get(concurrency)) is None:
            rates = self._decays[concurrency] = [-decay for decay, *_ in self.outlook(concurrency)]
        return list(map(mul, mass, map(math.exp, map(mul, rates, repeat(seconds)))))

    def withholds(self, conversation_id: str, kind: str) -> bool:
        """Whether a signal goes to the shadow topic, where the platform does not act on it."""
        if self.rule.shadow or not self.rule.holdout or kind == "expired":
            return self.rule.shadow
        return is_in_holdout(conversation_id, self.rule.holdout)

    def _meets(self, threshold: float, transcript: Transcript, path: Floats) -> Deadline:
        chances = self._forecast(transcript) if self._is_learned else _NO_FORECAST
        at, p_over = deadline(
            self.compiled, threshold, self.packed, transcript.rows, transcript.tail, path, chances
        )
        if not math.isnan(p_over):
            return self._zeta_deadline(at, p_over)
        if self._is_learned:
            return Deadline(at, self._learned_p_done(chances, at - transcript.last_at + ROUNDING_SECONDS))
        return Deadline(at, self.p_done_at(transcript, path, at)) if at < math.inf else NEVER

    def _zeta_deadline(self, at: float, p_over: float) -> Deadline:
        return Deadline(at, self._zeta_p_done(-math.log(p_over)) if self._curve else p_over)

    def _zeta_p_done(self, mass: float) -> float:
        if self._curve and self.rule.name == "zeta":
            return 1 - self._curve.risk_at(1 / max(mass, _LEAST_MASS))
        return math.exp(-mass)

    def _forecast(self, transcript: Transcript) -> Floats:
        first_at, cues = float(transcript.first_at), (transcript.customer_cues, transcript.agent_cues)
        return forecast(self.hazard, self.packed, transcript.rows, transcript.count, first_at, cues)

    def _learned_p_done(self, chances: Floats, silence: float) -> float:
        intercept, slope = self.calibration.correction
        chance = chance_of_return(self.hazard, chances, float(silence))
        return 1 - chance_of(intercept + slope * log_odds(chance))

    def _idle_limit(self) -> float:
        """Unless it is stated: a day, or longer if the rule may need more than that to signal."""
        if self.rule.idle_limit_seconds:
            return self.rule.idle_limit_seconds
        slowest = min(self.model.betas[self.model.ratios > 1e-3], default=math.inf)
        needed = self.hazard.longest_wait_seconds
        if self.rule.name == "timeout" or self.rule.name == "nudges":
            needed = 2 * self.steered(MOST_ADJUSTMENT if self.rule.adaptive else 0.0)
        return max(DAY, min(20 * HOUR / float(slowest), 365 * DAY), min(needed, 2 * LONGEST_SECONDS))

    def _shortest_wait(self, sender: int) -> float:
        """A lower bound on the wait after this sender's message, under any marks and K. It may be 0."""
        if not self._is_bounded:
            return 0.0
        wait = float(self.compiled.waits[0]) if self._is_learned else self.threshold
        if self.rule.name == "zeta":
            weakest = np.array([[0.0, sender, 0.0, 1.0]])
            wait = hitting_time(self.packed, weakest, NO_TAIL, ALONE, 1 / self.threshold, 0.0)[0]
        return self._just_under(wait)

    def _just_under(self, wait: float) -> float:
        """Less than this wait and than the limits on any wait, even after rounding."""
        return 0.99 * min(wait, self.idle_limit_seconds, self.compiled.longest_wait_seconds)

    def _outlook(self, concurrency: int) -> list[tuple[float, ...]]:
        """Per direction: its decay, then the messages that a unit of its mass brings within each horizon."""
        yields = [
            messages_per_mass(self.model, span, concurrency).sum(0).tolist() for span in HORIZONS.values()
        ]
        return list(zip(decays_per_second(self.model, concurrency).tolist(), *yields, strict=True))


def _threshold(rule: Rule, curve: Curve | None) -> float:
    field = THRESHOLD_OF[rule.name]
    if rule.risk and field not in rule.model_fields_set:
        if curve:
            return curve.threshold_at(rule.risk)
        if rule.name == "zeta":
            return -1 / math.log1p(-rule.risk)
    return -1 / math.log(rule.confidence) if rule.name == "zeta" else float(getattr(rule, field))


def _risk_at(rule: Rule, curve: Curve | None, threshold: float) -> float | None:
    if curve:
        return curve.risk_at(threshold)
    return 1 - rule.confidence if rule.name == "zeta" else None
