"""The two answers that `what-if` and the report both give: the agents saved, and how to route."""

from dataclasses import dataclass, replace
from functools import cached_property

from ...engine.closure.calibration import scope_of
from ...engine.routing.ranking import RoutingPolicy
from ...models.model import Model
from ..history import History
from ..history.cuts import is_cut_at
from ..tuning.basis import basis_of
from .advice import RoutingAdvice, routing_advice
from .closing import TUNED
from .experiment import Grid, Row, run_grid
from .saving import Saving, saving_of
from .setup import Setup, as_experienced, largest_pool, latest_of, set_up, staffings_for
from .today import Today, routing_of
from .workload import MAX_HANDLING_SECONDS, Workload


@dataclass(frozen=True)
class CentreComparison:
    today: Today
    saving: Saving
    """Of the model's closure rule against today's, under today's routing."""
    routing: RoutingAdvice
    notes: list[str]

    @property
    def workload(self) -> Workload:
        return self.today.setup.workload

    @cached_property
    def rows(self) -> list[Row]:
        """One per policy under today's closing, lightest load first."""
        it, first = self.today, RoutingPolicy.LIGHTEST_LOAD
        return run_grid(self.workload, Grid([it.staffing], [it.setup.closing], [it.model], baseline=first))

    @cached_property
    def tuned(self) -> Row:
        it, first = self.today, RoutingPolicy.LIGHTEST_LOAD
        closings = [it.setup.closing, TUNED.backed_by(it.setup.closing.timeout_seconds)]
        return run_grid(
            self.workload, Grid([it.staffing], closings, [it.model], policies=[], baseline=first)
        )[-1]


def quick_comparison(
    history: History,
    model: Model,
    timeout_seconds: float | None,
    *,
    is_present_timeout: bool = True,
    agents: int | None = None,
    capacity: int | None = None,
) -> CentreComparison:
    """`model` must be tuned. Without today's timeout, the log has to show how chats close.

    Raises `EbbtideError` if there are too few conversations, or no agent messages.
    """
    present = timeout_seconds if is_present_timeout else None
    setup = centre_of(history, model, present, keep_arrivals=agents is not None)
    (staffing,), notes = staffings_for(setup, *([] if it is None else [it] for it in (agents, capacity)))
    today = Today(setup, staffing, model, routing_of(history.settings), is_staffing_given=agents is not None)
    return CentreComparison(today, saving_of(today, TUNED), routing_advice(today), [*setup.notes, *notes])


def centre_of(
    history: History,
    model: Model,
    timeout_seconds: float | None,
    *,
    per_hour: float | None = None,
    keep_arrivals: bool = False,
    max_handling_seconds: float = MAX_HANDLING_SECONDS,
    seed: int = 0,
) -> Setup:
    """The latest conversations of the largest pool. As in a backtest, a tuned model's scope applies."""
    (log, pooled), scope = largest_pool(history), scope_of(model)
    if (
        not timeout_seconds
        and scope.present_timeout_seconds
        and is_cut_at(log, scope.present_timeout_seconds)
    ):
        timeout_seconds = scope.present_timeout_seconds
    basis, linked = basis_of(log, timeout_seconds, scope.return_window_seconds)
    history, timeout_seconds, caveats = as_experienced(log.judged, basis, linked)
    history, sampled = latest_of(history)
    setup = set_up(
        history,
        timeout_seconds,
        per_hour=per_hour,
        keep_arrivals=keep_arrivals,
        max_handling_seconds=max_handling_seconds,
        seed=seed,
    )
    notes = [*pooled, *caveats, *sampled, *setup.notes]
    return replace(setup, notes=notes, log=log, basis=basis)
