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
from ..tuning.signals import ROWS_SUMMED
from .closing import Closing
from .source import Source, by_model


class Closure(NamedTuple):
    """A `Closing` as the event loop takes it. The first two have an entry for each message."""

    waits: Floats
    """The silence after which the seat is freed. It is NaN where the running ζ rule decides."""
    closes: NDArray[np.bool_]
    """Whether that is a `close`."""
    thresholds: Floats
    """Of the running ζ rule: one for each pressure level that it tells apart."""
    longest_wait_seconds: float
    is_running: bool


def closure_of(closing: Closing, source: Source, model: Model) -> Closure:
    key = closing, id(model) if closing.uses_model else None
    if key not in source.solved:
        solve = _by_rule(closing, source, model) if closing.uses_model else _as_a_platform(closing, source)
        source.solved[key] = solve, model  # which keeps its id from being reused
    closure: Closure = source.solved[key][0]
    return closure


def _as_a_platform(closing: Closing, source: Source) -> Closure:
    it = source.history.conversations
    waits = np.full(len(it.rows), math.inf if closing.is_recorded else closing.timeout_seconds)
    if closing.is_recorded:
        if source.close_delays is None:
            raise EbbtideError("the closure rule 'recorded' needs `closed` events among the assignments")
        waits[it.starts[1:] - 1] = source.close_delays
    return Closure(waits, np.ones(len(waits), np.bool_), np.zeros(1), math.inf, False)


def _by_rule(closing: Closing, source: Source, model: Model) -> Closure:
    it, settings = source.history.conversations, source.history.settings
    waits, closes = np.empty(len(it.rows)), np.empty(len(it.rows), np.bool_)
    own = closing.policy_under(model, settings.rule)
    is_running = own.compiled.code == ZETA and (own.uses_concurrency or closing.floor is not None)
    for part, chosen in by_model(source.history, model):
        runs = is_running and (part is model or closing.floor is not None)
        policy = own if runs else closing.policy_under(part, settings.rule)
        rows = np.repeat(np.isin(np.arange(len(it)), chosen), it.lengths)
        solved, reminds = _solved(source, policy, chosen), source.silences.reminds(policy.rule)
        closing_waits = math.nan if runs else np.minimum(solved, policy.idle_limit_seconds)
        waits[rows] = np.where(reminds, _held(closing, source, policy, solved), closing_waits)[rows]
        closes[rows] = ~reminds[rows]
    waits[np.append(np.diff(it.rows[:, TIME]) == 0, False) & np.isfinite(source.silences.gaps)] = math.inf
    longest = min(own.idle_limit_seconds, own.compiled.longest_wait_seconds)
    return Closure(waits, closes, _thresholds(closing, own), float(longest), is_running)


def _held(closing: Closing, source: Source, policy: ClosurePolicy, reminded_after: Floats) -> Floats:
    """Per row: how long the seat is kept if a reply is owed."""
    expiry = float(max(source.history.settings.owed_limit_seconds, policy.idle_limit_seconds))
    held, lasts = np.full(len(reminded_after), expiry), source.history.conversations.starts[1:] - 1
    today = source.close_delays if closing.backstop_seconds is None else closing.backstop_seconds
    reminders = np.where(np.isfinite(reminded_after[lasts]), reminded_after[lasts], 0)
    held[lasts] = np.maximum(np.minimum(reminders, expiry), 0 if today is None else today)
    return held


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
