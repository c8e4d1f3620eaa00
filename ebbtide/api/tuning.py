"""`ebbtide.tune` and `ebbtide.backtest`."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar, get_args

import pyarrow as pa

from ..engine.closure.calibration import RiskBasis
from ..engine.closure.rule_selection import RuleSelector
from ..models.errors import EbbtideError
from ..models.model import Form, Model
from ..offline import tuning
from ..offline.display.durations import duration
from ..offline.fitting import Terms
from ..offline.fitting.choice import check_terms
from ..offline.history import History, history_of
from ..offline.loading import selection_of
from ..offline.log import Log
from ..offline.tuning import Backtest, Outcome, Tuning
from ..offline.tuning.judgement import Grouping, grouped
from ..offline.tuning.policies import check_timeout
from ..offline.tuning.text import as_json, describe_backtest, describe_tuning, rows_of
from ..offline.tuning.tune import check_risk
from .keywords import RULE_KEYWORDS, PathName, Share, Time, seconds_of, share_of
from .reading import Inputs, Messages
from .result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Details = TypeVar("_Details", bound=Tuning | Backtest)
TUNING_KEYWORDS = ("return_window", "when_reply_owed")
_RISKS = ("risk", "risk_low", "risk_high")
_FIGURES = (
    "rule",
    "setting",
    "conversations",
    *_RISKS,
    "mean_wait_seconds",
    "closing_share",
    "closes",
    "reminded",
)


@dataclass(frozen=True, repr=False)
class RuleResult(Result, Generic[_Details]):
    """Its tables are each rule's figures, and each rule's curve. Its plot is wait against risk."""

    model: Model
    outcome: Outcome
    """Of the chosen or tested rule."""
    details: _Details
    notes: list[str]
    by: Sequence[Grouping] = ()

    @property
    def risk(self) -> float:
        """The measured share of premature closes: all of them, or those added to the log's own timeout."""
        return self.outcome.risk

    @property
    def risk_basis(self) -> RiskBasis:
        return self.details.risk_basis

    @property
    def mean_wait_seconds(self) -> float:
        return self.outcome.mean_wait_seconds

    @property
    def warnings(self) -> list[str]:
        return self.details.warnings

    @property
    def tables(self) -> dict[str, pa.Table]:
        it: Tuning | Backtest = self.details
        if isinstance(it, Tuning):
            others = [("candidate", other) for other in it.candidates if other.rule != it.chosen.rule]
            roles: list[tuple[str, Outcome | None]] = [("chosen", it.chosen), *others]
        else:
            roles = [("tested", it.outcome), ("adaptive", it.steered)]
        rules = [{"role": role} | _row(its) for role, its in (*roles, ("present", it.present)) if its]
        decision = [{"role": role, "title": its.title} | _row(its) for role, its in rows_of(it).items()]
        whole = it.throughout if isinstance(it, Tuning) else it.outcome
        groups = {
            f"by_{by}": [{by: name} | _row(its) for name, its in grouped(whole, by).items()] for by in self.by
        }
        curves = [
            {"rule": curve.rule, "risk": risk, "mean_wait_seconds": wait}
            for curve in it.frontiers
            for risk, wait in zip(curve.risks.tolist(), curve.mean_waits.tolist(), strict=True)
        ]
        tables = {"rules": rules, "curves": curves, "decision": decision, **groups}
        return {name: pa.Table.from_pylist(rows) for name, rows in tables.items()}

    def save_details(self, folder: PathName) -> list[Path]:
        """Write every figure as JSON, and the plot. Returns the two paths."""
        name = "tuning.json" if isinstance(self.details, Tuning) else "backtest.json"
        figures, plot = Path(folder, name), Path(folder, "wait-against-risk.png")
        figures.parent.mkdir(parents=True, exist_ok=True)
        figures.write_text(
            json.dumps(as_json(self.details, self.by), indent=1, allow_nan=False) + "\n", "utf-8"
        )
        self._figure().savefig(plot, dpi=130)
        return [figures, plot]

    def __str__(self) -> str:
        it: Tuning | Backtest = self.details
        return (
            describe_tuning(it, self.by)
            if isinstance(it, Tuning)
            else describe_backtest(it, self.model.label, self.by)
        )

    def _summary(self) -> str:
        return (
            f"{self.outcome.title}, {self.risk:.1%} {self.risk_basis} risk, "
            f"mean wait {duration(self.mean_wait_seconds)}{', with a warning' * bool(self.warnings)}"
        )

    def _figure(self) -> "Figure":
        from ..offline.tuning.plots import frontier_figure  # matplotlib is slow to load

        return frontier_figure(self.details)


