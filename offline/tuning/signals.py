"""Each conversation's first close under a rule, for many thresholds at once, as the engine would send it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.kernel import NUDGES, ZETA, CompiledRule, deadline, forecast
from ...models.array_layout import TIME
from ...models.hazard.waits import Hazard, one_network
from ...models.jit import Floats, Ints, kernel
from .silences import Silences

ROWS_SUMMED = 2048
"""Bounds the cost of an endless conversation. The engine keeps the mass of older messages too."""


class Signals(NamedTuple):
    """Indexed by threshold, then by conversation."""

    rows: Ints
    """The last message before the signal, or -1 if none is sent."""
    waits: Floats
    """In open time."""


class _Traffic(NamedTuple):
    """`Silences` as a kernel takes them."""

    starts: Ints
    rows: Floats
    gaps: Floats
    cues: Ints
    open_times: Floats
    step_starts: Ints
    steps: Floats
    open_step_times: Floats
    limits: Floats
    """Per row: the silence after which the conversation expires."""
    counted: NDArray[np.bool_]
    """Per row: whether a signal after it is of the kind that is looked for."""
    networks: Ints
    """Per conversation: the one network that may judge it, or -1 for all."""


def first_closes(silences: Silences, policy: ClosurePolicy, thresholds: Floats) -> Signals:
    """Under `policy` with each of the rising `thresholds`. An expiry closes too, unless a reply is owed."""
    return _first_signals(silences, policy, thresholds, ~silences.reminds(policy.rule))


def are_reminded(silences: Silences, policy: ClosurePolicy) -> NDArray[np.bool_]:
    """Per conversation: whether the rule is ever met while a reply is owed."""
    found = _first_signals(silences, policy, np.array([policy.threshold]), silences.reminds(policy.rule))
    reminded: NDArray[np.bool_] = found.rows[0] >= 0
    return reminded


def _first_signals(
    silences: Silences, policy: ClosurePolicy, thresholds: Floats, counted: NDArray[np.bool_]
) -> Signals:
    it, shape = silences.conversations, (len(silences), len(thresholds))
    traffic = _Traffic(
        starts=it.starts,
        rows=it.rows,
        gaps=silences.gaps,
        cues=silences.cues,
        open_times=silences.open_times,
        step_starts=it.step_starts,
        steps=it.steps,
        open_step_times=silences.open_step_times,
        limits=expiry_limits(silences, policy),
        counted=counted,
        networks=silences.folds if silences.taught else np.full(len(silences), -1),
    )
    found = Signals(np.full(shape, -1), np.zeros(shape))
    _sweep(policy.compiled, policy.hazard, policy.packed, traffic, thresholds, *found)
    return Signals(found.rows.T, found.waits.T)


def expiry_limits(silences: Silences, policy: ClosurePolicy) -> Floats:
    """Per row: the silence after which the conversation expires, which is longer while a reply is owed."""
    idle = float(policy.idle_limit_seconds)
    return np.where(silences.reminds(policy.rule), max(silences.owed_limit_seconds, idle), idle)


@kernel
def path_in_open_time(path: Floats, open_steps: Floats, sent_at: float, open_sent_at: float) -> Floats:
    """The path of K with each step after a message moved to the open time that lies between the two."""
    if open_steps[-1] - open_sent_at == path[-1, TIME] - sent_at:
        return path
    moved = path.copy()
    for step in range(len(path)):
        if path[step, TIME] > sent_at:
            moved[step, TIME] = sent_at + (open_steps[step] - open_sent_at)
    return moved


@kernel
def _sweep(
    rule: CompiledRule,
    hazard: Hazard,
    packed: Floats,
    traffic: _Traffic,
    thresholds: Floats,
    signalled: Ints,
    waits: Floats,
) -> None:
    rows, no_tail = traffic.rows, np.empty(0)
    for index in range(len(traffic.starts) - 1):
        start, network, left = traffic.starts[index], traffic.networks[index], len(thresholds)
        steps = slice(traffic.step_starts[index], traffic.step_starts[index + 1])
        judge = hazard if network < 0 else one_network(hazard, network)
        for row in range(start, traffic.starts[index + 1]):
            if traffic.gaps[row] == 0 or not (left and traffic.counted[row]):
                continue
            sent_at, so_far = rows[row, TIME], rows[max(start, row + 1 - ROWS_SUMMED) : row + 1]
            cues, path = (traffic.cues[row, 0], traffic.cues[row, 1]), traffic.steps[steps]
            chances = forecast(judge, packed, so_far, row + 1 - start, rows[start, TIME], cues)
            if rule.code == ZETA:
                path = path_in_open_time(
                    path, traffic.open_step_times[steps], sent_at, traffic.open_times[row]
                )
            for level in range(len(thresholds)):
                if signalled[index, level] < 0:
                    at = deadline(rule, thresholds[level], packed, so_far, no_tail, path, chances)[0]
                    at = min(at, sent_at + traffic.limits[row])
                    if at < sent_at + traffic.gaps[row]:
                        signalled[index, level], waits[index, level], left = row, at - sent_at, left - 1
                    elif rule.code != NUDGES:  # for the others, a higher threshold never signals sooner
                        break
