"""A model and a closure rule together: when a conversation is due a signal."""

import math
from functools import lru_cache
from typing import NamedTuple

from ..models.forecast import HORIZONS, decays_per_second, messages_per_mass, p_done
from ..models.intensity import hitting_time, masses_at
from ..models.jit import Floats
from ..models.layout import CUSTOMER, SENDER, TIME
from ..models.model import HOUR, Model
from .rules import Rule
from .section import DAY
from .transcript import Transcript


class Deadline(NamedTuple):
    at: float
    p_done: float


NEVER = Deadline(math.inf, 1.0)


class Policy:
    """A deadline may depend on K, but must never come sooner because K is higher."""

    def __init__(self, model: Model, rule: Rule) -> None:
        self.model = model
        self.rule = rule
        self.label = model.label
        self.packed = model.packed()
        self.uses_concurrency = model.uses_concurrency
        self.idle_limit_seconds = rule.idle_limit_seconds or _default_idle_limit(model, rule)
        self.outlook = lru_cache(maxsize=256)(self._outlook)

    def closing(self, transcript: Transcript, path: Floats, adjustment: float) -> Deadline:
        """When the rule is met if no message comes. `adjustment` is the tracker's at the last message."""
        if self.rule.name == "zeta":
            return self._reaches(self.rule.confidence, transcript, path)
        if self.rule.name == "timeout":
            at = transcript.last_at + self.rule.timeout_seconds
        else:
            at = _after_nudges(transcript.rows, self.rule.nudges, self.rule.nudge_gap_seconds)
        return Deadline(at, self.p_done_at(transcript, path, at)) if at < math.inf else NEVER

    def warning(self, transcript: Transcript, path: Floats) -> Deadline:
        confidence = self.rule.warn_confidence
        return NEVER if confidence is None else self._reaches(confidence, transcript, path)

    def p_done_at(self, transcript: Transcript, path: Floats, time: float) -> float:
        return p_done(masses_at(self.packed, transcript.rows, transcript.tail, path, time))

    def withholds(self, conversation_id: str, kind: str) -> bool:
        """Whether a signal goes to the shadow topic, where the platform does not act on it."""
        return False

    def _reaches(self, confidence: float, transcript: Transcript, path: Floats) -> Deadline:
        zeta = -math.log(confidence)
        return Deadline(
            *hitting_time(self.packed, transcript.rows, transcript.tail, path, zeta, transcript.last_at)
        )

    def _outlook(self, concurrency: int) -> list[tuple[float, ...]]:
        """Per direction: its decay, then the messages that a unit of its mass brings within each horizon."""
        yields = [
            messages_per_mass(self.model, span, concurrency).sum(0).tolist() for span in HORIZONS.values()
        ]
        return list(zip(decays_per_second(self.model, concurrency).tolist(), *yields, strict=True))


def _after_nudges(rows: Floats, nudges: int, gap_seconds: float) -> float:
    """One gap after the agent's nth unanswered message. Messages less than a gap apart count as one."""
    first = len(rows)
    while first and rows[first - 1, SENDER] != CUSTOMER:
        first -= 1
    sent, nudged_at = 0, -math.inf
    for time in rows[first:, TIME].tolist():
        if time >= nudged_at + gap_seconds:
            sent, nudged_at = sent + 1, time
    return float(rows[-1, TIME]) + gap_seconds if sent >= nudges else math.inf


def _default_idle_limit(model: Model, rule: Rule) -> float:
    """A day, or long enough for the rule to have its say first."""
    slowest = min(model.betas[model.ratios > 1e-3], default=math.inf)
    faded = min(20 * HOUR / float(slowest), 365 * DAY)
    return max(DAY, faded, 2 * rule.timeout_seconds if rule.name == "timeout" else 0)
