"""Brokers, workers and traffic, wired together, and a reader that sees whether signals flow."""

import json
import random
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from itertools import count, islice
from pathlib import Path

from ebbtide.cli.demo.local_kafka import JavaCluster
from ebbtide.cli.loop import run_async
from ebbtide.runtime.journal import partition_of
from ebbtide.streams.kafka.topics import ensure_topics
from ebbtide.streams.settings import Settings
from tests.chaos import hours
from tests.chaos.fleet import Fleet
from tests.chaos.kafka import Reader, configure
from tests.chaos.packing import BATCH_PROGRAM, BATCHES, Packer
from tests.chaos.patience import wait_for
from tests.chaos.power_cut import Cut
from tests.chaos.script import fast_model
from tests.chaos.traffic import Traffic
from tests.streams.registry.stand_in import StandIn
from tests.support import Topics

BROKER_PROPERTIES = {"log.cleaner.backoff.ms": 1000}
_EAGER_COMPACTION = {
    "segment.ms": "3000",
    "min.cleanable.dirty.ratio": "0.01",
    "delete.retention.ms": "10000",
}
_QUICK_TIMING = {"session_timeout_seconds": 4, "lateness_seconds": 1, "checkpoint_seconds": 0.2}
_RULE = {"risk": 0.1, "adaptive": True, "warn_confidence": 0.6, "holdout": 0.1, "idle_limit_seconds": 20}


@dataclass(frozen=True)
class Plan:
    seed: int = 1
    workers: int = 2
    pools_per_partition: int = 2
    """Each has about seven events a second."""
    default_timing: bool = False
    """Keep the product's timing settings, and start workers cold. Otherwise more faults fit into a run."""
    without: str | None = None
    """A safeguard for the launcher to remove."""


@dataclass
class Rig:
    cluster: JavaCluster
    settings: Settings
    office: hours.OfficeHours
    topics: Topics
    fleet: Fleet
    traffic: Traffic
    random: random.Random
    _closures: Reader
    _status: Reader
    cuts: list[Cut] = field(default_factory=list)
    _newest_signal: dict[int, float] = field(default_factory=dict)

    def seconds_until_flow(self, since: float) -> float:
        """Until a `read_committed` reader has, from every partition, a signal dated after `since`."""

        def flows() -> bool:
            self.fleet.replace_the_dead()
            self._read_signals()
            return all(self._newest_signal.get(it, 0) > since for it in range(self.settings.partitions))

        wait_for(flows, "signals from every partition")
        return time.time() - since

    def settle(self) -> None:
        """Until the fleet is whole and at work."""
        self.fleet.refill()
        wait_for(self.fleet.are_ready, "the workers to be ready")

    def drain(self, extra_seconds: float = 0.0) -> None:
        """Until all that was sent by now is in a checkpoint."""
        goal, done = time.time() + extra_seconds, set()

        def has_drained() -> bool:
            self.fleet.replace_the_dead()
            for status in (json.loads(record.value) for record in self._status.take()):
                if status["progress"] and seconds_of(status["progress"]) > goal:
                    done.add(status["partition"])
            return len(done) == self.settings.partitions

        wait_for(has_drained, "the inputs to be drained")

    def await_checkpoint(self, partition: int) -> None:
        """Until the partition has committed one that began after now."""
        now = time.time()

        def has_committed() -> bool:
            statuses = (json.loads(record.value) for record in self._status.take())
            return any(it["partition"] == partition and seconds_of(it["at"]) > now for it in statuses)

        wait_for(has_committed, "a checkpoint")

    def _read_signals(self) -> None:
        for signal in (json.loads(record.value) for record in self._closures.take()):
            if signal["kind"] != "revoked":
                partition = partition_of(signal["pool"], self.settings.partitions)
                newest = max(self._newest_signal.get(partition, 0), seconds_of(signal["at"]))
                self._newest_signal[partition] = newest


def seconds_of(iso: str) -> float:
    return datetime.fromisoformat(iso).timestamp()


def settings_for(plan: Plan, office: hours.OfficeHours, prefix: str = "", **more: object) -> Settings:
    return Settings(
        prefix=prefix,
        sources=[{"topic": prefix + BATCHES, "jq": BATCH_PROGRAM}],
        overrides=[{"queue": hours.QUEUE, "hours": office.setting()}],
        model=fast_model(),
        rule=_RULE,
        retain_finished_count=40,  # so that the changelog has tombstones
        **({} if plan.default_timing else _QUICK_TIMING),
        **more,
    )


@contextmanager
def running(cluster: JavaCluster, plan: Plan, folder: Path) -> Iterator[Rig]:
    """Entered once signals flow."""
    with ExitStack() as stack:
        office, registry = hours.OfficeHours(time.time()), stack.enter_context(StandIn())
        addresses = {"bootstrap": cluster.bootstrap, "registry": {"url": registry.url}}
        settings = settings_for(plan, office, f"chaos-{time.time_ns()}.", **addresses)
        topics = stack.enter_context(Topics(settings))
        topics.create(BATCHES)
        run_async(ensure_topics(settings))
        configure(topics, "state", _EAGER_COMPACTION)
        fleet = Fleet(settings, folder, plan.workers, plan.without, cold=plan.default_timing)
        stack.callback(lambda: fleet.kill(*fleet.workers))
        fleet.refill()
        pools = pools_on(settings.partitions, plan.pools_per_partition)
        traffic = Traffic(settings, pools, Packer(registry), plan.seed)
        stack.callback(traffic.stop)
        traffic.start()
        readers = [stack.enter_context(closing(Reader(topics, name))) for name in ("closures", "status")]
        rig = Rig(cluster, settings, office, topics, fleet, traffic, random.Random(plan.seed), *readers)
        rig.settle()
        rig.seconds_until_flow(time.time())
        yield rig


def pools_on(partitions: int, each: int) -> list[str]:
    def on(partition: int) -> Iterator[str]:
        return (name for number in count() if partition_of(name := f"pool-{number}", partitions) == partition)

    return [name for partition in range(partitions) for name in islice(on(partition), each)]
