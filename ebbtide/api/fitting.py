"""`ebbtide.fit`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pyarrow as pa

from ..models.model import Form, Model
from ..offline.display.words import counted, paragraphs
from ..offline.fitting import CheckedFit, FitOptions, Solver, Terms, fit_and_check
from .keywords import PathName, Share, Time, seconds_of, share_of
from .reading import Inputs, Messages
from .result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class FitResult(Result):
    """Its table is the estimates. Its plot is each direction's fitted response over the measured one."""

    details: CheckedFit
    notes: list[str]

    @property
    def model(self) -> Model:
        return self.details.fit.model

    @property
    def converged(self) -> bool:
        return self.details.fit.converged

    @property
    def warnings(self) -> list[str]:
        return self.details.fit.warnings

    @property
    def tables(self) -> dict[str, pa.Table]:
        it = self.details.fit
        rows = [
            {"parameter": name, "estimate": value, "standard_error": it.standard_errors.get(name)}
            for name, value in it.estimates.items()
        ]
        return {"estimates": pa.Table.from_pylist(rows)}

    def __str__(self) -> str:
        return paragraphs(str(self.details), "\n".join(f"warning: {it}" for it in self.warnings))

    def _summary(self) -> str:
        size = counted(len(self.details.conversations), "conversation")
        state = "converged" if self.converged else "NOT converged"
        return f"{self.model.form} with {counted(self.model.terms, 'term')} on {size}, {state}"

    def _figure(self) -> "Figure":
        from ..offline.evaluation.plots import responses_figure  # matplotlib is slow to load
        from ..offline.evaluation.responses import responses_of

        return responses_figure(responses_of(self.model, self.details.conversations))


def fit(
    messages: Messages,
    *,
    form: Form | None = None,
    terms: Terms = 1,
    name: str | None = None,
    present_timeout: Time | None = None,
    close_after: Time | None = None,
    natural_ends: bool = False,
    holdout: Share | None = None,
    folds: int | None = None,
    bootstrap_samples: int | None = None,
    seed: int = 0,
    baselines: bool = False,
    method: Literal["accelerated", "plain"] = "accelerated",
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
    threads: int | None = None,
    out: PathName | None = None,
    on_pass: Callable[[float], object] = lambda _: None,
    **reading: Any,
) -> FitResult:
    """Estimate a model. The keywords are the flags of `ebbtide fit`, and those of `read`."""
    options = FitOptions(
        form=form,
        terms=terms,
        name=name,
        close_after=seconds_of("close_after", close_after)
        if present_timeout is None
        else seconds_of("present_timeout", present_timeout),
        natural_ends=natural_ends,
        holdout=share_of("holdout", holdout),
        folds=folds,
        bootstrap_samples=bootstrap_samples,
        seed=seed,
        baselines=baselines,
        solver=Solver(method, tolerance, max_iterations, threads, on_pass),
    )
    inputs = Inputs("fit", messages, reading)
    inputs.check_output(out)
    log = inputs.read()
    checked = fit_and_check(log, options)
    if out is not None:
        checked.fit.model.save(Path(out))
    return FitResult(checked, [*log.notes, *checked.notes])
