"""Residuals over a moving window of finished conversations, and the alarm that says they have changed.

A statistic rings when both of these hold, each by more than a tolerance and well beyond chance:

1. It says that the model is wrong. This test is valid under any closure rule.
2. It has left the band of the reference, if there is one. This test ignores when finished conversations
   were closed, which on real data would move the first.

The reference is the misfit recorded at training. A model without one is taken at its word, unless it is
wrong from the start: then it rings once, and the misfit of those first conversations becomes the reference.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from ..models.errors import EbbtideError
from ..models.jit import Floats
from ..models.model import Model
from ..models.residuals import TALLY_SIZE, add_conversation, age_edges, conversations_in
from ..models.residuals_summary import STATISTICS, Misfit, misfit_of, tables_of
from .drift_baseline import Baseline, baseline_of

_FORMAT = 1
_BLOCK_CONVERSATIONS = 250
_BLOCKS = 5
_REPORT_EVERY = 50
_FIRST_REPORTS = (1, 10, 25)
_FEWEST_CONVERSATIONS = 500
_TRIAL_CONVERSATIONS = 3000
_STANDARD_ERRORS = 4.0
_TOLERANCES = np.array([0.08, 0.12, 0.12, 0.12, 0.12])
_CLEARS_BELOW = 0.75
_GROSS_MISFIT = 0.7


class DriftMonitor:
    def __init__(self, model: Model, state: dict[str, Any] | None = None) -> None:
        self._packed, self._edges = model.packed(), age_edges(model)
        self._blocks = np.zeros((_BLOCKS, TALLY_SIZE))
        self._seen = 0
        self._alarm = False
        self._learned: Baseline | None = None
        self._trained: Baseline | None = None
        with suppress(EbbtideError):  # refused where models come in; here it must not stop a pool
            self._trained = baseline_of(model)
        if state is not None:
            self._restore(state)

    def observe(self, rows: Floats, path: Floats, observed_until: float) -> bool:
        """Count a finished conversation. True when a report is due."""
        if not len(rows):
            return False
        block, place = divmod(self._seen, _BLOCK_CONVERSATIONS)
        tally = self._blocks[block % _BLOCKS]
        if place == 0:
            tally[:] = 0
        add_conversation(self._packed, self._edges, rows, path, float(observed_until), tally)
        self._seen += 1
        if self._seen % _REPORT_EVERY:
            return self._seen in _FIRST_REPORTS
        self._review()
        return True

    def report(self) -> dict[str, Any]:
        window = self._blocks.sum(axis=0)
        misfit = misfit_of(window)
        values = np.column_stack((misfit.watched, misfit.error, self._levels(misfit))).round(4).tolist()
        return {
            "alarm": self._alarm,
            "reference": "training" if self._trained else "learned" if self._learned else "model",
            "conversations": conversations_in(window),
            "seen": self._seen,
            "statistics": {
                name: {"misfit": value, "error": error, "level": level}
                for name, (value, error, level) in zip(STATISTICS, values, strict=True)
            },
            **tables_of(window, self._edges),
        }

    def dump(self) -> dict[str, Any]:
        used = -(-self._seen // _BLOCK_CONVERSATIONS)
        return {
            "format": _FORMAT,
            "seen": self._seen,
            "alarm": self._alarm,
            "learned": self._learned.model_dump() if self._learned else None,
            "blocks": self._blocks[:used].astype("<f8").tobytes(),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        if state.get("format") != _FORMAT:
            raise EbbtideError(
                f"drift state has format {state.get('format')!r}; this release reads {_FORMAT}"
            )
        blocks = np.frombuffer(state["blocks"], "<f8").reshape(-1, TALLY_SIZE)
        self._blocks[: len(blocks)] = blocks
        self._seen, self._alarm = state["seen"], state["alarm"]
        self._learned = Baseline.model_validate(state["learned"]) if state["learned"] else None

    def _review(self) -> None:
        if self._seen < _FEWEST_CONVERSATIONS:
            return
        misfit = misfit_of(self._blocks.sum(axis=0))
        self._alarm = bool(self._levels(misfit).max() > (_CLEARS_BELOW if self._alarm else 1))

    def _levels(self, misfit: Misfit) -> Floats:
        """Each statistic's distance from what is expected, where 1 rings."""
        levels: Floats = np.abs(misfit.watched) / (_TOLERANCES + _STANDARD_ERRORS * misfit.error)
        if reference := self._trained or self._learned:
            low, high, error = reference.arrays()
            outside = np.maximum(np.maximum(low - misfit.run_out, misfit.run_out - high), 0)
            margin = _TOLERANCES + _STANDARD_ERRORS * np.hypot(misfit.error, error)
            return np.minimum(levels, outside / margin)
        return levels
