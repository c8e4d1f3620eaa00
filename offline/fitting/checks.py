"""All that `ebbtide fit` does with a log: the fit, and the checks of it that were asked for."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

from ...models.batch import Conversations
from ...models.errors import EbbtideError
from ...models.model import Form
from ..display.words import paragraphs
from ..history import History, history_of
from ..log import Log
from . import summary
from .baselines import BASELINE_FORMS, BaselineForm, fit_baseline
from .bootstrap import MOST_SAMPLES, bootstrap_errors
from .choice import Terms, check_terms
from .fit import Fit, conversations_to_fit, fit_history, lead_of_bhp, warnings_against_bhp
from .forms import supported_form
from .observation import closed_after
from .search import Solver
from .validation import MOST_FOLDS, cross_validate, per_message, validate_on_later

_Finding = tuple[str, dict[str, Any]]
"""What a check prints, and what it leaves in the model file."""


@dataclass(frozen=True)
class FitOptions:
    """The flags of `ebbtide fit`. Bad ones are refused here, before a log is read, which may take minutes."""

    form: Form | None = None
    terms: Terms = 1
    name: str | None = None
    close_after: float | None = None
    natural_ends: bool = False
    holdout: float | None = None
    folds: int | None = None
    bootstrap_samples: int | None = None
    seed: int = 0
    baselines: bool = False
    solver: Solver = field(default_factory=Solver)

    def __post_init__(self) -> None:
        check_terms(self.terms)
        if self.close_after and self.natural_ends:
            raise EbbtideError("--present-timeout and --natural-ends contradict each other; give one")
        for name, low, high, wanted in (
            ("close_after", 0, math.inf, "more than 0 seconds"),
            ("holdout", 0, 1, "between 0 and 1"),
            ("folds", 1, MOST_FOLDS + 1, f"2 to {MOST_FOLDS}"),
            ("bootstrap_samples", 1, MOST_SAMPLES + 1, f"2 to {MOST_SAMPLES:,}"),
            ("seed", -1, math.inf, "0 or more"),
        ):
            if (value := getattr(self, name)) is not None and not low < value < high:
                raise EbbtideError(f"--{name.replace('_', '-')} must be {wanted} (got {value})")


@dataclass(frozen=True)
class CheckedFit:
    fit: Fit
    findings: list[str]
    """The result of each check, as text. The model's `fit` section has the numbers."""
    notes: list[str]
    conversations: Conversations = field(repr=False)
    """As they were fitted."""

    def __str__(self) -> str:
        return paragraphs(summary.describe_fit(self.fit), *self.findings)


def fit_and_check(log: Log, options: FitOptions) -> CheckedFit:
    """A check that cannot be made costs a warning, and not the model."""
    history = history_of(log, release_seconds=options.close_after)
    logged = len(history.conversations.rows)
    if options.close_after:
        history = closed_after(history, options.close_after)
    conversations = conversations_to_fit(history, natural_ends=options.natural_ends)
    fit, notes = _fit(history, conversations, options)
    if unseen := logged - len(conversations.rows):
        notes.append(f"left out {unseen:,} messages that followed a close; --natural-ends reads on past it")
    findings = []
    for name, check in _checks(fit, conversations, options):
        try:
            text, record = check()
        except EbbtideError as error:
            fit = fit.warning_of([f"no {name.replace('_', '-')}: {error}"])
        else:
            findings.append(text)
            fit = fit.recording(**{name: record})
    if options.name is not None:
        fit = replace(fit, model=fit.model.with_fields(name=options.name))
    return CheckedFit(fit, findings, notes, conversations)


def _fit(history: History, conversations: Conversations, options: FitOptions) -> tuple[Fit, list[str]]:
    """In the form that was asked for, or else in one that the data supports, with a note that says why."""
    fit_in = partial(
        fit_history, history, solver=options.solver, natural_ends=options.natural_ends, terms=options.terms
    )
    fit = fit_in(options.form or supported_form(history, timeout_known=bool(options.close_after)))
    if options.form:
        return fit.warning_of(warnings_against_bhp(fit, conversations, options.solver)), []
    if not fit.model.uses_concurrency:
        return fit, ["chose bhp: the log does not show how many conversations each agent held at a time"]
    if lead_of_bhp(fit, conversations, options.solver):
        return fit_in("bhp"), ["chose bhp: agents here do not slow down in proportion to what they hold"]
    return fit, []


def _checks(
    fit: Fit, conversations: Conversations, options: FitOptions
) -> Iterator[tuple[str, Callable[[], _Finding]]]:
    form, terms, solver = fit.model.form, fit.model.terms, options.solver

    def holdout(share: float) -> _Finding:
        folds = [validate_on_later(conversations, form, share, solver, options.terms)]
        text = summary.describe_validation(f"On the last {share:.0%}", folds)
        return text, {"share": share, "per_message": per_message(folds)}

    def cross_validation(count: int) -> _Finding:
        folds = cross_validate(conversations, form, count, solver, terms)
        text = summary.describe_validation(f"Over {count} folds", folds)
        return text, {"folds": count, "per_message": per_message(folds)}

    def bootstrap(samples: int) -> _Finding:
        errors = bootstrap_errors(fit, conversations, samples, seed=options.seed, solver=solver)
        text = f"With errors from {samples} resamples:\n{summary.describe_estimates(fit, errors)}"
        return text, {"samples": samples, "seed": options.seed, "standard_errors": errors}

    def baseline(name: BaselineForm) -> _Finding:
        fitted = fit_baseline(conversations, name)
        value = fitted.log_likelihood(conversations)
        return summary.describe_baseline(fitted, value), {**asdict(fitted), "log_likelihood": value}

    if options.holdout:
        yield "holdout", partial(holdout, options.holdout)
    if options.folds:
        yield "cross_validation", partial(cross_validation, options.folds)
    if options.bootstrap_samples:
        yield "bootstrap", partial(bootstrap, options.bootstrap_samples)
    if options.baselines:
        yield from ((name, partial(baseline, name)) for name in BASELINE_FORMS)
