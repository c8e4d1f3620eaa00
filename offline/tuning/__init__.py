"""Backtests closure rules on history, and tunes them. `text` and `plots` show the results."""

from .backtest import Backtest, backtest, backtest_by_queue
from .basis import Basis
from .by_queue.tuning import tune
from .comparisons import Comparison, Comparisons
from .frontier import Frontier
from .outcomes import Outcome
from .silences import with_natural_ends
from .support import Support
from .tune import Tuning

__all__ = [
    "Backtest",
    "Basis",
    "Comparison",
    "Comparisons",
    "Frontier",
    "Outcome",
    "Support",
    "Tuning",
    "backtest",
    "backtest_by_queue",
    "tune",
    "with_natural_ends",
]
