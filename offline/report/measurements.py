"""What the log shows when it is simply counted, with no model."""

import numpy as np
import pyarrow.compute as pc

from ...engine.inputs.times import iso
from ...models.array_layout import AGENT, CUSTOMER, SENDER, TIME
from ..display.durations import duration, durations
from ..display.tables import NOTHING, Table
from ..display.words import counted
from ..history import History
from ..log import Log

_STEPS = {
    "The agent answers": (CUSTOMER, AGENT),
    "The customer answers": (AGENT, CUSTOMER),
    "The customer writes again": (CUSTOMER, CUSTOMER),
    "The agent writes again": (AGENT, AGENT),
}


def facts_of(log: Log, history: History) -> dict[str, str]:
    it, senders = history.conversations, history.conversations.rows[:, SENDER]
    tables = (log.messages, log.assignments)
    agents = {agent for table in tables for agent in pc.unique(table["agent_id"]).to_pylist()}
    length = counted(int(np.median(it.lengths)), "message")
    queues = len(set(zip(history.pools, history.queues, strict=True)))
    return {
        "Conversations": f"{len(it):,}" + f" in {queues:,} queues" * (queues > 1),
        "Messages": f"{len(senders):,}, {np.mean(senders == AGENT):.0%} by agents",
        "Begun (UTC)": f"{iso(float(it.first_times[0]))[:10]} to {iso(float(it.first_times[-1]))[:10]}",
        "Agents named": f"{len(agents - {None}):,}",
        "Typical conversation": f"{length}, {duration(float(np.median(it.last_times - it.first_times)))}",
        "Only one message": f"{np.mean(it.lengths == 1):.0%}",
        "Customer wrote last": f"{np.mean(senders[it.starts[1:] - 1] == CUSTOMER):.0%}",
        "Closes in the log": f"{history.closed.mean():.0%} of conversations",
        "Opening hours": "As in the settings" if any(history.hours) else "None given",
    }


def next_message_table(history: History) -> Table:
    """The time from each message to the next, by who wrote the two."""
    it = history.conversations
    follows = np.delete(np.arange(len(it.rows)), it.starts[:-1])
    before, after, rows = it.rows[follows - 1], it.rows[follows], []
    for name, (first, second) in _STEPS.items():
        gaps = (after - before)[(before[:, SENDER] == first) & (after[:, SENDER] == second), TIME]
        times = durations(*np.quantile(gaps, [0.5, 0.9])) if len(gaps) else [NOTHING] * 2
        rows.append([name, *times, f"{len(gaps):,}"])
    return Table(
        "The time until the next message", ["What happens", "Half within", "9 in 10 within", "Cases"], rows
    )
