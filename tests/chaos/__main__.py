"""The long form: `python -m tests.chaos --faults 200 --brokers 3 --seed 1`. Exits with 1 on any finding."""

import argparse
import pickle
import random
import shutil
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path

from ebbtide.cli.demo.local_kafka import JavaCluster
from tests.chaos import upgrade
from tests.chaos.audit import Findings, audit, contradicted, journalled, office_signals, surviving
from tests.chaos.evidence import Evidence, gather
from tests.chaos.faults import FAULTS, POWER_CUTS, inflict
from tests.chaos.launcher import SAFEGUARDS
from tests.chaos.rig import BROKER_PROPERTIES, Plan, Rig, running


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description="Run workers under faults.")
    parser.add_argument("--faults", type=int, default=200, metavar="N")
    parser.add_argument("--brokers", type=int, default=3, choices=(1, 3))
    parser.add_argument("--seed", type=int, default=1, help="fixes the traffic and the faults' order")
    parser.add_argument("--workers", type=int, default=2, choices=range(1, 5))
    parser.add_argument("--pools", type=int, default=2, metavar="N", help="on each partition; sets the load")
    parser.add_argument("--only", nargs="+", choices=FAULTS, metavar="FAULT", help="and no upgrade")
    parser.add_argument("--no-upgrade", action="store_true", help="leave out the rolling upgrade")
    upgrade.add_old_release(parser, "--old", metavar="PATH")
    parser.add_argument("--default-timing", action="store_true", help="keep the session timeout and lateness")
    parser.add_argument("--without", choices=SAFEGUARDS, help="remove a safeguard, to see the run fail")
    arguments = parser.parse_args()
    arguments.no_upgrade |= bool(arguments.only)
    arguments.only = arguments.only or list(FAULTS)
    if arguments.workers == 1 and any(it == "kill" or it.startswith("freeze") for it in arguments.only):
        parser.error("kill and the freezes need a second worker to take over; choose others with --only")
    return arguments


def _shuffled_rounds(names: list[str], seed: int) -> Iterator[str]:
    """Each has every kind once, but only every third has the power cuts."""
    order, quick = random.Random(seed), [name for name in names if name not in POWER_CUTS]
    for number in count():
        kinds = quick if number % 3 else names
        yield from order.sample(kinds, len(kinds))


def _inflict_all(rig: Rig, names: list[str]) -> dict[str, list[float]]:
    recoveries = defaultdict(list)
    for number, name in enumerate(names, 1):
        print(f"{time.strftime('%T')} {number:>3}/{len(names)} {name:<28}", end="", flush=True)
        blow = inflict(rig, FAULTS[name])
        print(f"{blow.seconds_until_flow:5.1f} s  {blow.detail}", flush=True)
        recoveries[name].append(blow.seconds_until_flow)
    return recoveries


def _print_recoveries(recoveries: dict[str, list[float]]) -> None:
    print(f"\n{'Seconds until signals flow':<28} faults  median  longest")
    for name in filter(recoveries.__contains__, FAULTS):
        seconds = recoveries[name]
        print(f"{name:<28} {len(seconds):>6}  {statistics.median(seconds):>6.1f}  {max(seconds):>7.1f}")


def _print_volumes(evidence: Evidence, aborts: int) -> None:
    events = Counter(it.line.value for it in evidence.ledger if it.line.event)
    positions = Counter(position for position, _ in journalled(evidence.journal))
    packings = Counter(it.line.packing for it in evidence.ledger if it.line.event)
    volumes = {
        "events sent": events.total(),
        "of which upstream retries": events.total() - len(events),
        "of which in Avro": packings["avro"],
        "of which in batches": packings["batch"],
        "batches": len({it.value for it in evidence.ledger if it.line.packing == "batch"}),
        "bad records sent": len(evidence.ledger) - events.total(),
        "upstream transactions aborted": aborts,
        "records cut from logs after they were read": sum(len(it.read) for it in evidence.cuts),
        "records cut from logs unread": sum(len(it.unread) for it in evidence.cuts),
        "events and bad records lost with those": len(evidence.ledger) - len(surviving(evidence)),
        "repeats in the journal": positions.total() - len(positions),
        **{f"records on {name}": len(records) for name, records in evidence.results.outputs.items()},
        "signals in aborted checkpoints": len(evidence.dirty_signals)
        - len(evidence.results.outputs["closures"]),
        "signals overtaken by a late event": len(contradicted(evidence, on_time=False)),
        "signals that waited for the queue to open": sum(shut > 0 for _, shut in office_signals(evidence)),
    }
    print("", *(f"{number:>9,}  {name}" for name, number in volumes.items()), sep="\n")


def _print_findings(findings: Findings) -> None:
    print()
    for name, cases in findings.items():
        print(f"{len(cases):>9,}  {name}", *(f"{'':11}{str(case)[:600]}" for case in cases[:2]), sep="\n")


def main() -> int:
    arguments, folder = _arguments(), Path(tempfile.mkdtemp(prefix="ebbtide-chaos-"))
    plan = Plan(
        arguments.seed, arguments.workers, arguments.pools, arguments.default_timing, arguments.without
    )
    names = list(islice(_shuffled_rounds(arguments.only, plan.seed), arguments.faults))
    print(f"The workers' logs are in {folder}, which is kept if the run fails.", flush=True)
    findings = {}
    with JavaCluster(arguments.brokers, properties=BROKER_PROPERTIES, say=print) as cluster:
        if not arguments.no_upgrade:
            findings["faults of the upgrade"] = upgrade.roll_from_each(
                arguments.old, cluster.bootstrap, folder
            )
        with running(cluster, plan, folder) as rig:
            recoveries = _inflict_all(rig, names)
            evidence = gather(rig)
    (folder / "evidence.pickle").write_bytes(pickle.dumps(evidence))
    _print_recoveries(recoveries)
    _print_volumes(evidence, rig.traffic.transactional.aborts)
    findings |= audit(evidence)
    _print_findings(findings)
    if any(findings.values()):
        print(f"\nFAILED; see {folder}")
        return 1
    shutil.rmtree(folder)
    print(f"\nPassed: {len(names)} faults, no findings")
    return 0


if __name__ == "__main__":
    sys.exit(main())
