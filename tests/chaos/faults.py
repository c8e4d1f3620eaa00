"""The faults. Each does its harm, and returns the time from which the recovery is counted."""

import signal
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import NamedTuple

from ebbtide.runtime.partition_state import POSITION_KEY, Position
from tests.chaos import kafka, launcher
from tests.chaos.fleet import TrappedWorker
from tests.chaos.packing import BATCHES
from tests.chaos.patience import wait_for
from tests.chaos.power_cut import Cut, cut_log
from tests.chaos.rig import Rig
from tests.chaos.traffic import Sent

_INPUTS = ("messages", "assignments", BATCHES)
_BEHIND_SECONDS = 8


class Blow(NamedTuple):
    at: float
    detail: str = ""
    seconds_until_flow: float | None = None
    """If the fault had to wait for that itself."""


def _victim(rig: Rig) -> TrappedWorker:
    """A worker that owns partitions."""

    def owners() -> list[TrappedWorker]:
        rig.settle()
        return [it for it in rig.fleet.workers if it.metric("ebbtide_progress_timestamp_seconds")]

    return rig.random.choice(wait_for(owners, "a worker with partitions"))


def kill(rig: Rig) -> Blow:
    """Nobody replaces it until the survivors have taken over."""
    victim = _victim(rig)
    time.sleep(rig.random.random())
    rig.fleet.kill(victim)
    return Blow(time.time())


def kill_all(rig: Rig) -> Blow:
    """They are started again at once."""
    time.sleep(rig.random.random())
    rig.fleet.kill(*rig.fleet.workers)
    blow = Blow(time.time())
    rig.fleet.refill()
    return blow


def kill_at(points: tuple[str, ...], rig: Rig) -> Blow:
    victim, point = _victim(rig), rig.random.choice(points)
    victim.signal_at(point, signal.SIGKILL)
    rig.fleet.kill(victim)
    blow = Blow(time.time(), point)
    rig.fleet.refill()
    return blow


def kill_in_rebalance(rig: Rig) -> Blow:
    """An owner dies just as a newcomer is given its share."""
    victim, newcomer = _victim(rig), rig.fleet.add()
    wait_for(newcomer.assignments, "the newcomer's assignment")
    time.sleep(rig.random.uniform(0, 0.3))
    rig.fleet.kill(victim)
    return Blow(time.time())


def freeze(points: tuple[str, ...], rig: Rig) -> Blow:
    """It wakes only after the others have taken over, and carries on as if it still owned its share."""
    victim, point = _victim(rig), rig.random.choice(points) if points else ""
    if point:
        victim.signal_at(point, signal.SIGSTOP)
    else:
        victim.send_signal(signal.SIGSTOP)
    frozen_at, assignments = time.time(), victim.assignments()
    seconds = rig.seconds_until_flow(frozen_at)
    victim.send_signal(signal.SIGCONT)
    wait_for(
        lambda: victim.assignments() > assignments or not victim.process.is_alive(),
        "the woken worker to join again",
    )
    return Blow(frozen_at, point, seconds)


def scale_out_and_in(rig: Rig) -> Blow:
    rig.fleet.add()
    rig.fleet.stop(_victim(rig))
    return Blow(time.time())


def rolling_restart(rig: Rig) -> Blow:
    for worker in list(rig.fleet.workers):
        rig.settle()
        if worker in rig.fleet.workers:
            rig.fleet.stop(worker)
    return Blow(time.time())


def kill_broker(rig: Rig) -> Blow:
    """Signals must flow without it, if the others make a majority."""
    nodes = rig.cluster.nodes
    number = rig.random.randrange(len(nodes))
    nodes[number].kill()
    killed_at = time.time()
    seconds = rig.seconds_until_flow(killed_at) if len(nodes) >= 3 else None
    nodes[number].start()
    wait_for(lambda: kafka.is_in_sync(rig.topics), "the replicas to be in sync")
    return Blow(killed_at, f"node {number}", seconds)


def recover_from_compacted(rig: Rig) -> Blow:
    """A checkpoint takes one offset for its marker and at least one for a record, so a changelog
    with records at under a third of its offsets has been compacted."""

    def compacted() -> str | None:
        with closing(kafka.Reader(rig.topics, "state", "read_uncommitted")) as reader:
            held = Counter(record.partition for record in reader.take_all())
        if all(3 * held[partition] < end for partition, end in reader.ends.items()):
            return f"{held.total()} records left in {sum(reader.ends.values())} offsets"
        time.sleep(1)
        return None

    detail = wait_for(compacted, "the changelog to be compacted")
    return kill_all(rig)._replace(detail=detail)


