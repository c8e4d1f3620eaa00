"""The short form of the chaos run, and proof that its audit can fail."""

import json
import signal
from collections.abc import Callable
from copy import deepcopy
from functools import partial

import pytest

from ebbtide.streams.local_kafka import JavaCluster
from tests.chaos.audit import audit, journalled
from tests.chaos.evidence import Evidence, gather
from tests.chaos.faults import FAULTS, inflict, kill_at, lag_topic
from tests.chaos.rig import BROKER_PROPERTIES, Plan, running

SHORT_FORM = (
    "kill-after-journal-write",
    "kill-in-transaction",
    "freeze-in-transaction",
    "add-partition",
    "lagging-topic",
    "recreate-topic",
    "delete-groups",
    "compacted-changelog",
)


@pytest.fixture(scope="module")
def cluster(java_cluster) -> JavaCluster:
    return java_cluster(properties=BROKER_PROPERTIES)


@pytest.fixture(scope="module")
def evidence(cluster, tmp_path_factory) -> Evidence:
    with running(cluster, Plan(), tmp_path_factory.mktemp("chaos")) as rig:
        for name in SHORT_FORM:
            inflict(rig, FAULTS[name])
        return gather(rig)
