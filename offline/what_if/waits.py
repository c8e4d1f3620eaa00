"""How long a closing leaves a chat open after each message.

Rules are solved once, on the messages as they were recorded, so they decide as they do in a backtest. Only
a ζ rule that answers to an agent's load, or to the queue for an agent, is solved as the simulation runs.

A chat that is owed a reply gets a reminder, which frees nothing. It keeps its seat until its next message,
or until it expires. If no message ever comes, it keeps it for as long as it does today.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.kernel import ZETA, CompiledRule, deadline, forecast
from ...engine.routing.ranking import PRESSURE_LEVELS, confidence_at
from ...models.array_layout import TIME
from ...models.errors import EbbtideError
from ...models.hazard.waits import Hazard
from ...models.jit import Floats, Ints, kernel
from ...models.model import Model
from ..tuning.signals import ROWS_SUMMED, expiry_limits
from .closing import Closing
from .source import Source, by_model

SILENCE = np.dtype(
    [
        ("wait", "f8"),  # after which the seat is freed
        ("closes", "?"),  # whether that is a `close`
        ("runs", "?"),  # whether the running ζ rule may close sooner
    ],
    align=True,
)


class Closure(NamedTuple):
    """A `Closing` as the event loop takes it."""

    silences: NDArray[np.void]
    """A `SILENCE` after each message."""
    thresholds: Floats
    """Of the running ζ rule: one for each pressure level that it tells apart."""


def closure_of(closing: Closing, source: Source, model: Model) -> Closure:
    key = closing, id(model) if closing.uses_model else None
    if key not in source.solved:
        solve = _by_rule(closing, source, model) if closing.uses_model else _as_a_platform(closing, source)
        source.solved[key] = solve, model  # which keeps its id from being reused
    closure: Closure = source.solved[key][0]
    return closure


def _as_a_platform(closing: Closing, source: Source) -> Closure:
    it = source.history.conversations
    silences = np.zeros(len(it.rows), SILENCE)
    silences["wait"], silences["closes"] = math.inf if closing.is_recorded else closing.timeout_seconds, True
    if closing.is_recorded:
        if source.close_delays is None:
            raise EbbtideError("the closure rule 'recorded' needs `closed` events among the assignments")
        silences["wait"][it.starts[1:] - 1] = source.close_delays
    return Closure(silences, np.zeros(1))


def _by_rule(closing: Closing, source: Source, model: Model) -> Closure:
    it, rule = source.history.conversations, source.history.settings.rule
    silences, own = np.zeros(len(it.rows), SILENCE), closing.policy_under(model, rule)
    for part, chosen in by_model(source.history, model):
        policy = own if closing.floor else closing.policy_under(part, rule)
        runs = bool(closing.floor) or (part is model and own.compiled.code == ZETA and own.uses_concurrency)
        rows = np.repeat(np.isin(np.arange(len(it)), chosen), it.lengths)
        silences[rows] = _silences(source, policy, chosen, closing.backstop_seconds, runs)[rows]
    tied = (source.silences.gaps == 0) & (np.diff(it.rows[:, TIME], append=0) == 0)
    silences[tied] = math.inf, False, False
    return Closure(silences, _thresholds(closing, own))


def _silences(
    source: Source, policy: ClosurePolicy, chosen: Ints, timeout_seconds: float | None, runs: bool
) -> NDArray[np.void]:
    """`timeout_seconds` is today's. Without one, the log's own closes go on beside the rule."""
    met_after, reminds = _solved(source, policy, chosen), source.silences.reminds(policy.rule)
    waits = np.where(reminds, math.inf, policy.compiled.longest_wait_seconds if runs else met_after)
    waits, lasts = (
        np.minimum(waits, expiry_limits(source.silences, policy)),
        source.silences.conversations.starts[1:] - 1,
    )
    if timeout_seconds is None and source.close_delays is not None:
        waits[lasts] = np.where(
            reminds[lasts], source.close_delays, np.minimum(waits[lasts], source.close_delays)
        )
    else:
        lost = lasts[reminds[lasts]]
        reminded_after = np.where(np.isfinite(met_after[lost]), np.minimum(met_after, waits)[lost], 0)
        waits[lost] = np.maximum(reminded_after, timeout_seconds or 0)
    silences = np.zeros(len(waits), SILENCE)
    silences["wait"], silences["closes"], silences["runs"] = waits, ~reminds, ~reminds & runs
    return silences


def _thresholds(closing: Closing, policy: ClosurePolicy) -> Floats:
    if closing.floor is None:
        return np.array([policy.threshold])
    levels = [confidence_at(it, closing.rule.confidence, closing.floor) for it in range(PRESSURE_LEVELS)]
    return -1 / np.log(levels)


def _solved(source: Source, policy: ClosurePolicy, chosen: Ints) -> Floats:
    """Per row of the chosen conversations: the silence after which the rule is met, if it ever is."""
    it, rule = (
        source.silences.conversations,
        (policy.compiled, policy.threshold, policy.hazard, policy.packed),
    )
    return _solve(*rule, chosen, it.starts, it.rows, source.silences.cues, it.step_starts, it.steps)


@kernel
def _solve(
    rule: CompiledRule,
    threshold: float,
    hazard: Hazard,
    packed: Floats,
    chosen: Ints,
    starts: Ints,
    rows: Floats,
    cues: Ints,
    step_starts: Ints,
    steps: Floats,
) -> Floats:
    waits, no_tail = np.full(len(rows), math.inf), np.empty(0)
    for index in chosen:
        start, path = starts[index], steps[step_starts[index] : step_starts[index + 1]]
        for row in range(start, starts[index + 1]):
            so_far, its_cues = rows[max(start, row + 1 - ROWS_SUMMED) : row + 1], (cues[row, 0], cues[row, 1])
            chances = forecast(hazard, packed, so_far, row + 1 - start, rows[start, TIME], its_cues)
            waits[row] = (
                deadline(rule, threshold, packed, so_far, no_tail, path, chances)[0] - rows[row, TIME]
            )
    return waits
