"""The few things that an engine does differently for a log."""

from typing import NamedTuple


class Mode(NamedTuple):
    is_live: bool = True
    """A log has no retries and no backlog, and nobody waits for its residuals or `fit` records."""
    is_guarded: bool = True
    """Whether a pool that is too silent holds its signals, and old signals are marked as backfill."""
    makes_residuals: bool = True


LIVE = Mode()
