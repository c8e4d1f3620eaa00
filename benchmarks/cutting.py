"""Makes the logs that centres really have out of one that was never cut."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebbtide.engine.events import Assignment
from ebbtide.models.jit import Floats
from ebbtide.offline.history import History
from ebbtide.offline.log import Log, coded, in_time_order, log_of, times_of


def longest_gaps(history: History) -> Floats:
    gaps = np.where(np.isfinite(history.gaps), history.gaps, 0)
    longest: Floats = np.maximum.reduceat(gaps, history.conversations.starts[:-1])
    return longest


def only(log: Log, ids: np.ndarray) -> Log:
    return Log(log.messages.filter(pc.is_in(log.messages["conversation_id"], pa.array(ids.tolist()))))


def cut(log: Log, timeout_seconds: float, *, closes: bool = False, new_ids: bool = True) -> Log:
    """As a platform records it that closes after each such silence, and gives whoever returns a new id."""
    owners, times = coded(log.messages["conversation_id"])[0], times_of(log.messages)
    order = np.lexsort((times, owners))
    ends = (np.diff(owners[order], append=-1) != 0) | (np.diff(times[order], append=0) > timeout_seconds)
    parts = np.empty(len(order), dtype=np.int64)
    parts[order] = np.cumsum(ends) - ends
    messages = _with(log.messages, "conversation_id", parts) if new_ids else log.messages
    last = messages.take(order[ends] if closes else order[:0])
    closed = zip(last["conversation_id"].to_pylist(), times_of(last) + timeout_seconds, strict=True)
    return Log(messages, log_of(Assignment(name, at, "closed") for name, at in closed).assignments)


def with_customers(log: Log, new_matters_after_seconds: float | None = None, seed: int = 0) -> Log:
    """Each conversation gets a customer of its own.

    Or a quarter of them are moved in time, and become a new matter of a third of the other customers, one
    to three times `new_matters_after_seconds` after that customer's last message.
    """
    owners, times = coded(log.messages["conversation_id"])[0], times_of(log.messages)
    random, count = np.random.default_rng(seed), owners.max() + 1
    customers, shifts = np.arange(count), np.zeros(count)
    if new_matters_after_seconds:
        firsts, lasts, present = np.full(count, np.inf), np.zeros(count), np.unique(owners)
        np.minimum.at(firsts, owners, times)
        np.maximum.at(lasts, owners, times)
        old, new = random.choice(present, (2, len(present) // 4), replace=False)
        later = lasts[old] + new_matters_after_seconds * random.uniform(1, 3, len(old))
        customers[new], shifts[new] = old, 60 * np.ceil((later - firsts[new]) / 60)
    messages = _with(log.messages, "customer_id", customers[owners])
    place = messages.schema.get_field_index("timestamp")
    return Log(in_time_order(messages.set_column(place, "timestamp", pa.array(times + shifts[owners]))))


def as_queues(logs: dict[str, Log]) -> Log:
    """One log, in which each of these is a queue."""
    parts = []
    for queue, log in logs.items():
        ids = pc.binary_join_element_wise(queue, log.messages["conversation_id"].cast(pa.string()), "-")
        named = _with(log.messages, "conversation_id", ids.to_numpy())
        parts.append(_with(named, "queue", np.full(len(ids), queue)))
    return Log(in_time_order(pa.concat_tables(parts).unify_dictionaries().combine_chunks()))


def _with(messages: pa.Table, name: str, values: np.ndarray) -> pa.Table:
    labels = pa.array(values).cast(pa.string()).dictionary_encode()
    return messages.set_column(messages.schema.get_field_index(name), name, labels)