def lag_topic(rig: Rig, name: str | None = None) -> Blow:
    """The workers fetch nothing from one input for several times as long as a signal takes."""
    name = name or rig.random.choice(_INPUTS)
    with rig.fleet.trapped(launcher.LAG, rig.settings.topic(name)):
        time.sleep(_BEHIND_SECONDS)
    return Blow(time.time(), name)


def slow_commits(rig: Rig) -> Blow:
    """Each takes longer than the gap between checkpoints, and signals must flow all the same."""
    with rig.fleet.trapped(launcher.SLOW, "1"):
        time.sleep(_BEHIND_SECONDS / 2)
        since = time.time()
        seconds = rig.seconds_until_flow(since)
    return Blow(since, seconds_until_flow=seconds)


def hold_transaction(rig: Rig) -> Blow:
    """Upstream keeps a transaction open, which hides all later records from `read_committed`."""
    rig.traffic.transactional.keep_open.set()
    time.sleep(_BEHIND_SECONDS)
    rig.traffic.transactional.keep_open.clear()
    return Blow(time.time())


def delete_groups(rig: Rig) -> Blow:
    """With no offsets left, the workers read every input again from its start."""
    names = ("worker", "intake")
    wait_for(lambda: kafka.groups(rig.topics) >= set(map(rig.settings.topic, names)), "the groups to exist")
    rig.fleet.stop(*rig.fleet.workers)
    for name in names:
        kafka.delete_group(rig.topics, name)
    rig.fleet.refill()
    return Blow(time.time())


def add_partition(rig: Rig) -> Blow:
    name = rig.random.choice(_INPUTS)
    number, added_at = kafka.add_partition(rig.topics, name), time.time()

    def is_in_use() -> bool:
        recent = (it for it in rig.traffic.plain.ledger[-100:] if it.confirmed_at > added_at)
        return any((it.topic, it.partition) == (name, number) for it in recent)

    wait_for(is_in_use, "a record on the new partition")
    return Blow(added_at, f"{name} has {number + 1}")


def recreate_topic(rig: Rig) -> Blow:
    """It is drained first: nothing can save the records that are deleted unread."""
    name, partitions = rig.random.choice(_INPUTS), rig.random.randint(2, 5)
    with rig.traffic.paused():
        rig.drain()
        kafka.delete_topic(rig.topics, name)
        time.sleep(rig.random.choice((0, 2)))
        kafka.create_topic(rig.topics, name, partitions)
    return Blow(time.time(), f"{name} has {partitions}")


def recreate_topic_unseen(rig: Rig) -> Blow:
    """No worker is there to see it go, and the new one has records before any starts."""
    name, partitions = rig.random.choice(_INPUTS), rig.random.randint(2, 5)
    with rig.traffic.paused():
        rig.drain()
        rig.fleet.stop(*rig.fleet.workers)
        kafka.delete_topic(rig.topics, name)
        kafka.create_topic(rig.topics, name, partitions)
    time.sleep(1)
    rig.fleet.refill()
    return Blow(time.time(), f"{name} has {partitions}")


def registry_outage(rig: Rig) -> Blow:
    """A new schema comes into use during it. Half the time a worker also restarts, and so has no schema."""
    registry, victim = rig.traffic.packer.registry, _victim(rig)
    registry.answer, asked = (503, b""), len(registry.requests)
    rig.traffic.packer.evolve_schema()
    wait_for(lambda: len(registry.requests) > asked, "a worker to ask for a schema")
    if restarts := rig.random.random() < 0.5:
        rig.fleet.kill(victim)
        rig.fleet.refill()
    time.sleep(_BEHIND_SECONDS)
    registry.answer = None
    return Blow(time.time(), "with a restart" * restarts)


