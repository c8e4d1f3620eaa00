"""A simulated centre, to compare routing policies, closure rules and staffing."""

from .advice import RoutingAdvice
from .closing import Closing, parse_closing
from .comparison import CentreComparison, quick_comparison
from .estimates import Estimate
from .experiment import Grid, Row, run_grid
from .saving import Saving
from .simulation import Staffing
from .workload import simulated_workload, workload_of

__all__ = [
    "CentreComparison",
    "Closing",
    "Estimate",
    "Grid",
    "RoutingAdvice",
    "Row",
    "Saving",
    "Staffing",
    "parse_closing",
    "quick_comparison",
    "run_grid",
    "simulated_workload",
    "workload_of",
]
