"""An evaluation's conclusion, in plain words, and no stronger than its tests."""

from collections.abc import Iterator
from typing import NamedTuple

from ...models.model import Model
from .assessment import FEW_CONVERSATIONS, GIVEN, Assessment, Evaluation

# Each test is set to reject a true model one time in a hundred. A fitted one fails a little more often.
_CLEARLY_BEYOND_CHANCE = 1.2
_REJECTING_P = 0.01
_FAILURES_BY_CHANCE = 2
_SAME_LOG_LIKELIHOOD = 0.01
_MEASURE_IT = "Do not take its chance that a conversation is over at face value: `ebbtide tune` measures it."


class _Distance(NamedTuple):
    of: str
    ks: float
    by_chance: float

    @property
    def rejects(self) -> bool:
        return self.ks > _CLEARLY_BEYOND_CHANCE * self.by_chance


def verdict_of(evaluation: Evaluation) -> list[str]:
    """Sentences: which model scores best, what the tests of fit say of it, and what to do about it."""
    best = evaluation.best
    if not isinstance(best.model, Model):
        return [
            f"No Hawkes model scores higher on the later conversations than {best.label}, a baseline in "
            "which no message prompts another.",
            *_on_few(evaluation),
            "Do not close on a model's own confidence. `ebbtide tune` measures each rule's real risk.",
        ]
    return [
        _ranking(evaluation),
        *_on_few(evaluation),
        *_fit(evaluation, best),
        *_given(evaluation),
        _MEASURE_IT,
    ]


def _ranking(evaluation: Evaluation) -> str:
    best = evaluation.best
    tied = [it.label for it in evaluation.assessments if it is not best and _about_as_good(it, best)]
    level = f", about level with {' and '.join(tied)}" if tied else ""
    return f"Of the models tried, {best.label} scores highest on the later conversations{level}."


def _about_as_good(other: Assessment, best: Assessment) -> bool:
    return best.log_likelihood - other.log_likelihood < _SAME_LOG_LIKELIHOOD


def _on_few(evaluation: Evaluation) -> Iterator[str]:
    if evaluation.judged_on < FEW_CONVERSATIONS:
        yield f"With only {evaluation.judged_on:,} of them, that order may be chance."


def _given(evaluation: Evaluation) -> Iterator[str]:
    if (given := evaluation.of(GIVEN)) and not _about_as_good(given, evaluation.best):
        yield "Your model scores lower" + (
            ": fit it again." if evaluation.judged_on >= FEW_CONVERSATIONS else "."
        )


def _fit(evaluation: Evaluation, best: Assessment) -> Iterator[str]:
    distances = _distances(evaluation, best)
    rejects = {f"the length of {it.of}": it.rejects for it in distances} | _residual_tests(best)
    if failed := [name for name in rejects if rejects[name]]:
        lead = "Its fit is in doubt" if len(failed) <= _FAILURES_BY_CHANCE else "It does not fit them"
        yield f"{lead}: it fails {len(failed)} of {len(rejects)} tests ({'; '.join(failed)})."
        yield from map(_size, sorted((it for it in distances if it.rejects), key=lambda it: -it.ks)[:1])
        if isinstance(best.model, Model) and best.model.terms == 1 and evaluation.terms == 1:
            yield "`--terms auto` lets each response have a quick and a slow part, which may fit better."
    elif len(distances) < 2 or evaluation.judged_on < FEW_CONVERSATIONS:
        yield "No test rejects it, but there are too few conversations to say that it fits."
    else:
        hidden = max(it.ks + it.by_chance for it in distances)
        yield (
            f"None of {len(rejects)} tests rejects it. That does not prove a fit: the share of gaps or "
            f"conversations shorter than a given time could still be off by {100 * hidden:.1f} points."
        )


def _size(distance: _Distance) -> str:
    return (
        f"The share of {distance.of} shorter than a given time is off by up to {100 * distance.ks:.1f} "
        f"points, where chance would explain {100 * distance.by_chance:.1f}."
    )


def _distances(evaluation: Evaluation, best: Assessment) -> list[_Distance]:
    chance = evaluation.chance
    measured = (("gaps", best.gaps, chance.gaps), ("conversations", best.durations, chance.durations))
    return [_Distance(of, it.ks, by_chance) for of, it, by_chance in measured if it and by_chance]


def _residual_tests(best: Assessment) -> dict[str, bool]:
    """Whether each rejects the model. A test that the data are too few for is left out."""
    if not (residuals := best.residuals):
        return {}
    counts = {
        f"the number of {who}s' messages": not it["low"] <= it["observed"] <= it["high"]
        for who, it in residuals["senders"].items()
    }
    p_values = {
        "timing by age of gap": residuals["gaps"]["p_value"],
        "timing by dial fraction": residuals["dial"]["p_value"],
    }
    return counts | {name: p < _REJECTING_P for name, p in p_values.items() if p is not None}
