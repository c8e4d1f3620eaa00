"""`ebbtide what-if`: routing policies and closure rules in a simulated centre."""

import argparse
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from ...engine.routing.ranking import POLICIES
from ...models.errors import EbbtideError
from ...models.forecast import HORIZONS
from ...models.model import Form, Model, load_model
from ...offline.fitting import FORMS
from ...offline.history import History, history_of
from ...offline.tuning import tune
from ...offline.tuning.policies import check_timeout
from ...offline.tuning.tune import check_risk
from ...offline.tuning.wording import RULE_TITLES
from ...offline.what_if import Closing, Grid, Row, parse_closing, run_grid, simulated_workload
from ...offline.what_if.closing import SYNTAX, TUNED, timeout_of
from ...offline.what_if.estimates import Totals
from ...offline.what_if.setup import (
    MIN_CONVERSATIONS,
    USUAL_CAPACITY,
    Setup,
    as_experienced,
    fitted,
    largest_pool,
    set_up,
    staffings_for,
)
from ...offline.what_if.tables import as_text, write_csv
from ...offline.what_if.workload import MAX_HANDLING_SECONDS
from ..inputs import add_inputs, has_inputs, log_from, print_notes
from ..options import add_terms, seconds, settings_from, share

_TRAINING_SHARE = 0.75


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Without MESSAGES the traffic is simulated."
    add_inputs(parser, optional=True)
    group = parser.add_argument_group("what-if")
    add = group.add_argument
    add("--timeout", "--present-timeout", type=seconds, metavar="TIME", help="yours today, like 900 or 15m")
    add("--risk", type=share, metavar="P", help="to tune for, if --closure needs that (default: as `tune`)")
    add_terms(group, 1)
    add("--out", type=Path, metavar="DIR", help="write results.csv and two plots here")
    add("--seed", type=int, default=0, metavar="N", help="of the random draws (default: 0)")
    _add_grid(parser.add_argument_group("the grid", "Each takes one or more values."))
    traffic = parser.add_argument_group("traffic")
    traffic.add_argument(
        "--rate",
        type=_positive,
        metavar="PER_HOUR",
        help="of random arrivals, in place of the log's (simulated traffic: 600)",
    )
    traffic.add_argument("--days", type=_positive, default=2, metavar="N", help="to simulate (default: 2)")
    traffic.add_argument(
        "--traffic", default="paper-sysbhp", metavar="M", help="the model to simulate (default: paper-sysbhp)"
    )
    traffic.add_argument(
        "--max-handling",
        type=_positive,
        default=MAX_HANDLING_SECONDS,
        metavar="SECONDS",
        help="the most work that one message takes (default: %(default)g)",
    )


def _add_grid(grid: argparse._ArgumentGroup) -> None:
    grid.add_argument("--agents", type=int, nargs="+", metavar="S", help="your agents (default: just enough)")
    grid.add_argument(
        "--capacity", type=int, nargs="+", metavar="K", help="most chats each (default: the log's, or 4)"
    )
    grid.add_argument(
        "--closure", nargs="+", metavar="RULE", help=f"{SYNTAX} (default: today's, and a tuned model's own)"
    )
    grid.add_argument(
        "--model",
        nargs="+",
        metavar="M",
        help="a built-in name, a file, or a form to fit on the log's first 75%% (default: bhp)",
    )
    grid.add_argument("--horizon", nargs="+", choices=HORIZONS, default=["5min"], help="default: 5min")
    grid.add_argument("--policy", nargs="+", choices=POLICIES, default=list(POLICIES), help="default: all")
    grid.add_argument(
        "--baseline",
        choices=[label for label, policy in POLICIES.items() if not policy.uses_forecast],
        default="lightest-load",
        help="the one policy that the others are compared with (default: lightest-load)",
    )


def _positive(text: str) -> float:
    with suppress(ValueError):
        if 1e-6 <= (value := float(text)) <= 1e9:
            return value
    raise argparse.ArgumentTypeError(f"must be a number from 1e-6 to 1e9 (got {text})")