def _row(outcome: Outcome) -> dict[str, Any]:
    row = {name: getattr(outcome, name) for name in _FIGURES}
    return row if outcome.is_risk_known else row | dict.fromkeys(_RISKS)


def tune(
    messages: Messages,
    *,
    risk: Share | None = None,
    present_timeout: Time | None = None,
    timeout: Time | None = None,
    form: Form | None = None,
    terms: Terms = "auto",
    name: str | None = None,
    adaptive: bool = True,
    no_adaptive: bool = False,
    close_on_thanks: bool = False,
    natural_ends: bool = False,
    out: PathName | None = None,
    details: PathName | None = None,
    on_step: Callable[[str], object] = lambda _: None,
    **reading: Any,
) -> RuleResult[Tuning]:
    """Fit a model, and give it the closure rule with the shortest wait at a risk of premature closes.

    The keywords are the flags of `ebbtide tune`, `return_window` and `when_reply_owed` among them, and
    those of `read`.
    """
    target, present = share_of("risk", risk), present_timeout_of(present_timeout, timeout)
    check_risk(target)
    check_terms(terms)
    inputs = Inputs("tune", messages, reading, TUNING_KEYWORDS)
    inputs.check_output(out)
    _check_folder(details)
    history, notes = _history(inputs, natural_ends)
    tuned = tuning.tune(
        history,
        target,
        present,
        form,
        terms=terms,
        adaptive=adaptive and not no_adaptive,
        close_on_thanks=close_on_thanks,
        on_step=on_step,
    )
    if name is not None:
        tuned = replace(tuned, model=tuned.model.with_fields(name=name))
    result = RuleResult(tuned.model, tuned.chosen, tuned, notes)
    if out is not None:
        result.model.save(Path(out))
    if details is not None:
        result.save_details(details)
    return result


def backtest(
    messages: Messages,
    *,
    present_timeout: Time | None = None,
    natural_ends: bool = False,
    no_curves: bool = False,
    by: Grouping | Sequence[Grouping] | None = None,
    out: PathName | None = None,
    **options: Any,
) -> RuleResult[Backtest]:
    """What a closure rule would have done to past conversations.

    The keywords are the flags of `ebbtide backtest` and those of `read`. `model` is a built-in name, a path,
    a model, or the result of `fit` or `tune`. `rule`, `risk`, `rule_timeout` and the like override its
    rule.
    """
    present, inputs = (
        present_timeout_of(present_timeout),
        Inputs("backtest", messages, options, RULE_KEYWORDS),
    )
    _check_folder(out)
    groupings, selector = groupings_of(by), cache(lambda pool: RuleSelector(inputs.settings, pool, {}))
    history, notes = _history(inputs, natural_ends)
    tested = tuning.backtest_by_queue(
        history, lambda pool, queue: selector(pool).of(queue), present, curves=not no_curves
    )
    model = selector(history.pools[0]).of(None if tested.parts else history.queues[0]).model
    result = RuleResult(model, tested.outcome, tested, notes, groupings)
    if out is not None:
        result.save_details(out)
    return result


def present_timeout_of(present_timeout: Time | None, alias: Time | None = None) -> float | None:
    if present_timeout is not None and alias is not None:
        raise EbbtideError("present_timeout and timeout are the same setting here; give one")
    seconds = seconds_of("present_timeout", alias if present_timeout is None else present_timeout)
    check_timeout(seconds)
    return seconds


def _check_folder(folder: PathName | None) -> None:
    if folder is not None and Path(folder).is_file():
        raise EbbtideError(f"{folder} is a file; name a folder")


def groupings_of(by: Grouping | Sequence[Grouping] | None) -> tuple[Grouping, ...]:
    given = (by,) if isinstance(by, str) else tuple(dict.fromkeys(by or ()))
    if any(it not in get_args(Grouping) for it in given):
        raise EbbtideError(f"by must be queue or month (got {by!r})")
    return given


def read_past_until(inputs: Inputs) -> tuple[Log, float]:
    """The log to its end, which shows who came back, and the time by which conversations must have begun."""
    given = inputs.options
    until = selection_of(
        given.get("since"), given.pop("until", None), None, None, given.get("timezone")
    ).until
    return inputs.read(), until


def _history(inputs: Inputs, natural_ends: bool) -> tuple[History, list[str]]:
    log, until = read_past_until(inputs)
    history = history_of(log, settings=inputs.settings).begun_before(until)
    return tuning.with_natural_ends(history) if natural_ends else history, log.notes