def truncate_input(rig: Rig) -> Blow:
    """One partition loses records that the workers have read, and after those some that they have not."""
    name, since = rig.random.choice(_INPUTS), time.time()
    topic = rig.settings.topic(name)

    def recent() -> list[Sent]:
        return [it for it in rig.traffic.ledger if it.confirmed_at > since and it.topic == name]

    wait_for(lambda: len(recent()) >= 20, "records to lose")
    rig.traffic.stop()
    rig.drain()
    partition = rig.random.choice(recent()).partition
    read = [it.offset for it in recent() if it.partition == partition]
    with rig.fleet.trapped(launcher.LAG, topic):
        time.sleep(1)  # for the fetch that is under way
        rig.traffic.start()
        wait_for(lambda: any(it.partition == partition and it.offset > max(read) for it in recent()), "more")
        rig.traffic.stop()
        _kill_brokers(rig)
    return _restart_with_cut(rig, topic, partition, min(read), max(read) + 1)


def truncate_journal(rig: Rig) -> Blow:
    """One partition loses records that the engine has applied, and after those some that it has not."""
    topic, partition = rig.settings.topic("journal"), rig.random.randrange(rig.settings.partitions)

    def applied() -> int:
        with closing(kafka.Reader(rig.topics, "state")) as reader:
            state = {it.key: it.value for it in reader.take_all() if it.partition == partition}
        return Position.load(state[POSITION_KEY]).offset

    first = applied()
    rig.drain(1)
    with rig.fleet.trapped(launcher.LAG, topic):
        time.sleep(1)  # for the fetch that is under way
        rig.traffic.stop()
        rig.await_checkpoint(partition)
        unread = applied()
        _kill_brokers(rig)
    return _restart_with_cut(rig, topic, partition, first, unread)


def _kill_brokers(rig: Rig) -> None:
    for node in rig.cluster.nodes:
        node.kill()


def _restart_with_cut(rig: Rig, topic: str, partition: int, first: int, unread: int) -> Blow:
    """Every other time the workers go down too, and the log has new records before they are back."""
    end, lost = cut_log(rig.cluster, topic, partition, first)
    read = [it for it in lost if it.offset < unread]
    rig.cuts.append(Cut(topic, partition, end, time.time(), read, lost[len(read) :]))
    if (
        workers_too := sum(it.topic.endswith("journal") == topic.endswith("journal") for it in rig.cuts) % 2
        == 0
    ):
        rig.fleet.kill(*rig.fleet.workers)
    for node in rig.cluster.nodes:
        node.start(wait=False)  # none finishes starting until a quorum is up
    for node in rig.cluster.nodes:
        node.wait()
    wait_for(lambda: kafka.is_in_sync(rig.topics), "the replicas to be in sync")
    name = topic.removeprefix(rig.settings.prefix)
    blow = Blow(time.time(), f"{name} lost {len(read)} read, {len(lost) - len(read)} unread")
    rig.traffic.start()
    if workers_too:
        time.sleep(2)
        rig.fleet.refill()
    return blow._replace(detail=blow.detail + "; workers down too" * workers_too)


FAULTS: dict[str, Callable[[Rig], Blow]] = {
    "kill": kill,
    "kill-all": kill_all,
    "kill-after-journal-write": partial(kill_at, (launcher.AFTER_JOURNAL,)),
    "kill-in-transaction": partial(kill_at, launcher.IN_TRANSACTION),
    "kill-after-commit": partial(kill_at, (launcher.AFTER_COMMIT,)),
    "kill-in-rebalance": kill_in_rebalance,
    "freeze": partial(freeze, ()),
    "freeze-before-journal-write": partial(freeze, (launcher.BEFORE_JOURNAL,)),
    "freeze-in-transaction": partial(freeze, launcher.IN_TRANSACTION),
    "scale-out-and-in": scale_out_and_in,
    "rolling-restart": rolling_restart,
    "kill-broker": kill_broker,
    "compacted-changelog": recover_from_compacted,
    "lagging-topic": lag_topic,
    "slow-commits": slow_commits,
    "open-transaction": hold_transaction,
    "delete-groups": delete_groups,
    "add-partition": add_partition,
    "recreate-topic": recreate_topic,
    "recreate-topic-unseen": recreate_topic_unseen,
    "registry-outage": registry_outage,
    "truncate-input": truncate_input,
    "truncate-journal": truncate_journal,
}
POWER_CUTS = ("truncate-input", "truncate-journal")
"""Each restarts every broker, and takes as long as five other faults."""


def inflict(rig: Rig, fault: Callable[[Rig], Blow]) -> Blow:
    """Returns once signals flow and the fleet is whole again."""
    blow = fault(rig)
    seconds = blow.seconds_until_flow or rig.seconds_until_flow(blow.at)
    rig.settle()
    return blow._replace(seconds_until_flow=seconds)
