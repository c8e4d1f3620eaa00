"""The short form of the chaos run, and proof that it fails once a safeguard is taken away."""

from dataclasses import replace
from functools import partial

import pytest

from ebbtide.cli.demo.local_kafka import JavaCluster
from ebbtide.cli.loop import run_async
from ebbtide.streams.kafka.reading import read_topics
from ebbtide.streams.settings import Settings
from tests.chaos import kafka
from tests.chaos.audit import audit, failures, journalled
from tests.chaos.evidence import gather
from tests.chaos.faults import FAULTS, POWER_CUTS, inflict, kill_at, lag_topic
from tests.chaos.patience import wait_for
from tests.chaos.rig import BROKER_PROPERTIES, Plan, running
from tests.support import Topics

pytestmark = pytest.mark.timeout(900)  # a wait that fails says what it was for; this would not

SHORT_FORM = (
    "kill-after-journal-write",
    "kill-in-transaction",
    "freeze-in-transaction",
    "add-partition",
    "lagging-topic",
    "registry-outage",
    "recreate-topic",
    "delete-groups",
    "rolling-restart",
    "compacted-changelog",
)


@pytest.fixture(scope="module")
def cluster(java_cluster) -> JavaCluster:
    return java_cluster(properties=BROKER_PROPERTIES)


def test_every_promise_holds_through_faults(cluster, tmp_path):
    with running(cluster, Plan(), tmp_path) as rig:
        for name in SHORT_FORM:
            inflict(rig, FAULTS[name])
        evidence = gather(rig)
    assert failures(audit(evidence)) == {}
    positions = [position for position, _ in journalled(evidence.journal)]
    assert len(positions) > len(set(positions)) > 1000, "no event was journalled twice"
    assert evidence.dead_letters
    assert any(place.position[2] for place in positions), "no record held two events"
    assert len(evidence.results.outputs["closures"]) > 100


@pytest.mark.slow_broker
def test_without_transactions_signals_are_repeated_and_lost(cluster, tmp_path):
    with running(cluster, Plan(without="transactions"), tmp_path) as rig:
        for point in ("outputs-sent", "state-sent"):
            inflict(rig, partial(kill_at, (point,)))
        findings = audit(gather(rig))
    assert findings["signals repeated"]
    assert findings["signals missing"]


@pytest.mark.slow_broker
def test_without_waiting_a_lagging_topic_closes_live_conversations(cluster, tmp_path):
    with running(cluster, Plan(without="waiting"), tmp_path) as rig:
        inflict(rig, partial(lag_topic, name="messages"))
        findings = audit(gather(rig))
    assert findings["signals that an unread event contradicts"]


@pytest.mark.slow_broker
def test_without_registry_retries_an_outage_loses_events(cluster, tmp_path):
    with running(cluster, Plan(without="registry-retries"), tmp_path) as rig:
        inflict(rig, FAULTS["registry-outage"])
        findings = audit(gather(rig))
    assert findings["events lost"]
    assert findings["dead letters wrong"]


@pytest.mark.slow_broker
def test_a_power_cut_loses_only_what_was_unread(cluster, tmp_path):
    with running(cluster, Plan(), tmp_path) as rig:
        for name in POWER_CUTS:
            inflict(rig, FAULTS[name])
        evidence = gather(rig)
    assert failures(audit(evidence)) == {}
    assert audit(replace(evidence, cuts=[]))["events lost"]


def test_a_changelog_is_read_past_a_marker_that_compaction_has_emptied(cluster):
    """The abort of a fenced owner's checkpoint leaves a batch with no records, which aiokafka refuses."""
    settings = Settings(bootstrap=cluster.bootstrap, prefix="emptied.")
    eager = {"segment.ms": "100", "min.cleanable.dirty.ratio": "0", "delete.retention.ms": "0"}

    async def offsets() -> list[int]:
        (records,) = (await read_topics(settings, [settings.topic("state")])).values()
        return [record.offset for record in records]

    def has_been_cleaned_past(offset: int) -> int | None:
        topics.send("state", [b"newer"], key=b"key")
        first = run_async(offsets())[0]
        return first if first > offset else None

    with Topics(settings) as topics:
        topics.create("state", 1, {"cleanup.policy": "compact"} | eager)
        kafka.abort_by_fencing(topics, "state")
        first = 2
        for _ in range(4):  # the cleaner drops the aborted record, then dates the marker, then empties it
            first = wait_for(partial(has_been_cleaned_past, first), "the cleaner")
        assert run_async(offsets())[-1] == topics.raw("state")[-1].offset()
