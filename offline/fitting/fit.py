"""From conversations to a model, by maximum likelihood."""

from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from ...engine.drift_baseline import with_baseline
from ...models.conversations import Conversations
from ...models.errors import EbbtideError
from ...models.layout import AGENT, CUSTOMER, SENDER, SENTIMENT, WORDS
from ...models.likelihood import Side, merged_side, sides_of
from ...models.likelihood_sweep import BETA
from ...models.model import DIRECTIONS, Form, Marks, Model, PerDirection, parse_model, spectral_radius
from ..history import History, spread_ties
from .diagnosis import count_ties, require_stable, warnings_about
from .estimates import Errors, estimates_of, standard_errors_of
from .search import LARGE_CONVERSATIONS, Solver

FORMS: tuple[Form, ...] = get_args(Form)

_MANY_TIES = 0.1


@dataclass(frozen=True)
class Fit:
    model: Model
    """Its `fit` section repeats what is here."""
    log_likelihood: float
    converged: bool
    iterations: int
    """On all the data, for the slower side."""
    warnings: list[str]
    estimates: dict[str, float]
    """By name: `alpha.cc`, `beta.cc`, `ratio.cc`, `word_share.cc` and so on. UHP's have no direction."""
    standard_errors: Errors

    def recording(self, **statistics: Any) -> "Fit":
        """The same fit, with more in its model's `fit` section."""
        section = (self.model.model_extra or {}).get("fit", {})
        return replace(self, model=self.model.with_fields(fit={**section, **statistics}))


def fit_model(conversations: Conversations, form: Form, solver: Solver | None = None) -> Fit:
    """Fit times as they are given. Raises `UnstableFitError` if the best model is not stable."""
    if form not in FORMS:
        raise EbbtideError(f"the form must be one of {', '.join(FORMS)} (got {form!r})")
    require_replies(conversations)
    solver = solver or Solver()
    marks = _mark_constants(conversations) if form in ("sysbhp", "clockbhp") else None
    sides = sides_of(conversations, form, marks)
    merged = merged_side(sides[CUSTOMER])
    ascents = [solver.search(side) for side in ([merged] if form == "uhp" else sides)]
    points = [ascent.point for ascent in ascents]
    require_stable(form, points)
    estimates = estimates_of([ascent.parameters for ascent in ascents])
    fit = Fit(
        model=_model(
            form, estimates, marks, estimates["beta"] if form == "uhp" else _dial_beta(merged, solver)
        ),
        log_likelihood=sum(ascent.log_likelihood for ascent in ascents),
        converged=all(ascent.converged for ascent in ascents),
        iterations=max(ascent.iterations for ascent in ascents),
        warnings=list(warnings_about(conversations, form, ascents)),
        estimates=estimates,
        standard_errors=standard_errors_of(points),
    )
    return fit.recording(
        method=solver.method,
        conversations=len(conversations),
        messages=len(conversations.rows),
        log_likelihood=fit.log_likelihood,
        converged=fit.converged,
        iterations=fit.iterations,
        spectral_radius=spectral_radius(fit.model.ratios),
        standard_errors=fit.standard_errors,
        warnings=fit.warnings,
    )


def fit_history(
    history: History, form: Form, solver: Solver | None = None, *, natural_ends: bool = False
) -> Fit:
    """Fit a log's history with its ties spread, and record the misfit from which drift is measured."""
    fit = fit_model(conversations_to_fit(history, natural_ends=natural_ends), form, solver)
    tied_share = count_ties(history.conversations) / (len(history.conversations.rows) - len(history))
    warnings = fit.warnings
    if tied_share > _MANY_TIES:
        warnings = [
            *warnings,
            f"{tied_share:.0%} of the gaps are zero on a clock that ticks every "
            f"{history.resolution_seconds:g} s; they were spread over a tick, so quicker decays are rough",
        ]
    return replace(fit, model=with_baseline(fit.model, history.conversations), warnings=warnings).recording(
        warnings=warnings,
        closed_conversations=int(history.closed.sum()),
        natural_ends=natural_ends,
        resolution_seconds=history.resolution_seconds,
    )


def conversations_to_fit(history: History, *, natural_ends: bool = False) -> Conversations:
    """With ties spread. `natural_ends` makes the paper's assumption that nothing was cut off."""
    spread = spread_ties(history.conversations, history.resolution_seconds)
    return replace(spread, observed_until=np.full(len(spread), np.inf)) if natural_ends else spread


def require_replies(conversations: Conversations) -> None:
    if len(conversations.rows) == len(conversations):
        raise EbbtideError(
            f"there is nothing to fit: none of the {len(conversations):,} conversations has a second "
            "customer or agent message"
        )


def _dial_beta(merged: Side, solver: Solver) -> float:
    """The UHP fit's beta. On large data one pass brings it within a fraction of its standard error."""
    tolerance = 0.1 if len(merged) >= LARGE_CONVERSATIONS else Solver.tolerance
    quick = replace(solver, method="accelerated", tolerance=tolerance, max_iterations=None)
    return float(quick.search(merged).parameters[0, BETA])


def _mark_constants(conversations: Conversations) -> Marks:
    """Each party's mean words and sentiment. Where there are none, the paper's stay."""
    marks, rows = Marks(word_share=PerDirection.of([0.0] * 4)), conversations.rows
    words, sentiment = list(marks.mean_words), list(marks.mean_sentiment)
    for party in (CUSTOMER, AGENT):
        for column, means in ((WORDS, words), (SENTIMENT, sentiment)):
            known = rows[(rows[:, SENDER] == party) & ~np.isnan(rows[:, column]), column]
            if known.any():
                means[party] = float(known.mean())
    return marks.model_copy(update={"mean_words": tuple(words), "mean_sentiment": tuple(sentiment)})


def _model(form: Form, estimates: dict[str, float], marks: Marks | None, dial_beta: float) -> Model:
    def values(name: str) -> float | dict[str, float]:
        if form == "uhp":
            return estimates[name]
        return {direction: estimates.get(f"{name}.{direction}", 0.0) for direction in DIRECTIONS}

    content = {"form": form, "alpha": values("alpha"), "beta": values("beta"), "dial_beta": dial_beta}
    if marks:
        content["marks"] = {**marks.model_dump(), "word_share": values("word_share")}
    return parse_model(content)
