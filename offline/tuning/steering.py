"""An adaptive rule's first signals. Its threshold ties conversations together, so they run in time order."""

import heapq
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.hours import after
from ...engine.monitoring.risk import RiskTracker
from ...engine.outputs import Signal, SignalKind
from ...engine.state.transcript import Transcript
from ...models.array_layout import TIME
from ...models.intensity import NO_TAIL
from ..history import History
from .signals import ROWS_SUMMED, Signals, expiry_limits, path_in_open_time
from .silences import Silences

# In the order that they take effect at one instant.
_RETURN, _MESSAGE, _SIGNAL = range(3)


def steered_signals(history: History, silences: Silences, policy: ClosurePolicy) -> Signals:
    """Under the engine's own policy and risk tracker, and the same K and hours as a fixed threshold gets.

    A replay would not do: the log's closes would come before many signals, and hide the rest of the returns.
    """
    it, limits, reminds = (
        silences.conversations,
        expiry_limits(silences, policy),
        silences.reminds(policy.rule),
    )
    found = Signals(np.zeros(len(it), dtype=np.int64), np.zeros(len(it)))
    trackers: dict[object, RiskTracker] = defaultdict(lambda: RiskTracker(policy))
    signals: dict[int, Signal] = {}
    silent = [_rows_with_silence(silences, index) for index in range(len(it))]
    agenda: list[tuple[float, int, int, int]] = []  # time, step, conversation, row

    def expect_message(index: int) -> None:
        row = next(silent[index])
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
                kind: SignalKind = "reply_owed" if reminds[row] else "close"
                at = after(history.hours[index], time, wait)
                signals[index] = Signal(kind, "", at, p_done, policy.withholds(history.ids[index], kind))
                heapq.heappush(agenda, (at, _SIGNAL, index, row))
    return found


def _rows_with_silence(silences: Silences, index: int) -> Iterator[int]:
    start, end = silences.conversations.starts[index : index + 2]
    yield from (start + np.flatnonzero(silences.gaps[start:end])).tolist()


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
