"""Premature closes and reminders, which are the backtest's wherever there is a log.

The simulation counts them in the same way. But it moves messages in time, and cannot allow for returns that
the log hides, so its count is shown only where no backtest exists.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.rule import LONGEST_SECONDS
from ...models.model import Model
from ..history import History
from ..tuning import Outcome, backtest_by_queue
from .closing import Closing
from .estimates import Estimate
from .experiment import Row
from .setup import Setup

_UNKNOWN = Estimate(math.nan, math.nan, math.nan)


def with_backtests(rows: Sequence[Row], setup: Setup, models: Sequence[Model]) -> list[Row]:
    by_label = {model.label: model for model in models}

    @cache
    def outcome(closing: Closing, label: str | None) -> Outcome | None:
        model = by_label[label] if label else models[0]
        return _outcome(setup.log, setup, closing, model) if setup.log else None

    def judged(row: Row) -> Row:
        closing = row.case.closing
        if setup.log is None or closing.floor is not None:
            return row
        it = outcome(closing, row.case.model if closing.uses_model else None)
        premature = Estimate(it.risk, it.risk_low, it.risk_high) if it else _UNKNOWN
        changes = {name: change for name, change in row.changes.items() if name != "premature"}
        return replace(row, measures=row.measures | {"premature": premature}, changes=changes, backtest=it)

    return list(map(judged, rows))


def _outcome(log: History, setup: Setup, closing: Closing, model: Model) -> Outcome | None:
    """None for the log's own closes, and for a timeout no shorter than one that hid the returns."""
    basis, timeout = setup.basis, closing.timeout_seconds
    cut_at = basis and (basis.timeout_seconds if basis.name == "added" else basis.looks_cut_at)
    if closing.is_recorded or (timeout is not None and not 0 < timeout < (cut_at or math.inf)):
        return None

    def policy_of(pool: str, queue: str | None) -> ClosurePolicy:
        own = model.for_queue(pool, queue)
        if closing.uses_model:
            return closing.policy_under(own, log.settings.rule)
        return ClosurePolicy(own, closing.rule.model_copy(update={"idle_limit_seconds": LONGEST_SECONDS}))

    return backtest_by_queue(log, policy_of, basis.timeout_seconds if basis else None, curves=False).outcome
