"""An adaptive rule's first closes. Its threshold ties conversations together, so they run in time order."""

import heapq
from collections import defaultdict
from itertools import pairwise

import numpy as np

from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.hours import after
from ...engine.monitoring.risk import RiskTracker
from ...engine.outputs import Signal
from ...engine.state.transcript import Transcript
from ...models.array_layout import TIME
from ...models.intensity import NO_TAIL
from ..history import History
from .signals import ROWS_SUMMED, Signals, expiry_limits, path_in_open_time
from .silences import Silences

# In the order that they take effect at one instant.
_RETURN, _MESSAGE, _SIGNAL = range(3)


def steered_closes(history: History, silences: Silences, policy: ClosurePolicy) -> Signals:
    """Under the engine's own policy and risk tracker, and the same K and hours as a fixed threshold gets.

    A replay would not do: the log's closes would come before many signals, and hide the rest of the returns.
    """
    it, limits = silences.conversations, expiry_limits(silences, policy)
    may_close = (silences.gaps > 0) & ~silences.reminds(policy.rule)
    found = Signals(np.full(len(it), -1), np.zeros(len(it)))
    trackers: dict[object, RiskTracker] = defaultdict(lambda: RiskTracker(policy))
    signals: dict[int, Signal] = {}
    silent = [
        iter((start + np.flatnonzero(may_close[start:end])).tolist()) for start, end in pairwise(it.starts)
    ]
    agenda: list[tuple[float, int, int, int]] = []  # time, step, conversation, row

    def expect_message(index: int) -> None:
        if (row := next(silent[index], None)) is not None:
            heapq.heappush(agenda, (it.rows.item(row, TIME), _MESSAGE, index, row))

    for index in range(len(it)):
        expect_message(index)
    while agenda:
        time, step, index, row = heapq.heappop(agenda)
        tracker = trackers[history.pools[index], history.queues[index]]
        if step == _RETURN:
            tracker.followed(signals.pop(index), time)
        elif step == _SIGNAL:
            tracker.signalled(signals[index])
            if np.isfinite(silences.gaps[row]):
                heapq.heappush(agenda, (it.rows.item(row + 1, TIME), _RETURN, index, row))
        else:
            due, p_done = _deadline(silences, policy, index, row, tracker.adjustment)
            wait = min(due - time, limits[row])
            if time + wait >= time + silences.gaps[row]:
                expect_message(index)
                continue
            found.rows[index], found.waits[index] = row, wait
            if due - time <= limits[row]:  # else it expires, which the tracker does not count
                at = after(history.hours[index], time, wait)
                signals[index] = Signal(
                    "close", "", at, p_done, policy.withholds(history.ids[index], "close")
                )
                heapq.heappush(agenda, (at, _SIGNAL, index, row))
    return found


def _deadline(
    silences: Silences, policy: ClosurePolicy, index: int, row: int, adjustment: float
) -> tuple[float, float]:
    it = silences.conversations
    start, sent_at, path = it.starts.item(index), it.rows.item(row, TIME), it.path_of(index)
    if policy.uses_concurrency:
        open_steps = silences.open_step_times[it.step_starts[index] : it.step_starts[index + 1]]
        path = path_in_open_time(path, open_steps, sent_at, silences.open_times[row])
    customer_cues, agent_cues = silences.cues[row].tolist()
    transcript = Transcript(
        row_bytes=bytearray(it.rows[max(start, row + 1 - ROWS_SUMMED) : row + 1].tobytes()),
        tail=NO_TAIL,
        count=row + 1 - start,
        first_at=it.rows.item(start, TIME),
        last_at=sent_at,
        customer_cues=customer_cues,
        agent_cues=agent_cues,
    )
    return policy.closing(transcript, path, adjustment)
