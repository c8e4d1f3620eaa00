"""What a simulated centre is given to do: arrivals, and each conversation as a script of pauses and work.

A log has send times only, so handling time is derived. An agent with K open chats gives each 1/K of their
time, so the work behind a message is the integral of dt / K since the chat's previous message. The rest of
that gap was waiting for the agent, which the simulation makes anew. Work beyond a cap is not work but a
pause, such as the silence before a nudge: it passes without occupying the agent. Messages that an agent
sends in a row make one turn, as long as their work together stays within the cap.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...models.array_layout import AGENT, SENDER, TIME
from ...models.batch import Conversations
from ...models.errors import EbbtideError
from ...models.intensity import clock_between
from ...models.jit import Floats, Ints, kernel
from ...models.model import HOUR, Model
from ...models.simulation import simulate_conversations
from ..history import History, spread_ties

MAX_HANDLING_SECONDS = 300.0
MAX_CONVERSATIONS = 2_000_000

_DAILY_SWING = 0.2
PAUSE, HANDLING, TURN_CONTINUES, NEEDS_REPLY, THANKED, CUSTOMER_CUES, AGENT_CUES = range(7)
"""The columns of `Workload.script`."""


@dataclass(frozen=True)
class Workload:
    conversations: Conversations
    arrivals: Floats
    """Seconds from the first, ascending."""
    script: Floats
    """Per message: its timing, and what closure rules read of it. See the columns above."""
    close_delays: Floats | None
    """From each conversation's last message to the platform's close, if the log has closes."""
    is_recorded: bool = False
    """From a log, in which the lack of any message after a close proves nothing."""
    cut_at_seconds: float | None = None
    """The timeout that cut that log, and so hides whoever came back later."""
    resolution_seconds: float = 0.001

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
        return max(float(np.median(gaps)) if len(gaps) else 0.0, self.resolution_seconds)

    @property
    def busy_agents(self) -> float:
        """The offered load: how many agents the handling alone would keep busy."""
        return float(self.handling.sum() / max(self.span_seconds, 1.0))

    def at_rate(self, per_hour: float, count: int, seed: int) -> "Workload":
        """`count` of these conversations in a random order, reused as needed, with Poisson arrivals."""
        random = np.random.default_rng(seed)
        chosen = np.resize(random.permutation(len(self)), count)
        random.shuffle(chosen)
        taken = self.conversations.take(chosen)
        rows = np.repeat(self.conversations.starts[chosen] - taken.starts[:-1], taken.lengths)
        rows += np.arange(len(rows))
        arrivals = np.cumsum(random.exponential(HOUR / per_hour, count))
        delays = None if self.close_delays is None else self.close_delays[chosen]
        return replace(
            self,
            conversations=taken,
            arrivals=arrivals - arrivals[0],
            script=self.script[rows],
            close_delays=delays,
        )


def workload_of(history: History, max_handling_seconds: float = MAX_HANDLING_SECONDS) -> Workload:
    spread = replace(history, conversations=spread_ties(history.conversations, history.resolution_seconds))
    order = np.argsort(spread.conversations.first_times, kind="stable")
    spread = spread.take(order)
    workload = scripted(spread.conversations, max_handling_seconds)
    promised = spread.debts.promised & history.settings.rule.remind_on_wait
    owed, thanked = spread.debts.asked | promised, spread.thanked & ~promised
    workload.script[:, NEEDS_REPLY:] = np.column_stack((owed, thanked, spread.cues))
    workload = replace(workload, is_recorded=True, resolution_seconds=history.resolution_seconds)
    if not history.closed.any():
        return workload
    delays = np.maximum(history.conversations.observed_until - history.conversations.last_times, 0)
    usual = np.median(delays[history.closed])
    return replace(workload, close_delays=np.where(history.closed, delays, usual)[order])


def simulated_workload(
    model: Model, per_hour: float, days: float, seed: int, max_handling_seconds: float = MAX_HANDLING_SECONDS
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
    return scripted(conversations, max_handling_seconds)


def scripted(conversations: Conversations, max_handling_seconds: float) -> Workload:
    """The workload of conversations that are in order of arrival."""
    script = _script(
        conversations.starts,
        conversations.rows,
        conversations.step_starts,
        conversations.steps,
        float(max_handling_seconds),
    )
    arrivals = conversations.first_times
    return Workload(conversations, arrivals - arrivals[0], script, None)


@kernel
def _script(starts: Ints, rows: Floats, step_starts: Ints, steps: Floats, cap: float) -> Floats:
    script = np.zeros((len(rows), 7))
    script[:, NEEDS_REPLY] = rows[:, SENDER] != AGENT
    script[:, CUSTOMER_CUES:] = -1  # unknown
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
