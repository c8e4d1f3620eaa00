"""A grid of runs on one workload, each compared with a baseline policy under the same conditions."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

from ...engine.records import Horizon
from ...engine.routing.ranking import RoutingPolicy
from ...models.errors import EbbtideError
from ...models.model import Model
from ..tuning import Outcome
from .closing import Closing
from .estimates import MEASURES, Estimate, Totals, change, measure, totals_of
from .simulation import Staffing, simulate
from .workload import Workload

MAX_RUNS = 2000
_MAX_THREADS = 4


@dataclass(frozen=True)
class Case:
    staffing: Staffing
    closing: Closing
    policy: RoutingPolicy
    model: str | None
    """Its label; None, like `horizon`, where it plays no part."""
    horizon: Horizon | None

    @property
    def conditions(self) -> str:
        """What a case shares with its baseline."""
        model = f" under {self.model}" if self.closing.uses_model else ""
        return f"{self.staffing.agents} agents on {self.staffing.capacity} chats each, {self.closing}{model}"

    @property
    def variant(self) -> str:
        """What tells a case from the others under the same conditions."""
        model = None if self.closing.uses_model else self.model
        return " ".join(filter(None, (self.policy.label, model, self.horizon)))


@dataclass(frozen=True)
class Row:
    case: Case
    measures: dict[str, Estimate]
    changes: dict[str, Estimate]
    """Relative to the baseline, by the names of `MEASURES`. Empty for the baseline itself."""
    closing_changes: dict[str, Estimate]
    """For a baseline, the same relative to the first closure rule under its staffing."""
    backtest: Outcome | None = None
    """Of its closure rule on the log, which then gives its `premature`."""


@dataclass(frozen=True)
class Grid:
    staffings: Sequence[Staffing]
    closings: Sequence[Closing]
    models: Sequence[Model]
    horizons: Sequence[Horizon] = ("5min",)
    policies: Sequence[RoutingPolicy] = field(default_factory=lambda: list(RoutingPolicy))
    baseline: RoutingPolicy = RoutingPolicy.LL_HP

    def cases(self) -> list[Case]:
        """Without repeats, grouped by conditions, and each group's baseline first."""
        groups: dict[str, dict[Case, None]] = {}
        axes = self.staffings, self.closings, [self.baseline, *self.policies], self.models, self.horizons
        for staffing, closing, policy, model, horizon in itertools.product(*axes):
            case = _without_unused(Case(staffing, closing, policy, model.label, horizon))
            groups.setdefault(case.conditions, {})[case] = None
        return [case for group in groups.values() for case in group]


def _without_unused(case: Case) -> Case:
    if case.policy.uses_forecast:
        return case
    return replace(case, model=case.model if case.closing.uses_model else None, horizon=None)


Progress = Callable[[Iterable[Totals], int], Iterable[Totals]]


def run_grid(workload: Workload, grid: Grid, seed: int = 0, progress: Progress | None = None) -> list[Row]:
    """Every run meets the same conversations and the same tie-breaking draws."""
    cases, models = grid.cases(), {model.label: model for model in grid.models}
    if len(cases) > MAX_RUNS:
        raise EbbtideError(f"the grid has {len(cases)} runs, over the limit of {MAX_RUNS}")
    if any(models[model.label] != model for model in grid.models):
        raise EbbtideError("two different models have the same name")

    def run(case: Case) -> Totals:
        model, horizon = models[case.model] if case.model else grid.models[0], case.horizon or "inf"
        return totals_of(simulate(workload, case.staffing, case.closing, model, case.policy, horizon, seed))

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS)) as threads:
        results: Iterable[Totals] = threads.map(run, cases)
        return list(_rows(cases, progress(results, len(cases)) if progress else results))


def _rows(cases: list[Case], results: Iterable[Totals]) -> Iterator[Row]:
    baselines: dict[str, Totals] = {}
    first_closings: dict[Staffing, Totals] = {}
    for case, totals in zip(cases, results, strict=True):
        baseline = baselines.setdefault(case.conditions, totals)
        first = first_closings.setdefault(case.staffing, totals)
        measures = {name: measure(name, totals) for name in MEASURES}
        yield Row(
            case, measures, _changes(totals, baseline), _changes(totals, first) if totals is baseline else {}
        )


def _changes(totals: Totals, baseline: Totals) -> dict[str, Estimate]:
    return {} if baseline is totals else {name: change(name, totals, baseline) for name in MEASURES}


def by_conditions(rows: Iterable[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.case.conditions, []).append(row)
    return groups
