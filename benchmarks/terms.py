"""Several exponentials: the ζ rule's risk, intervals, the drift alarm, live cost, and gain on real logs.

python -m benchmarks.terms [promise] [intervals] [drift] [engine] [worker] [--real FILE ...]
"""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks import drift
from benchmarks.estimation import coverage, premature_share, traffic, with_three_terms
from ebbtide.engine.engine import Engine
from ebbtide.engine.events import Event
from ebbtide.engine.outputs import to_json
from ebbtide.engine.section import DAY
from ebbtide.engine.settings import EngineSettings
from ebbtide.engine.warmup import warm_up
from ebbtide.models import BUILT_IN, Model
from ebbtide.offline.evaluation import evaluate
from ebbtide.offline.files import read_log
from ebbtide.offline.history import history_of
from ebbtide.offline.log import events_of
from ebbtide.offline.traffic import simulate_centre

ONE, THREE = BUILT_IN["paper-sysbhp"], with_three_terms("sysbhp")
MOST_COST = 1.3


def promise() -> bool:
    print("Premature closes at a confidence of 0.9, on 50,000 three-term conversations (target 10% ± 0.5)")
    shares = []
    for model in map(with_three_terms, ("uhp", "bhp", "clockbhp")):
        shares.append(premature_share(model, traffic(model, 50_000, 1)))
        print(f"  {model.form:9} {shares[-1]:.2%}", flush=True)
    return bool(np.abs(np.array(shares) - 0.1).max() <= 0.005)


def intervals() -> bool:
    return coverage([with_three_terms("bhp"), with_three_terms("clockbhp")], 3000, repeats=60, close_at=None)


def drift_alarm() -> bool:
    rings = drift.false_alarms(THREE, 5, "daily", seed=1)
    print(f"Three terms: {rings} false alarms in 5 days. Median conversations until the alarm, of 5 runs:")
    for factor in (0.5, 0.75, 1.25, 2):
        delays = [
            drift.delay(THREE, drift.rescaled(THREE, factor), seed, span=1.5 * DAY) for seed in range(5)
        ]
        print(f"  every rate times {factor}: {np.median(delays):,.0f}", flush=True)
    return rings == 0


def _engine_seconds(model: Model, events: list[Event]) -> float:
    """With scores, encoded outputs and the stored state, and a checkpoint every 100 events."""
    settings = EngineSettings(model=model)
    warm_up(settings)
    engine, started = Engine(settings, lambda output: to_json(output.record)), time.process_time()
    for count, event in enumerate(events, 1):
        engine.apply(event)
        if count % 100 == 0:
            engine.advance(event.timestamp)
            engine.score()
            engine.take_changes()
    return (time.process_time() - started) / len(events)


def _compare(what: str, runs: list[list[float]]) -> bool:
    one, three = np.min(runs, axis=0)
    print(f"{what}, CPU time an event: {1e6 * one:.0f} µs with one term, {1e6 * three:.0f} µs with three")
    print(f"  {three / one:.2f}× (target: at most {MOST_COST}×)")
    return bool(three / one <= MOST_COST)


def engine() -> bool:
    events = list(events_of(simulate_centre(ONE, 3000, seed=1)))[:20_000]
    return _compare(
        "The engine alone", [[_engine_seconds(it, events) for it in (ONE, THREE)] for _ in range(5)]
    )


def worker() -> bool:
    from benchmarks.rig import running
    from benchmarks.worker import OPEN
    from ebbtide.cli.demo.local_kafka import local_kafka

    def seconds(bootstrap: str, model: Model) -> float:
        with running(bootstrap, model=model) as rig:
            rig.open(OPEN)
            return rig.cost_of(6 * OPEN, OPEN)

    with local_kafka(None) as bootstrap:
        return _compare(
            "A worker on Kafka", [[seconds(bootstrap, it) for it in (ONE, THREE)] for _ in range(2)]
        )


def real(paths: list[Path]) -> None:
    print("BHP fitted to the first 75%, and judged on the rest: log-likelihood a message, and KS of the gaps")
    print("| File | One term | `--terms 3` | `auto` | Terms that `auto` keeps |\n|---|--:|--:|--:|--:|")
    for path in paths:
        history = history_of(read_log(path))
        judged = [evaluate(history, forms=["bhp"], terms=it).assessments[-1] for it in (1, 3, "auto")]
        cells = [f"{it.log_likelihood:.2f}, {it.gaps.ks:.2f}" for it in judged]
        print(
            "|",
            " | ".join([f"`{path.name.split('.')[0]}`", *cells, str(judged[-1].model.terms)]),
            "|",
            flush=True,
        )


def main() -> int:
    parts = {
        "promise": promise,
        "intervals": intervals,
        "drift": drift_alarm,
        "engine": engine,
        "worker": worker,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--real", type=Path, nargs="+", default=[], metavar="FILE", help="logs to fit")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    if args.real:
        real(args.real)
    met = [parts[name]() for name in args.parts or ([] if args.real else parts)]
    if met:
        print("All targets met." if all(met) else "A target was MISSED.")
    return 0 if all(met) else 1


if __name__ == "__main__":
    raise SystemExit(main())
