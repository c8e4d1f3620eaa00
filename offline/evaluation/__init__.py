"""Goodness of fit on held-out conversations: distances, likelihood, residuals and dials."""

from .assessment import Assessment, Evaluation, evaluate, fit_somehow

__all__ = ["Assessment", "Evaluation", "evaluate", "fit_somehow"]
