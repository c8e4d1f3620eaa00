"""What a simulated centre is given to do: arrivals, and each conversation as a script of pauses and work.

A log has send times only, so handling time is derived. An agent with K open chats gives each 1/K of their
time, so the work behind a message is the integral of dt / K since the chat's previous message. The rest of
that gap was waiting for the agent, which the simulation makes anew. Work beyond a cap is not work but a
pause, such as the silence before a nudge: it passes without occupying the agent. Messages that an agent
sends in a row make one turn, as long as their work together stays within the cap.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...engine.settings import EngineSettings
from ...models.array_layout import AGENT, SENDER, TIME
from ...models.batch import Conversations
from ...models.errors import EbbtideError
from ...models.intensity import clock_between
from ...models.jit import Floats, Ints, kernel
from ...models.model import HOUR, Model
from ...models.simulation import simulate_conversations
from ..history import History, spread_ties
from .source import Source

MAX_HANDLING_SECONDS = 300.0
MAX_CONVERSATIONS = 2_000_000

_DAILY_SWING = 0.2
PAUSE, HANDLING, TURN_CONTINUES, NEEDS_REPLY = range(4)
"""The columns of `Workload.script`."""


@dataclass(frozen=True)
class Workload:
    conversations: Conversations
    arrivals: Floats
    """Seconds from the first, ascending."""
    script: Floats
    """Per message; see the columns above."""
    source: Source
    source_rows: Ints
    """Per message: its row in the source, whose conversations may come in any order, and more than once."""
    has_own_arrivals: bool = True

    def __len__(self) -> int:
        return len(self.arrivals)

    @property
    def pauses(self) -> Floats:
        """From the previous message until this one is sent (customer) or can be worked on (agent)."""
        return self.script[:, PAUSE]

    @property
    def handling(self) -> Floats:
        return self.script[:, HANDLING]

    @property
    def span_seconds(self) -> float:
        return float(self.arrivals[-1])

    @property
    def usual_gap_seconds(self) -> float:
        gaps = np.delete(self.pauses + self.handling, self.conversations.starts[:-1])
        return max(float(np.median(gaps)) if len(gaps) else 0.0, self.source.history.resolution_seconds)

    @property
    def busy_agents(self) -> float:
        """The offered load: how many agents the handling alone would keep busy."""
        return float(self.handling.sum() / max(self.span_seconds, 1.0))

    def of_conversations(self, per_source_conversation: NDArray[Any]) -> NDArray[Any]:
        """The source's values, for each of these conversations."""
        firsts = self.source_rows[self.conversations.starts[:-1]]
        return per_source_conversation[np.searchsorted(self.source.history.conversations.starts, firsts)]

    def at_rate(self, per_hour: float, count: int, seed: int) -> "Workload":
        """`count` of these conversations in a random order, reused as needed, with Poisson arrivals."""
        random = np.random.default_rng(seed)
        chosen = np.resize(random.permutation(len(self)), count)
        random.shuffle(chosen)
        arrivals = np.cumsum(random.exponential(HOUR / per_hour, count))
        return replace(self._taken(chosen, arrivals - arrivals[0]), has_own_arrivals=False)

    def _taken(self, chosen: Ints, arrivals: Floats) -> "Workload":
        taken = self.conversations.take(chosen)
        rows = np.repeat(self.conversations.starts[chosen] - taken.starts[:-1], taken.lengths)
        rows += np.arange(len(rows))
        script, source_rows = self.script[rows], self.source_rows[rows]
        return replace(self, conversations=taken, arrivals=arrivals, script=script, source_rows=source_rows)


def workload_of(history: History, max_handling_seconds: float = MAX_HANDLING_SECONDS) -> Workload:
    spread = spread_ties(history.conversations, history.resolution_seconds)
    workload = _workload(spread, Source(history), max_handling_seconds)
    order = np.argsort(spread.first_times, kind="stable")
    return workload._taken(order, spread.first_times[order] - spread.first_times.min())


def simulated_workload(
    model: Model,
    per_hour: float,
    days: float,
    seed: int,
    max_handling_seconds: float = MAX_HANDLING_SECONDS,
    settings: EngineSettings | None = None,
) -> Workload:
    """Conversations as a model has them with an undivided agent, arriving 20% above and below `per_hour`
    over each day."""
    if not 1 <= per_hour * 24 * days <= MAX_CONVERSATIONS:
        raise EbbtideError(f"the rate and the days must make 1 to {MAX_CONVERSATIONS:,} conversations")
    random = np.random.default_rng([seed, 1])
    seconds = days * 24 * HOUR
    candidates = np.sort(
        random.uniform(0, seconds, random.poisson(per_hour * 24 * days * (1 + _DAILY_SWING)) + 1)
    )
    level = 1 + _DAILY_SWING * np.sin(2 * math.pi * candidates / (24 * HOUR))
    kept = random.uniform(0, 1 + _DAILY_SWING, len(candidates)) < level
    kept[0] = True
    conversations = simulate_conversations(model, int(kept.sum()), seed, openings=candidates[kept])
    return scripted(conversations, max_handling_seconds, settings)


def scripted(
    conversations: Conversations, max_handling_seconds: float, settings: EngineSettings | None = None
) -> Workload:
    """The workload of invented conversations that are in order of arrival."""
    return _workload(
        conversations, Source.of_invented(conversations, settings or EngineSettings()), max_handling_seconds
    )


def _workload(it: Conversations, source: Source, max_handling_seconds: float) -> Workload:
    script = _script(it.starts, it.rows, it.step_starts, it.steps, float(max_handling_seconds))
    debts, rule = source.history.debts, source.history.settings.rule
    script[:, NEEDS_REPLY] = debts.asked | (debts.promised & rule.remind_on_wait)
    return Workload(it, it.first_times - it.first_times[0], script, source, np.arange(len(script)))


@kernel
def _script(starts: Ints, rows: Floats, step_starts: Ints, steps: Floats, cap: float) -> Floats:
    script = np.zeros((len(rows), 4))
    for index in range(len(starts) - 1):
        path, turn = steps[step_starts[index] : step_starts[index + 1]], 0.0
        for row in range(starts[index] + 1, starts[index + 1]):
            gap = rows[row, TIME] - rows[row - 1, TIME]
            if rows[row, SENDER] != AGENT:
                script[row, PAUSE] = gap
                continue
            own_time = clock_between(path, rows[row - 1, TIME], rows[row, TIME])
            script[row, HANDLING] = min(own_time, cap)
            script[row, PAUSE] = gap * (1 - cap / own_time) if own_time > cap else 0.0
            same_turn = rows[row - 1, SENDER] == AGENT and turn + own_time <= cap
            script[row - 1, TURN_CONTINUES] = same_turn
            turn = script[row, HANDLING] + (turn if same_turn else 0.0)
    return script
