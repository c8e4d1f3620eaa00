"""Calibrates every rule to one risk on the same conversations, and picks the shortest expected wait."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...models.model import Model
from ..display.durations import duration
from .calibrating import Candidate, candidate_for
from .frontier import ratio_interval
from .learning import can_learn, learn_hazard
from .policies import limit_for_nudges, unlimited, with_hazard
from .silences import Silences

# A timeout is simpler than any other rule, and timing simpler than text, so each must be beaten by a margin.
_RATIO_TO_BEAT_A_TIMEOUT, _RATIO_TO_KEEP_CUES = 0.99, 0.97


class Rivals(NamedTuple):
    candidates: list[Candidate]
    uses_cues: bool | None
    """Whether the learned rule reads cues; None if there were none to try."""


def rivals_of(timeout: Candidate, risk: float, shared: dict[str, Any], may_learn: bool) -> Rivals:
    """`shared` is what every rule has in common."""
    model, silences, limit = timeout.policy.model, timeout.silences, limit_for_nudges(timeout.sweep)
    nudges = (
        unlimited(model, name="nudges", nudges=it, idle_limit_seconds=limit, **shared) for it in (1, 2, 3)
    )
    candidates = [
        min((candidate_for(silences, policy, risk) for policy in nudges), key=_wait),
        candidate_for(silences, unlimited(model, name="zeta", **shared), risk),
    ]
    if not (may_learn and can_learn(silences)):
        return Rivals(candidates, None)
    on_timing = _learned(model, replace(silences, cues=np.full_like(silences.cues, -1)), risk, shared)
    if not (silences.cues > 0).any():
        return Rivals([*candidates, on_timing], None)
    with_cues = _learned(model, silences, risk, shared)
    uses_cues = _wait(with_cues) <= _RATIO_TO_KEEP_CUES * _wait(on_timing)
    return Rivals([*candidates, with_cues if uses_cues else on_timing], uses_cues)


def _learned(model: Model, silences: Silences, risk: float, shared: dict[str, Any]) -> Candidate:
    learned = with_hazard(model, learn_hazard(silences, model.packed()))
    return candidate_for(replace(silences, taught=True), unlimited(learned, name="learned", **shared), risk)


def _wait(candidate: Candidate) -> float:
    return candidate.outcome.mean_wait_seconds if candidate.reaches else np.inf


def choose(candidates: list[Candidate], risk: float) -> tuple[Candidate, str]:
    """The choice and the reason for it, from the very waits that the table shows. The timeout is first.

    A guarded timeout needs no model, so it must be beaten beyond chance. Where every signal is a close, as
    in the paper, the shortest wait wins.
    """
    timeout, best = candidates[0], min(candidates, key=_wait)
    simple = timeout.outcome.title
    if best is timeout:
        return timeout, f"Nothing beats a {simple} here, so it is chosen."
    ours, theirs = duration(_wait(best)), duration(_wait(timeout))
    comparison = f"At this risk the {best.outcome.title} waits {ours}, and a {simple} {theirs}."
    if _wait(best) > _RATIO_TO_BEAT_A_TIMEOUT * _wait(timeout):
        return timeout, f"{comparison} That is too little to matter, so the {simple} is chosen."
    if ratio_interval(best.sweep, timeout.sweep, risk)[1] < 1:
        return best, f"{comparison} That is beyond chance, so the {best.outcome.title} is chosen."
    best = timeout if best.policy.rule.when_reply_owed == "signal" else best
    return best, f"{comparison} That could be chance. The {best.outcome.title} is chosen."
