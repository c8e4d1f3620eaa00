"""Prometheus metrics. The engine's counters move only when a checkpoint commits."""

import itertools
import math
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from ..engine.events import EVENT_TYPES
from ..engine.inputs.times import parse_time
from ..engine.outputs import SignalKind, Topic
from ..engine.pool import Pool
from .fetched import LossCause
from .intake import IntakeBatch
from .partition_state import PartitionState

OutputCounts = Mapping[tuple[Topic, str | None], int]
"""By topic and kind."""


class Metrics:
    """In a registry of its own, so that a host's metrics are left alone."""

    def __init__(self, states: Mapping[int, PartitionState], topics_read: Iterable[str]) -> None:
        self.partitions: int | None = None
        self.owned: set[int] = set()
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.registry.register(_EngineState(self, states))
        self._events = self._counter("events", "Events applied", "kind")
        self._signals = self._counter("signals", "Signals sent", "kind", "topic")
        self._outputs = self._counter("outputs", "Records sent", "topic")
        self.dead_letters = self._counter("dead_letters", "Records refused")
        self._ignored = self._counter(
            "ignored_fields", "Wrong optional fields of events that were kept", "field"
        )
        self._skipped = self._counter("skipped_records", "Tombstones, and records filtered out", "reason")
        self._irregular = {
            "late": self._counter("late_events", "Events that came after the allowed lateness"),
            "duplicate": self._counter("duplicate_events", "Upstream retries that were recognised"),
            "reopened": self._counter("reopened_conversations", "Messages after the platform's close"),
        }
        self.restarts = self._counter(
            "restarts", "Restarts of a part after a failure of Kafka or the disk", "part"
        )
        self.lost_records = self._counter("lost_records", "Records that Kafka dropped", "topic", "cause")
        self.input_lag = self._gauge("input_lag_records", "Input records not yet read", "topic", "partition")
        self.journal_lag = self._gauge("journal_lag_records", "Journal records not yet applied", "partition")
        self.recovery_seconds = self._gauge("recovery_seconds", "Length of the last recovery", "partition")
        self._checkpoints = Histogram(
            "ebbtide_checkpoint_seconds", "Length of a checkpoint", registry=self.registry
        )
        # A counter must exist before its first rise, or an alert on `increase` misses that.
        for topic, cause in itertools.product(topics_read, get_args(LossCause)):
            self.lost_records.labels(topic, cause)
        for event_kind in EVENT_TYPES:
            self._events.labels(event_kind)
        for signal_kind in get_args(SignalKind):
            self._signals.labels(signal_kind, "closures")

    def count_intake(self, batch: IntakeBatch) -> None:
        self.dead_letters.inc(len(batch.dead_letters))
        for name, count in batch.ignored.items():
            self._ignored.labels(name).inc(count)
        for reason, count in batch.skipped.items():
            self._skipped.labels(reason).inc(count)

    def count_checkpoint(self, tally: Mapping[str, int], sent: OutputCounts, seconds: float) -> None:
        self._checkpoints.observe(seconds)
        for name, count in tally.items():
            (self._irregular.get(name) or self._events.labels(name)).inc(count)
        for (topic, kind), count in sent.items():
            self._outputs.labels(topic).inc(count)
            if topic.endswith("closures"):
                self._signals.labels(kind, topic).inc(count)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"ebbtide_{name}", meaning, labels, registry=self.registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"ebbtide_{name}", meaning, labels, registry=self.registry)


_STATE = {
    "partitions": ("How many partitions the journal has, on all workers together", []),
    "partition_pools": ("Pools", ["partition"]),
    "partition_conversations": ("Conversations that have not finished, in all pools", ["partition"]),
    "partition_waiting": ("Customers who are owed a reply, in all pools", ["partition"]),
    "partition_held_pools": ("Pools whose signals are held", ["partition"]),
    "progress_timestamp_seconds": ("The time up to which all inputs are applied", ["partition"]),
    "progress_lag_seconds": ("How far that is behind the clock", ["partition"]),
    "default_model_info": ("The model of the settings", ["model"]),
    "model_info": ("The model and rule in use", ["pool", "queue", "model", "rule"]),
    "open_conversations": ("Conversations that have not finished", ["pool"]),
    "waiting_customers": ("Customers who are owed a reply", ["pool"]),
    "longest_wait_seconds": ("How long the first of them has waited, by the clock", ["pool"]),
    "silence_alarm": ("1 while signals are held because the pool is too silent", ["pool"]),
    "clock_alarm": ("1 while closes are held because a producer's clock is wrong", ["pool"]),
    "drift_alarm": ("1 while the traffic has moved away from the model", ["pool", "queue"]),
    "promised_risk": ("The share of premature signals that the rule promises", ["pool", "queue"]),
    "realised_risk": ("The share that is estimated from what followed", ["pool", "queue"]),
}

_Sample = tuple[str, tuple[str, ...], float | None]


class _EngineState(Collector):
    """Read at each scrape, so that the series of a partition, a pool or a queue go when it does.

    Only the pools that the status record lists have series, which bounds their number.
    """

    def __init__(self, metrics: Metrics, states: Mapping[int, PartitionState]) -> None:
        self._metrics, self._states = metrics, states

    def collect(self) -> Iterator[GaugeMetricFamily]:
        families = {
            name: GaugeMetricFamily(f"ebbtide_{name}", meaning, labels=labels)
            for name, (meaning, labels) in _STATE.items()
        }
        for name, labels, value in self._samples():
            if value is not None:
                families[name].add_metric(labels, float(value))
        yield from families.values()

    def _samples(self) -> Iterator[_Sample]:
        metrics = self._metrics
        yield "partitions", (), metrics.partitions
        for partition in metrics.owned - self._states.keys():  # it is recovering, or keeps failing
            yield "progress_lag_seconds", (str(partition),), math.inf
        for label in {state.engine.settings.model.label for state in self._states.values()}:
            yield "default_model_info", (label,), 1
        for partition, state in self._states.items():
            labels = (str(partition),)
            yield "progress_lag_seconds", labels, time.time() - state.progress
            if state.progress > -math.inf:
                yield "progress_timestamp_seconds", labels, state.progress
            for name, count in state.engine.totals().items():
                yield f"partition_{name}", labels, count
            for name, status in state.engine.pool_statuses().items():
                yield from _pool_samples(state.engine.pools[name], status)


def _pool_samples(pool: Pool, status: Mapping[str, Any]) -> Iterator[_Sample]:
    since = status["longest_waiting_since"]
    yield "open_conversations", (pool.name,), status["conversations"]
    yield "waiting_customers", (pool.name,), status["waiting"]
    yield "longest_wait_seconds", (pool.name,), max(time.time() - parse_time(since), 0) if since else 0
    yield "silence_alarm", (pool.name,), status["held"]
    yield "clock_alarm", (pool.name,), bool(status["clock_error"])
    for queue, policy in pool.policies.by_queue.items():
        yield "model_info", (pool.name, queue or "", policy.label, policy.rule.name), 1
    for queue, stats in pool.queue_stats.by_queue.items():
        labels, risk = (pool.name, queue or ""), stats.risk.report()
        yield "drift_alarm", labels, stats.drift.alarm
        yield "promised_risk", labels, risk["promised"]
        yield "realised_risk", labels, risk["realised"]
