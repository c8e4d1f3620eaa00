"""How many agents a change saves: those needed for the same waits as today, with and without it.

The wait is a conversation's whole: for an agent, and for each reply. Today's way is given the same test as
the change, so that agents who are already spare do not count as saved. The interval comes from redrawing
the batches of consecutive arrivals (the bootstrap).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...models.jit import Floats
from ..display.words import counted
from .closing import Closing
from .estimates import TAIL, batches_of, of_draws, redrawn
from .simulation import MAX_AGENTS, Run
from .today import Today

SAME_WAIT_SECONDS = 1.0
"""A conversation's wait that is longer by no more than this is the same."""

_MOST_GROWTH = 8


@dataclass(frozen=True)
class Saving:
    """The numbers are of agents on duty at once, and all None if the log cannot tell."""

    sentence: str
    agents_today: int | None = None
    agents_needed: int | None = None
    saved: int | None = None
    """Negative if more are needed."""
    low: int | None = None
    high: int | None = None
    """With `low`, the 95% interval of `saved`."""


def saving_of(today: Today, closing: Closing) -> Saving:
    """Of a closure rule, under today's routing."""
    if doubt := today.doubt:
        return Saving(f"This log cannot tell how many agents are saved: {doubt}.")
    found, agents = (
        agents_saved(today, lambda it: today.run(agents=it, closing=closing)),
        today.staffing.agents,
    )
    if found is None:
        return Saving(f"Closing {closing.title} saves no agents: it would take many times as many as today.")
    sentence = f"Closing {closing.title} {_in_words(agents, *found)}{_proviso(today)}"
    return Saving(sentence, agents, agents - found[0], *found)


def agents_saved(today: Today, changed: Callable[[int], Run]) -> tuple[int, int, int] | None:
    """With its interval. `changed` runs the centre with a number of agents. None if no number will do."""
    weights = redrawn(len(batches_of(today.run().waits))) / len(today.setup.workload)
    target = weights @ batches_of(today.run().waits) + SAME_WAIT_SECONDS

    def needed(run: Callable[[int], Run]) -> Floats:
        return _needed(lambda it: weights @ batches_of(run(it).waits) / target, today.staffing.agents)

    with np.errstate(invalid="ignore"):
        saved, low, high = of_draws(needed(lambda it: today.run(agents=it)) - needed(changed))
    return (int(saved), int(low), int(high)) if math.isfinite(low + high) else None


def _needed(ratios_at: Callable[[int], Floats], start: int) -> Floats:
    """Per draw: the fewest agents whose wait is at most 1, as a ratio. The first draw is the log itself."""
    ratios, most = {start: ratios_at(start)}, min(_MOST_GROWTH * (start + 1), MAX_AGENTS)
    while (agents := _next_to_try(ratios, start, most)) is not None:
        ratios[agents] = ratios_at(agents)
    tried = np.array(sorted(ratios))
    logs = np.log(np.array([ratios[it] for it in tried]) + 1e-9).T
    return np.array([_crossing(tried, it) for it in logs])


def _next_to_try(ratios: dict[int, Floats], start: int, most: int) -> int | None:
    """Outwards until nearly every draw's answer lies between, and then halving towards the log's own."""
    least, greatest, step = min(ratios), max(ratios), math.ceil(start / 25)
    if least > 1 and _is_open(ratios[least] <= 1):
        return max(least - max(start - least, step), 1)
    if greatest < most and _is_open(ratios[greatest] > 1):
        return min(greatest + max(greatest - start, step), most)
    too_few = max((it for it in ratios if ratios[it][0] > 1), default=0)
    enough = min((it for it in ratios if it > too_few), default=too_few)
    return (too_few + enough) // 2 if enough - too_few > 1 else None


def _is_open(beyond: NDArray[np.bool_]) -> bool:
    return bool(beyond[0] or beyond.mean() > TAIL / 2)


def _crossing(agents: Floats, logs: Floats) -> float:
    """The first whole number from which the logarithm, joined by straight lines, stays at most 0."""
    above = np.flatnonzero(logs > 0)
    if not len(above):
        return float(agents[0])
    if (last := above[-1]) == len(agents) - 1:
        return math.inf
    share = logs[last] / (logs[last] - logs[last + 1])
    return float(agents[last] + math.ceil(share * (agents[last + 1] - agents[last])))


def _in_words(agents: int, saved: int, low: int, high: int) -> str:
    likely = "" if low == high else f" (likely {agents - high:,} to {agents - low:,})"
    same = f"it takes {agents - saved:,} on duty{likely} to give the waits that {agents:,} give today"
    if low > 0:
        return f"saves about {counted(saved, 'agent')}: {same}."
    if high < 0:
        return f"saves no agents, and needs about {-saved:,} more: {same}."
    if saved > 0:
        return f"may save {counted(saved, 'agent')}, but that could be chance: {same}."
    return f"{'shows no sure saving of' if high else 'saves no'} agents: {same}."


def _proviso(today: Today) -> str:
    workload = today.setup.workload
    if workload.source.is_recorded and not workload.has_own_arrivals:
        return " That is for the arrivals of --rate, not the log's own."
    guess = f" Today's {today.staffing.agents:,} is an estimate: give your own number with --agents."
    return "" if today.is_staffing_given or not workload.source.is_recorded else guess
