"""A centre in which routing can matter, chosen from a log when the user names none."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...models.array_layout import AGENT, LEVEL, SENDER
from ...models.errors import EbbtideError
from ...models.model import BUILT_IN, HOUR, Form, Model
from ..fitting import Terms, UnstableFitError, fit_history
from ..history import History
from ..tuning.basis import Basis
from ..tuning.silences import newest
from .closing import RECORDED, Closing, timeout_of
from .simulation import MAX_AGENTS, Staffing, simulate
from .workload import MAX_HANDLING_SECONDS, Workload, workload_of

MIN_CONVERSATIONS = 20
USUAL_CAPACITY = 4
OUTER_WAIT_SHARE = 0.2
"""Automatic staffing is the fewest agents with whom at most this share of customers queue."""

_FEWEST_AGENTS = 3
_COMPRESSED_AGENTS = 20
_MOST_SIMULATED, _MOST_MESSAGES = 20_000, 100_000
_MAX_CAPACITY = 20


@dataclass(frozen=True)
class Setup:
    workload: Workload
    capacity: int
    closing: Closing
    """How the centre closes today."""
    notes: list[str]
    """What was assumed, for the user to see."""
    is_closing_known: bool = True
    log: History | None = None
    """All of the pool's conversations, of which the workload may be the latest."""
    basis: Basis | None = None
    is_compressed: bool = False
    """Whether the log was too quiet to simulate, so that the centre is an imaginary one."""


def largest_pool(history: History) -> tuple[History, list[str]]:
    """Pools share no agents, so one is studied at a time."""
    pools, counts = np.unique(history.pools, return_counts=True)
    if len(pools) < 2:
        return history, []
    pool = pools[counts.argmax()]
    note = f"Of {len(pools)} pools, only the largest, {pool!r}, is used."
    return history.take(np.flatnonzero(history.pools == pool)), [note]


def fitted(history: History, form: Form, terms: Terms = 1) -> tuple[Model, list[str]]:
    """A model named after its form. If closes make the fit unstable, it is repeated without them."""
    try:
        return fit_history(history, form, terms=terms).model.with_fields(name=form), []
    except UnstableFitError:
        note = (
            f"The {form} fit was unstable, so it was repeated as if every conversation had ended by itself."
        )
        return fit_history(history, form, terms=terms, natural_ends=True).model.with_fields(name=form), [note]


def as_experienced(
    history: History, basis: Basis, linked: History
) -> tuple[History, float | None, list[str]]:
    """The conversations as customers had them, the one timeout that closes them today if any, and notes.

    Under such a timeout, returns are joined where the log allows.
    """
    timeout, notes = basis.timeout_seconds, [it for it in (basis.inference, basis.warning) if it]
    may_differ_by_queue = basis.is_timeout_inferred and len(set(history.queues)) > 1
    if history.closed.any() and (basis.overstatement or may_differ_by_queue):
        timeout, notes = (
            None,
            [*notes, "One timeout may not explain the log's closes, so they stand for today."],
        )
    elif basis.overstatement:
        notes.append(basis.overstatement)
    if basis.returns == "customer_id" and timeout:
        return linked, timeout, [*notes, basis.reason]
    if basis.name == "added" or basis.linked:
        notes.append(
            "Customers who came back after the log's own closes arrive as new ones, so a rule that waits "
            "longer than the log's shows no gain."
        )
    return history, timeout, notes


def latest_of(history: History) -> tuple[History, list[str]]:
    """As many as can be simulated dozens of times over in a few seconds."""
    messages = np.cumsum(history.conversations.lengths[::-1])
    count = min(
        max(int(np.searchsorted(messages, _MOST_MESSAGES, "right")), MIN_CONVERSATIONS), _MOST_SIMULATED
    )
    if count >= len(history):
        return history, []
    return newest(history, count), [f"The latest {count:,} of {len(history):,} conversations are simulated."]


def set_up(
    history: History,
    timeout_seconds: float | None = None,
    *,
    per_hour: float | None = None,
    keep_arrivals: bool = False,
    max_handling_seconds: float = MAX_HANDLING_SECONDS,
    seed: int = 0,
) -> Setup:
    """Arrivals are the log's own, unless `per_hour` is given or they overlap too little to compare on.

    Without today's timeout, the centre closes as the log did.
    """
    require_enough(history)
    setup = Setup(
        workload_of(history, max_handling_seconds), _capacity(history), RECORDED, _assumptions(history)
    )
    if timeout_seconds:
        setup = replace(setup, closing=timeout_of(timeout_seconds))
    elif not history.closed.any():
        setup = _with_stand_in(setup, timeout_of(float(f"{history.release_seconds:.2g}")))
    if per_hour is None and not keep_arrivals and _hardly_overlaps(setup):
        note = (
            f"The log's own arrivals need fewer than {_FEWEST_AGENTS} agents, so a busier centre is imagined."
        )
        per_hour, setup = (
            _rate_that_fills(setup),
            replace(setup, notes=[*setup.notes, note], is_compressed=True),
        )
    return setup if per_hour is None else _at_rate(setup, per_hour, seed)


