"""Metrics and status stay bounded, and say when a partition is not running."""

import math

from ebbtide.engine.outputs import to_json
from ebbtide.engine.settings import EngineSettings
from ebbtide.engine.status import MAX_LISTED_POOLS
from ebbtide.runtime.metrics import Metrics
from ebbtide.runtime.partition_state import PartitionState
from tests.desk import DAY, action, customer, presence, seconds
from tests.streams.hosting import metric


def running(events):
    state = PartitionState(EngineSettings(), 1, {})
    for event in events:
        state.engine.apply(event)
    return state.engine, Metrics({0: state}, [])


def pools_shown(metrics):
    return {it.labels.get("pool") for family in metrics.registry.collect() for it in family.samples} - {None}


def test_with_ten_thousand_pools_series_and_status_are_bounded_and_totals_are_whole():
    idle = (presence(1)._replace(pool=f"tenant-{number}") for number in range(9_999))
    engine, metrics = running([customer(0)._replace(pool="busy"), *idle])
    assert len(pools_shown(metrics)) == MAX_LISTED_POOLS
    assert len(to_json(engine.pool_statuses())) < 100_000
    assert metric(metrics, "ebbtide_partition_pools") == 10_000
    assert (
        metric(metrics, "ebbtide_waiting_customers", pool="busy")
        == metric(metrics, "ebbtide_partition_waiting")
        == 1
    )
    assert metric(metrics, "ebbtide_longest_wait_seconds", pool="busy") > 0


def test_a_dropped_pool_takes_its_series_with_it():
    engine, metrics = running([customer(0, queue="sales"), action("closed", 1)])
    engine.advance(seconds(2))
    assert pools_shown(metrics) == {"default"}
    for day in range(1, 400, 10):
        engine.advance(seconds(day * DAY))
    assert pools_shown(metrics) == set()


def test_an_owned_partition_that_is_not_running_lags_without_end():
    _, metrics = running([])
    metrics.partitions, metrics.owned = 4, {0, 1}
    assert metric(metrics, "ebbtide_progress_lag_seconds", partition="1") == math.inf
    assert metric(metrics, "ebbtide_partitions") == 4
