"""Does a tuned rule keep its promise, and beat a timeout, on conversations that it was not tuned on?

    python -m benchmarks.closure [--only uncut|added|linked|pilot|mixed] [FILE ...]

With no files it takes the large ones in ../shared/data, if there are any. Each table is printed as Markdown.
"""

import argparse
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.cutting import as_queues, cut, longest_gaps, only, with_customers
from ebbtide.engine.closure.rule import Rule
from ebbtide.models import BUILT_IN, Model
from ebbtide.offline.display.durations import duration
from ebbtide.offline.files import read_log
from ebbtide.offline.history import History, history_of
from ebbtide.offline.log import Log
from ebbtide.offline.traffic import simulate_centre
from ebbtide.offline.tuning import Outcome, backtest, tune, with_natural_ends
from ebbtide.offline.tuning.silences import silences_of

DATA = Path(__file__).parents[2] / "shared" / "data"
LARGE = ("star_woz", "thunderbird_forum", "ubuntu_irc")
FILES = {"uncut": (*LARGE, "star_woz_text", "ubuntu_irc_text", "stripe_irc")}
TIMEOUT_RISKS = (0.05, 0.1, 0.2)
MOST_TUNED_ON = 2000
PILOT_SIZE, PILOT_DRAWS, MOST_JUDGED = 700, 20, 10_000


class Result(NamedTuple):
    risk: float
    ratio: float
    """To the wait of a guarded timeout that has, with hindsight, the same risk on the same conversations."""

    def __str__(self) -> str:
        return f"{self.risk:.1%}, {self.ratio:.2f}×"


class Judged(NamedTuple):
    fixed: Result
    adaptive: Result


def split(log: Log) -> tuple[Log, Log]:
    """The 75% of the conversations that began first, and the rest."""
    earlier, later = history_of(log).split(0.75)
    return only(log, earlier.ids), only(log, later.ids)


