"""Fits every model to the earlier conversations, and judges each on the later ones."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ...models.batch import Conversations
from ...models.errors import EbbtideError
from ...models.forecast import mean_conversation_length
from ...models.likelihood.total import log_likelihood
from ...models.model import Form, Model
from ...models.residuals.counts import age_edges, tally_of
from ...models.residuals.summary import tables_of
from ..display.durations import duration
from ..fitting import (
    FORMS,
    Baseline,
    Fit,
    Terms,
    UnstableFitError,
    conversations_to_fit,
    fit_baseline,
    fit_history,
)
from ..fitting.baselines import BASELINE_FORMS
from ..fitting.choice import check_terms
from ..history import History
from .dials import Dial, check_lengths, dials_of
from .distances import Chance, Distance, chance_of, common_timeout, distance, sample_of, simulated_sample
from .responses import Response, responses_of

SIMULATIONS = 100_000
MOST_SIMULATIONS = 1_000_000
FEW_CONVERSATIONS = 200
GIVEN = "given"
LABELS = {
    "ses": "SES",
    "sed": "SED",
    "uhp": "UHP",
    "bhp": "BHP",
    "sysbhp": "SysBHP",
    "clockbhp": "ClockBHP",
    GIVEN: "Your model",
}

_MOST_SIMULATED_MESSAGES = 15_000_000
_LONGEST_MEAN_CONVERSATION = 1000
_COARSE_SECONDS = 10


@dataclass(frozen=True)
class Assessment:
    name: str
    """A form, `ses`, `sed`, or `given` for a model that was not fitted here."""
    model: Model | Baseline
    log_likelihood: float
    """Per held-out message, with hourly rates."""
    simulations: int
    durations: Distance | None
    gaps: Distance | None
    residuals: dict[str, Any] | None
    """As in the live `fit` records. None for SES and SED, which have no rates."""

    @property
    def label(self) -> str:
        terms = self.model.terms if isinstance(self.model, Model) else 1
        return LABELS[self.name] + (f" ({terms} terms)" if terms > 1 else "")


@dataclass(frozen=True)
class Evaluation:
    fitted_on: int
    judged_on: int
    assessments: list[Assessment]
    chance: Chance
    dials: list[Dial]
    notes: list[str]
    responses: list[Response] = field(default_factory=list)
    """Of the best Hawkes model, on the held-out conversations."""
    terms: Terms = 1
    """As asked for."""

    @property
    def best(self) -> Assessment:
        return max(self.assessments, key=lambda it: it.log_likelihood)

    def of(self, name: str) -> Assessment | None:
        return next((it for it in self.assessments if it.name == name), None)


def evaluate(
    history: History,
    *,
    held_out: float = 0.25,
    forms: Sequence[Form] = FORMS,
    terms: Terms = 1,
    given: Model | None = None,
    simulations: int = SIMULATIONS,
    dial_lengths: Sequence[int] | None = None,
    natural_ends: bool = False,
    seed: int = 0,
    on_model: Callable[[str], object] = lambda _: None,
) -> Evaluation:
    """`on_model` hears each model's label as its turn comes. A form that cannot be fitted gets a note."""
    _check(len(history), held_out, simulations, seed)
    check_terms(terms)
    check_lengths(dial_lengths or ())
    earlier, later = history.split(1 - held_out)
    judge = _Judge(later, simulations, seed, natural_ends)
    training, assessments = conversations_to_fit(earlier, natural_ends=natural_ends), []
    for name in BASELINE_FORMS:
        on_model(LABELS[name])
        assessments.append(judge.assess(name, fit_baseline(training, name)))
    for form in dict.fromkeys(forms):
        on_model(LABELS[form])
        try:
            fit = fit_somehow(earlier, form, judge.notes, natural_ends=natural_ends, terms=terms)
        except UnstableFitError:
            judge.notes.append(f"{LABELS[form]} is left out: its best fit has conversations that never end.")
        else:
            assessments.append(judge.assess(form, fit.model))
    if given:
        on_model(LABELS[GIVEN])
        assessments.append(judge.assess(GIVEN, given))
    univariate = [it.model for it in assessments if isinstance(it.model, Model) and it.model.form == "uhp"]
    dials = dials_of(univariate[-1], judge.spread, dial_lengths, seed) if univariate else []
    by_likelihood = sorted(assessments, key=lambda it: -it.log_likelihood)
    best = next((it.model for it in by_likelihood if isinstance(it.model, Model)), None)
    responses = responses_of(best, judge.spread) if best else []
    return Evaluation(
        len(earlier), len(later), assessments, judge.chance, dials, judge.notes, responses, terms
    )


