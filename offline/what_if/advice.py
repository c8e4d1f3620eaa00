"""Whether to route differently: a choice that is made on some conversations, and judged on the others.

The log is cut into stretches, which take turns. So both sets see its busy times, wherever those fall.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np

from ...engine.routing.ranking import POLICIES, RoutingPolicy
from ...engine.routing.settings import PolicyName, RoutingSettings
from ...models.jit import Floats
from ..display.durations import duration, durations, rate
from ..display.tables import NOTHING, Table
from ..display.words import capitalised
from .estimates import BATCHES, Estimate, batches_of, of_draws, redrawn
from .saving import SAME_WAIT_SECONDS
from .today import Today, routing_of

LEAST_GAIN_SECONDS = 5.0
"""What a change must surely take off a conversation's wait to be worth making."""
POLICY_TITLES = {
    RoutingPolicy.LIGHTEST_LOAD: "fewest open chats",
    RoutingPolicy.LONGEST_IDLE: "fewest open chats, then longest idle",
    RoutingPolicy.ACTIVITY: "fewest active chats",
    RoutingPolicy.LL_HP: "fewest open chats, then least expected work",
    RoutingPolicy.WORKLOAD: "least expected work",
}

_QUIET_AFTER_SECONDS = (900.0, 240.0, 60.0)
_QUIET_WEIGHTS = (0.5, 0.1)
_CHOOSING, _JUDGING = 0, 1
_CHOSEN = ("policy", "quiet_after_seconds", "quiet_weight")


class Trial(NamedTuple):
    """A way to route, on the conversations that judge."""

    routing: RoutingSettings
    added: Estimate
    """Seconds of waiting in each conversation, against today's routing."""
    over_capacity: float
    """The share of conversations that woke and left their agent over capacity."""


@dataclass(frozen=True)
class RoutingAdvice:
    sentence: str
    settings: dict[str, Any]
    """Top-level keys of the settings file. Empty if no change is advised."""
    policy: RoutingPolicy
    trials: list[Trial]
    """Today's routing, then what was chosen under each policy, the first choice first."""

    @property
    def is_change_advised(self) -> bool:
        return bool(self.settings)

    @property
    def table(self) -> Table:
        header = ["Routing", "Quiet chats count", "Change in wait", "Likely range", "Over capacity"]
        caption = "Waiting in each conversation against today, on those that played no part in the choice"
        rows = [_cells(it, is_today=it is self.trials[0]) for it in self.trials]
        return Table(caption, header, rows)


def routing_advice(today: Today, policies: Sequence[str] = get_args(PolicyName)) -> RoutingAdvice:
    """Under today's closing. Only the first choice is put to the test, so that no rival wins by luck."""
    trials = [_trial(today, it) for it in (today.routing, *_best_of_each(today, policies))]
    if len(trials) < 2 or today.doubt or trials[1].added.high > -LEAST_GAIN_SECONDS:
        return RoutingAdvice(_keep(today, trials), {}, POLICIES[today.routing.policy], trials)
    best = trials[1].routing
    settings = best.model_dump(include=set(_CHOSEN), exclude_none=True)
    if not _counts_quiet_chats(best):
        del settings["quiet_after_seconds"]
    return RoutingAdvice(_change(trials[1], today), settings, POLICIES[best.policy], trials)


def _stretches(values: Floats, part: int) -> Floats:
    return batches_of(values, 2 * BATCHES)[part::2]


def _trial(today: Today, routing: RoutingSettings) -> Trial:
    run = today.run(routing=routing)
    counts, added, over = (
        _stretches(it, _JUDGING)
        for it in (np.ones(len(run.waits)), run.waits - today.run().waits, run.overfilled)
    )
    draws = redrawn(len(counts))
    return Trial(routing, of_draws(draws @ added / (draws @ counts)), float(over.sum() / counts.sum()))


def _best_of_each(today: Today, policies: Sequence[str]) -> list[RoutingSettings]:
    """Of several that are as good, the smallest change goes first."""
    count = _stretches(np.ones(len(today.setup.workload)), _CHOOSING).sum()
    rivals = _rivals(today.routing, policies)
    left = [(it, _stretches(today.run(routing=it).waits, _CHOOSING).sum() / count) for it in rivals]
    chosen = []
    while left:
        enough = min(wait for _, wait in left) + SAME_WAIT_SECONDS
        chosen.append(next(it for it, wait in left if wait <= enough))
        left = [it for it in left if it[0].policy != chosen[-1].policy]
    return chosen


def _rivals(today: RoutingSettings, policies: Sequence[str]) -> Iterator[RoutingSettings]:
    tried = [routing_of(today, policy=policy) for policy in policies]
    tried += [
        routing_of(today, policy=policy, quiet_after_seconds=after, quiet_weight=weight)
        for weight in _QUIET_WEIGHTS
        for after in _QUIET_AFTER_SECONDS
        for policy in dict.fromkeys((today.policy, "activity"))
        if policy in policies
    ]
    return (it for it in tried if it != today)


def _counts_quiet_chats(routing: RoutingSettings) -> bool:
    return routing.limits().quiet_weight < 1 or routing.policy == "activity"


def _keep(today: Today, trials: list[Trial]) -> str:
    keep = f"Keep routing by {POLICY_TITLES[POLICIES[today.routing.policy]]} ({today.routing.policy})."
    if len(trials) < 2:
        return f"{keep} No other routing was tried."
    if today.doubt:
        return f"{keep} This log cannot justify a change: {today.doubt}."
    return (
        f"{keep} Nothing else was sure to take {duration(LEAST_GAIN_SECONDS)} or more off the waiting in a "
        "conversation."
    )


def _change(trial: Trial, today: Today) -> str:
    it, added = trial.routing, trial.added
    gain, least, most = durations(-added.value, -added.high, -added.low)
    how = f"Route by {POLICY_TITLES[POLICIES[it.policy]]} ({it.policy})"
    effect = (
        f"While chats close as today, customers wait {gain} less in each conversation "
        f"(likely {least} to {most})"
    )
    if (weight := it.limits().quiet_weight) == 1:
        return f"{how}. {effect}."
    return (
        f"{how}, and count a chat as {weight:g} of one once it has waited "
        f"{duration(it.quiet_after_seconds)} on its customer. {effect}. In {rate(trial.over_capacity)} of "
        "conversations, a quiet chat wakes and takes its agent over capacity."
    )


def _cells(trial: Trial, is_today: bool) -> list[str]:
    it, added = trial.routing, trial.added
    weight = it.limits().quiet_weight
    name = f"{capitalised(POLICY_TITLES[POLICIES[it.policy]])} ({it.policy}{', today' * is_today})"
    quiet = "in full" if weight == 1 else f"{weight:g} after {duration(it.quiet_after_seconds)}"
    change, likely = signed(added.value), f"{signed(added.low)} to {signed(added.high)}"
    changes = [NOTHING, NOTHING] if is_today else [change, likely]
    return [name, quiet, *changes, "never" if weight == 1 else rate(trial.over_capacity)]


def signed(seconds: float) -> str:
    rounded = round(seconds, 1)
    return f"{'−' if rounded < 0 else '+' if rounded else ''}{duration(abs(rounded))}"