def _with_stand_in(setup: Setup, closing: Closing) -> Setup:
    note = (
        f"The log has no closes, and no --present-timeout was given. Closing {closing.title} stands in, "
        "since about nine conversations in ten never pause for longer. It is not your own timeout."
    )
    return replace(setup, closing=closing, notes=[*setup.notes, note], is_closing_known=False)


def _at_rate(setup: Setup, per_hour: float, seed: int) -> Setup:
    own = len(setup.workload)
    count = max(own, min(_MOST_SIMULATED, own * _MOST_MESSAGES // len(setup.workload.script)))
    reused = f", reused to make {count:,}," if count > own else ""
    notes = [*setup.notes, f"The {own:,} conversations{reused} arrive at random, {per_hour:.4g} an hour."]
    if reused:
        notes.append("The ranges hold for these conversations, not for others that might have come.")
    return replace(setup, workload=setup.workload.at_rate(per_hour, count, seed), notes=notes)


def staffings_for(
    setup: Setup, agents: Sequence[int] = (), capacities: Sequence[int] = ()
) -> tuple[list[Staffing], list[str]]:
    """Every pairing of the given numbers, with one found for those left out, and a note if so."""
    capacities, notes = capacities or [setup.capacity], []
    if not agents:
        agents = [_usual_agents(setup, min(capacities))]
        notes.append(
            f"The staffing of {agents[0]:,} is the least with which at most {OUTER_WAIT_SHARE:.0%} of "
            "customers queue. Give your own with --agents and --capacity."
        )
    return [Staffing(count, capacity) for count in agents for capacity in capacities], notes


def fewest(is_enough: Callable[[int], bool], guess: int, most: int = MAX_AGENTS) -> int:
    """The least number from 1 that is enough, or `most`: by doubling, and then bisection."""
    too_few, enough = 0, min(max(guess, 1), most)
    while enough < most and not is_enough(enough):
        too_few, enough = enough, min(2 * enough, most)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if is_enough(middle) else (middle, enough)
    return enough


def _usual_agents(setup: Setup, capacity: int) -> int:
    return fewest(lambda agents: _copes(setup, Staffing(agents, capacity)), round(setup.workload.busy_agents))


def _copes(setup: Setup, staffing: Staffing) -> bool:
    run = simulate(
        setup.workload, staffing, setup.closing, model=BUILT_IN["paper-bhp"]
    )  # which it never reads
    return bool(np.mean(run.outer_wait > 0) <= OUTER_WAIT_SHARE)


def _hardly_overlaps(setup: Setup) -> bool:
    return _copes(setup, Staffing(_FEWEST_AGENTS - 1, setup.capacity))


def require_enough(history: History) -> None:
    if len(history) < MIN_CONVERSATIONS:
        raise EbbtideError(
            f"a simulation needs at least {MIN_CONVERSATIONS} conversations, and has {len(history)}"
        )
    if not (history.conversations.rows[:, SENDER] == AGENT).any():
        raise EbbtideError("a simulation needs agent messages, and these conversations have none")


def _capacity(history: History) -> int:
    """The concurrency that 95% of conversations never saw exceeded, if the log shows any."""
    conversations = history.conversations
    peaks = np.maximum.reduceat(conversations.steps[:, LEVEL], conversations.step_starts[:-1])
    seen = int(np.quantile(peaks, 0.95))
    return min(seen, _MAX_CAPACITY) if seen > 1 else USUAL_CAPACITY


def _assumptions(history: History) -> list[str]:
    notes = []
    if history.conversations.steps[:, LEVEL].max() <= 1:
        notes.append("No agent in the log has two chats at once, so each reply time counts as handling time.")
    if any(history.hours):
        notes.append("Simulated agents work around the clock, and its waits count closed hours too.")
    if len(set(history.queues) - {None}) > 1:
        notes.append("Every simulated agent serves every queue.")
    return notes


def seat_seconds(setup: Setup) -> float:
    """How long a conversation holds a seat today, on average, if nobody waits."""
    workload, timeout, delays = (
        setup.workload,
        setup.closing.timeout_seconds,
        setup.workload.source.close_delays,
    )
    if timeout is None and delays is not None:
        idle = workload.pauses.sum() / len(workload) + delays.mean()
    else:
        idle = np.minimum(workload.pauses, timeout or 0).sum() / len(workload) + (timeout or 0)
    return float(idle + workload.handling.sum() / len(workload))


def _rate_that_fills(setup: Setup) -> float:
    """Arrivals an hour that would take most of the seats, or most of the time, of a small centre."""
    work = setup.workload.handling.sum() / len(setup.workload)
    agent_seconds = max(work, seat_seconds(setup) / setup.capacity, 1e-3)
    return float(f"{0.75 * _COMPRESSED_AGENTS * HOUR / agent_seconds:.2g}")
