"""What a run leaves behind, and what a fault-free run of its journal gives."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass

from ebbtide.runtime.partition_state import POSITION_KEY, PartitionState, Position
from ebbtide.streams.settings import Settings
from tests.chaos.hours import OfficeHours
from tests.chaos.kafka import Reader, Stored
from tests.chaos.power_cut import Cut
from tests.chaos.rig import Rig
from tests.chaos.traffic import Sent

OUTPUTS = ("closures", "shadow-closures", "residuals", "scores")

Pair = tuple[bytes, bytes]
State = dict[bytes, bytes]


@dataclass
class Results:
    outputs: dict[str, list[Pair]]
    """By topic, as keys and values."""
    states: dict[int, State]
    """By journal partition."""


@dataclass
class Evidence:
    settings: Settings
    office: OfficeHours
    ledger: list[Sent]
    journal: list[Stored]
    """What the engines were given, up to each one's last checkpoint. Kafka may since have lost some."""
    dead_letters: list[bytes]
    results: Results
    mishaps: list[str]
    dirty_signals: list[bytes]
    """What a `read_uncommitted` reader sees on the closures topic."""
    logs: list[bytes]
    cuts: list[Cut]


def gather(rig: Rig) -> Evidence:
    """Ends the run. The conversations that are still open stay so, and show in the last scores."""
    rig.traffic.stop()
    rig.drain(rig.settings.lateness_seconds * 2 + 1)
    rig.fleet.stop(*rig.fleet.workers)

    def read(name: str, isolation: str = "read_committed") -> list[Stored]:
        with closing(Reader(rig.topics, name, isolation)) as reader:
            return reader.take_all()

    states: dict[int, State] = defaultdict(dict)
    for record in read("state"):
        _absorb(states[record.partition], [(record.key, record.value)])
    ends = {partition: Position.load(state[POSITION_KEY]).offset for partition, state in states.items()}
    kept = [record for record in read("journal") if record.offset < ends[record.partition]]
    return Evidence(
        rig.settings,
        rig.office,
        rig.traffic.ledger,
        _as_applied(kept, [it for it in rig.cuts if it.topic == rig.settings.topic("journal")]),
        [record.value for record in read("dead-letters")],
        Results({name: [(it.key, it.value) for it in read(name)] for name in OUTPUTS}, dict(states)),
        rig.fleet.mishaps,
        [record.value for record in read("closures", "read_uncommitted")],
        rig.fleet.log_lines(),
        rig.cuts,
    )


def _as_applied(kept: list[Stored], cuts: list[Cut]) -> list[Stored]:
    """What a cut took after it had been applied goes before the records that took its offsets."""
    placed = [(cut.offset, it) for cut in cuts for it in cut.read] + [(it.offset, it) for it in kept]
    return [record for _, record in sorted(placed, key=lambda pair: pair[0])]


def run_in_process(
    settings: Settings, journal: list[Stored], records_per_checkpoint: int = 100, crashing: bool = False
) -> Results:
    """Each journal partition through one engine, or if `crashing` a new one after every checkpoint."""
    results, partitions = Results({name: [] for name in OUTPUTS}, {}), settings.partitions
    for partition in range(partitions):
        state = results.states[partition] = {}
        records = [(it.offset, it.value) for it in journal if it.partition == partition]
        for start in range(0, len(records), records_per_checkpoint):
            if crashing or not start:
                partition_state = PartitionState(settings, partitions, state)
            list(partition_state.applying(records[start : start + records_per_checkpoint]))
            checkpoint = partition_state.take_checkpoint(even_if_idle=True)
            _absorb(state, checkpoint.changes)
            for output in checkpoint.outputs:
                results.outputs[output.topic].append((output.key, output.value))
    return results


def _absorb(state: State, changes: Iterable[tuple[bytes, bytes | None]]) -> None:
    for key, value in changes:
        if value is None:
            state.pop(key, None)
        else:
            state[key] = value