def fit_somehow(
    history: History, form: Form, notes: list[str], *, natural_ends: bool = False, terms: Terms = 1
) -> Fit:
    """If counting closes as interruptions gives no stable model, take the ends as natural, with a note."""
    try:
        fit = fit_history(history, form, natural_ends=natural_ends, terms=terms)
    except UnstableFitError:
        if natural_ends:
            raise
        fit = fit_history(history, form, natural_ends=True, terms=terms)
        notes.append(
            f"{LABELS[form]} is stable only if every conversation ended by itself, so that is assumed."
        )
    if not fit.converged:
        notes.append(f"The {LABELS[form]} fit did not converge.")
    return fit


def _check(conversations: int, held_out: float, simulations: int, seed: int) -> None:
    if not 0 < held_out < 1:
        raise EbbtideError(f"the held-out share must lie between 0 and 1 (got {held_out:g})")
    if not 0 < round((1 - held_out) * conversations) < conversations:
        raise EbbtideError(
            f"holding out {held_out:.0%} of {conversations:,} conversations leaves none on one side"
        )
    if not 1 <= simulations <= MOST_SIMULATIONS:
        raise EbbtideError(f"simulate 1 to {MOST_SIMULATIONS:,} conversations (got {simulations:,})")
    if seed < 0:
        raise EbbtideError(f"the seed must not be negative (got {seed})")


class _Judge:
    """The held-out conversations, in the shapes that each test takes."""

    def __init__(self, later: History, simulations: int, seed: int, natural_ends: bool) -> None:
        self._later, self._simulations, self._seed = later, simulations, seed
        self._timeout = math.inf if natural_ends else common_timeout(later)
        self._sample = sample_of(later.conversations, self._timeout)
        self.chance = chance_of(later.conversations, self._timeout, simulations, seed)
        self.spread: Conversations = conversations_to_fit(later, natural_ends=natural_ends)
        self.notes = list(_caveats(later, self._timeout, natural_ends))

    def assess(self, name: str, model: Model | Baseline) -> Assessment:
        if isinstance(model, Baseline):
            likelihood, length, residuals = model.log_likelihood(self.spread), model.mean_length, None
        else:
            likelihood, length = log_likelihood(model, self.spread), mean_conversation_length(model)
            residuals = tables_of(tally_of(model, self.spread), age_edges(model))
        count = self._affordable(name, length)
        judged = Assessment(name, model, likelihood / len(self.spread.rows), count, None, None, residuals)
        if not count:
            return judged
        simulated = simulated_sample(model, self._later, self._timeout, count, self._seed)
        durations, gaps = map(distance, self._sample, simulated)
        return replace(judged, durations=durations, gaps=gaps)

    def _affordable(self, name: str, mean_length: float) -> int:
        count = min(self._simulations, int(_MOST_SIMULATED_MESSAGES / mean_length))
        if mean_length > _LONGEST_MEAN_CONVERSATION:
            count = 0
        if count < self._simulations:
            self.notes.append(
                f"{LABELS[name]} averages {mean_length:,.0f} messages, so {count:,} were simulated."
            )
        return count


def _caveats(later: History, timeout: float, natural_ends: bool) -> Iterator[str]:
    if len(later) < FEW_CONVERSATIONS:
        yield f"With so few conversations held out ({len(later)}), differences between models may be chance."
    if timeout < math.inf:
        yield (
            f"{later.closed.mean():.0%} of the held-out conversations were closed, so real and simulated "
            f"ones alike are cut at their first silence of {duration(timeout)}. The dials assume natural "
            "ends and can reject a true model here; the observed and expected counts do not."
        )
    elif later.closed.any() and not natural_ends:
        yield (
            "Many closes came too soon after the last message to be a timer's, so durations and gaps take "
            "them for natural ends. If agents close what is over, add --natural-ends."
        )
    if later.resolution_seconds >= 1:
        yield (
            f"Times are recorded to {duration(later.resolution_seconds)}. Simulated ones are rounded alike, "
            "and ties are spread for the likelihood and the residuals."
            + " On so coarse a clock the residuals can reject a true model."
            * (later.resolution_seconds >= _COARSE_SECONDS)
        )