def split_at_random(log: Log) -> tuple[Log, Log]:
    ids = np.random.default_rng(0).permutation(history_of(log).ids)
    count = min(len(ids) // 2, MOST_TUNED_ON)
    return only(log, ids[:count]), only(log, ids[count : count + MOST_JUDGED])


def timeout_at(history: History, risk: float) -> float:
    """The guarded timeout of that risk. It is interpolated, so that whole minutes are no handicap to it."""
    silences = silences_of(history)
    longest = np.maximum.reduceat(silences.closable_gaps(Rule()), history.conversations.starts[:-1])
    timeouts, always_closed = np.unique(longest), silences.ends_closable(Rule())
    risks = [np.sum(longest > it) / np.sum((longest > it) | always_closed) for it in timeouts]
    return float(np.interp(-risk, -np.array(risks), timeouts))


def judge(history: History, model: Model) -> Judged:
    """Counts the messages that follow a first close, with no allowance for censoring."""
    found = backtest(with_natural_ends(history), model, curves=False)

    def result(outcome: Outcome) -> Result:
        return Result(outcome.risk, outcome.mean_wait_seconds / timeout_at(history, outcome.risk))

    return Judged(result(found.outcome), result(found.steered or found.outcome))


def uncut(log: Log) -> Iterator[list[object]]:
    """Judged|Target|Chosen|Adaptive|Fixed"""
    earlier, later = map(history_of, split(log))
    for risk in (0.1, 0.05):
        tuning = tune(earlier, risk)
        fixed, adaptive = judge(later, tuning.model)
        chosen = tuning.chosen.rule + " with cues" * (
            tuning.chosen.rule == "learned" and bool(tuning.uses_cues)
        )
        yield [f"{len(later):,}", f"{risk:.0%}", chosen, adaptive, fixed]


def timeouts_of(log: Log) -> Iterator[tuple[float, str]]:
    longest = longest_gaps(history_of(log))
    for risk in TIMEOUT_RISKS:
        timeout = float(np.quantile(longest, 1 - risk, method="higher"))
        yield timeout, f"{duration(timeout)} ({np.mean(longest > timeout):.0%})"


def added(log: Log) -> Iterator[list[object]]:
    """Cut at (true risk)|10%, timeout given|10%, from the closes|2%, timeout given|2%, from the closes"""
    tuned_on, others = split_at_random(log)
    for timeout, label in timeouts_of(log):
        judged, cells = history_of(cut(others, timeout)), []
        for risk in (0.1, 0.02):
            for closes in (False, True):
                history = history_of(cut(tuned_on, timeout, closes=closes))
                tuning = tune(history, risk, None if closes else timeout, adaptive=False)
                found = backtest(judged, tuning.model, curves=False)
                assert tuning.risk_basis == found.risk_basis == "added"
                cells.append(f"{found.outcome.risk:.1%}, {found.outcome.mean_wait_seconds / timeout:.2f} T")
        yield [label, *cells]


def linked(log: Log) -> Iterator[list[object]]:
    """Cut at (true risk)|With `customer_id`|And new matters|Returns under the old id"""
    tuned_on, others = split_at_random(log)
    judged, much_later = history_of(others), 2 * longest_gaps(history_of(log)).max()
    for timeout, label in timeouts_of(log):
        logs = (
            cut(with_customers(tuned_on), timeout, closes=True),
            cut(with_customers(tuned_on, much_later), timeout, closes=True),
            cut(tuned_on, timeout, closes=True, new_ids=False),
        )
        tunings = [tune(history_of(it), 0.1, adaptive=False) for it in logs]
        assert all(it.risk_basis == "total" for it in tunings)
        yield [label, *(judge(judged, it.model).fixed for it in tunings)]


def pilot(log: Log) -> Iterator[list[object]]:
    """Timeout chosen|Mean risk|Root-mean-square miss|Mean wait|On the newest quarter"""
    history, results, timeouts = history_of(log), [], 0
    for seed in range(PILOT_DRAWS):
        order = np.random.default_rng(seed).permutation(len(history))
        tuning = tune(history.take(np.sort(order[:PILOT_SIZE])), 0.1, adaptive=False)
        rest = order[PILOT_SIZE:]
        parts = rest[:MOST_JUDGED], rest[rest >= 0.75 * len(history)]
        results.append([judge(history.take(np.sort(it)), tuning.model).fixed for it in parts])
        timeouts += tuning.chosen.rule == "timeout"
    (risks, ratios), (_, newest_ratios) = np.transpose(results, (1, 2, 0))
    miss = f"{100 * np.sqrt(np.mean((risks - 0.1) ** 2)):.1f} points"
    waits = (f"{it.mean():.2f}×" for it in (ratios, newest_ratios))
    yield [f"{timeouts} of {PILOT_DRAWS}", f"{risks.mean():.1%}", miss, *waits]


def mixed(paths: list[Path]) -> None:
    """Each two logs as the queues of one, with one model tuned for 10%."""
    halves = {name: split(log) for name, log in logs(paths, "mixed")}
    for pair in combinations(halves, 2):
        model = tune(history_of(as_queues({it: halves[it][0] for it in pair})), 0.1).model
        results = (judge(history_of(halves[it][1]), model.for_queue("default", it)).adaptive for it in pair)
        print_row(*(f"{name}: {result}" for name, result in zip(pair, results, strict=True)))


def logs(paths: list[Path], table: str) -> Iterator[tuple[str, Log]]:
    for path in paths or filter(Path.exists, (DATA / f"{it}.csv.gz" for it in FILES.get(table, LARGE))):
        yield f"`{path.name.split('.')[0]}`", read_log(path)
    if not paths and (table == "uncut" or not DATA.exists()):
        yield "simulated `paper-bhp`", Log(simulate_centre(BUILT_IN["paper-bhp"], 6000, seed=1).messages)


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    tables = {it.__name__: it for it in (uncut, added, linked, pilot)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--only", choices=[*tables, "mixed"])
    args = parser.parse_args()
    for table in (it for it in tables if args.only in (None, it)):
        columns = str(tables[table].__doc__).split("|")
        print_row("Data", *columns)
        print_row("---", *["--:"] * len(columns))
        for name, log in logs(args.files, table):
            for cells in tables[table](log):
                print_row(name, *cells)
        print()
    if args.only in (None, "mixed"):
        mixed(args.files)


if __name__ == "__main__":
    main()