def run(args: argparse.Namespace) -> None:
    if args.seed < 0:
        raise EbbtideError(f"--seed must not be negative (got {args.seed})")
    check_timeout(args.timeout)
    check_risk(args.risk)
    asked = [parse_closing(text) for text in args.closure or ()]
    today = timeout_of(args.timeout) if args.timeout else None
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
    setup, models = _from_log(args, today, asked) if has_inputs(args) else _simulated(args, today)
    closings = [setup.closing] * bool(today or not asked)
    closings += asked or [TUNED] * all(model.closure for model in models)
    closings = [closing.backed_by(args.timeout) for closing in closings]
    staffings, notes = staffings_for(setup, closings[0], models[0], args.agents, args.capacity)
    if not today and any(closing.uses_model for closing in closings):
        notes.append(
            "With no --timeout, a chat that ends on an unanswered customer closes at the rule's signal."
        )
    policies = [POLICIES[label] for label in args.policy]
    grid = Grid(staffings, closings, models, args.horizon, policies, POLICIES[args.baseline])
    rows = run_grid(setup.workload, grid, args.seed, _progress)
    print(as_text(rows, setup.workload), flush=True)
    print_notes([*setup.notes, *notes])
    if args.out:
        _write(rows, args.out)


def _from_log(
    args: argparse.Namespace, today: Closing | None, asked: list[Closing]
) -> tuple[Setup, list[Model]]:
    names = args.model or ["bhp"]
    models = {name: load_model(name) for name in names if name not in FORMS}
    forms = [form for form in FORMS if form in names]
    log = log_from(args)
    stand_in = None if len(log.assignments) else args.timeout
    whole, notes = largest_pool(history_of(log, release_seconds=stand_in, settings=settings_from(args)))
    history, cut_at_seconds, caveats = as_experienced(whole, args.timeout)
    taught = _TRAINING_SHARE if forms else 0
    training, history = whole.split(taught)[0], history.split(taught)[1]
    if forms and len(history) < MIN_CONVERSATIONS:
        raise EbbtideError(
            f"a simulation needs {MIN_CONVERSATIONS} conversations, and a fit would leave {len(history)} of "
            f"this log's {len(whole)}; give a ready model, such as --model paper-bhp"
        )
    if forms:
        notes.append(f"The first {len(training):,} conversations fit the model; the rest are simulated.")
    setup = set_up(
        history,
        today,
        per_hour=args.rate,
        keep_arrivals=bool(args.agents),
        cut_at_seconds=cut_at_seconds,
        max_handling_seconds=args.max_handling,
        seed=args.seed,
    )
    needs_tuning = any(closing.needs_tuning for closing in asked)
    for form in forms:
        models[form], more = (
            _tuned(training, form, args) if needs_tuning else fitted(training, form, args.terms)
        )
        notes += more
    return replace(setup, notes=notes + caveats + setup.notes), [models[name] for name in names]


def _tuned(history: History, form: Form, args: argparse.Namespace) -> tuple[Model, list[str]]:
    it = tune(history, args.risk, args.timeout, form, terms=args.terms)
    note = (
        f"Under {form}, rules are tuned to {it.risk:.1%} {it.risk_basis} risk. `tuned` is the "
        f"{RULE_TITLES[it.chosen.rule]}, {it.chosen.setting}."
    )
    return it.model.with_fields(name=form), [note]


def _simulated(args: argparse.Namespace, today: Closing | None) -> tuple[Setup, list[Model]]:
    if args.assignments:
        raise EbbtideError("--assignments needs the MESSAGES that go with it")
    models = [load_model(f"paper-{name}" if name in FORMS else name) for name in args.model or [args.traffic]]
    workload = simulated_workload(
        load_model(args.traffic), args.rate or 600, args.days, args.seed, args.max_handling
    )
    return Setup(workload, USUAL_CAPACITY, today or timeout_of(1800), []), models


def _progress(results: Iterable[Totals], count: int) -> Iterable[Totals]:
    return tqdm(results, total=count, unit="run", disable=None, leave=False)


def _write(rows: list[Row], folder: Path) -> None:
    from ...offline.what_if.plots import MAX_PLOTTED, changes_figure, levels_figure

    write_csv(rows, folder / "results.csv")
    changes_figure(rows).savefig(folder / "changes.png", dpi=120)
    levels_figure(rows).savefig(folder / "levels.png", dpi=120)
    if len(rows) > MAX_PLOTTED:
        print_notes([f"The plots show the first {MAX_PLOTTED} runs."])
    print(f"Wrote results.csv, changes.png and levels.png in {folder}")
