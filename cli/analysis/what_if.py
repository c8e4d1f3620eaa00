"""`ebbtide what-if`: the agents that a closure rule saves, and how to route, in a simulated centre."""

import argparse
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import get_args

import tomli_w
from tqdm import tqdm

from ...engine.routing.ranking import POLICIES
from ...engine.routing.settings import PolicyName
from ...engine.settings import EngineSettings
from ...models.errors import EbbtideError
from ...models.forecast import HORIZONS
from ...models.model import Form, Model, load_model
from ...offline.display.durations import percent
from ...offline.display.words import paragraphs, wrapped
from ...offline.fitting import FORMS
from ...offline.history import History, history_of
from ...offline.tuning import tune
from ...offline.tuning.policies import check_timeout
from ...offline.tuning.tune import check_risk
from ...offline.what_if import Closing, Grid, Row, parse_closing, run_grid, simulated_workload
from ...offline.what_if.advice import RoutingAdvice, routing_advice
from ...offline.what_if.closing import SYNTAX, TUNED, rivals_of, timeout_of
from ...offline.what_if.comparison import centre_of
from ...offline.what_if.estimates import Totals
from ...offline.what_if.risks import with_backtests
from ...offline.what_if.saving import saving_of
from ...offline.what_if.setup import (
    MIN_CONVERSATIONS,
    USUAL_CAPACITY,
    Setup,
    fitted,
    largest_pool,
    require_enough,
    staffings_for,
)
from ...offline.what_if.tables import closings_text, runs_text, write_csv
from ...offline.what_if.today import Today, routing_of
from ...offline.what_if.workload import MAX_HANDLING_SECONDS
from ..inputs import add_inputs, has_inputs, log_from, print_notes
from ..options import add_present_timeout, add_terms, add_when_reply_owed, settings_from, share

_TRAINING_SHARE = 0.75


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Without MESSAGES the traffic is simulated."
    add_inputs(parser, optional=True)
    group = parser.add_argument_group("what-if")
    add = group.add_argument
    add_present_timeout(group)
    add("--risk", type=share, metavar="P", help="to tune for, without a model file (default: as `tune`)")
    add_when_reply_owed(group)
    add_terms(group, "auto")
    add("--out", type=Path, metavar="DIR", help="write the routing settings, results.csv and two plots here")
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
    grid.add_argument(
        "--agents", type=int, nargs="+", metavar="N", help="on duty at once (default: just enough)"
    )
    grid.add_argument(
        "--capacity", type=int, nargs="+", metavar="N", help="most chats each (default: the log's, or 4)"
    )
    grid.add_argument(
        "--closure",
        nargs="+",
        metavar="RULE",
        help=f"{SYNTAX} (default: a guarded timeout and the tuned rule)",
    )
    grid.add_argument(
        "--model",
        nargs="+",
        metavar="M",
        help="a built-in name, a file, or a form to fit on the log's first 75%% (default: tune one)",
    )
    grid.add_argument("--horizon", nargs="+", choices=HORIZONS, default=["5min"], help="default: 5min")
    grid.add_argument("--policy", nargs="+", choices=POLICIES, help="default: all")
    today = "the one policy that you route by today (default: that of --config, or ll-hp)"
    grid.add_argument("--baseline", choices=POLICIES, help=today)


def _positive(text: str) -> float:
    with suppress(ValueError):
        if 1e-6 <= (value := float(text)) <= 1e9:
            return value
    raise argparse.ArgumentTypeError(f"must be a number from 1e-6 to 1e9 (got {text})")


def run(args: argparse.Namespace) -> None:
    if args.seed < 0:
        raise EbbtideError(f"--seed must not be negative (got {args.seed})")
    check_timeout(args.present_timeout)
    check_risk(args.risk)
    asked, settings = [parse_closing(text) for text in args.closure or ()], settings_from(args)
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
    setup, models = _from_log(args, settings, asked) if has_inputs(args) else _simulated(args, settings)
    staffings, notes = staffings_for(setup, args.agents, args.capacity)
    routing = routing_of(settings, policy=args.baseline or settings.policy)
    today = Today(setup, staffings[0], models[0], routing, bool(args.agents), args.horizon[0], args.seed)
    rivals = asked or rivals_of(setup.closing, models, settings.rule)
    closings = [setup.closing] * bool(args.present_timeout or not asked) + rivals
    closings = [it.backed_by(setup.closing.timeout_seconds) for it in closings]
    labels = [it for it in get_args(PolicyName) if it in (args.policy or POLICIES)]
    policies = [POLICIES[it] for it in args.policy or POLICIES]
    grid = Grid(staffings, closings, models, args.horizon, policies, POLICIES[routing.policy])
    rows = with_backtests(run_grid(setup.workload, grid, args.seed, _progress), setup, models)
    advice = routing_advice(today, labels)
    lists_runs = args.policy or len(models) > 1 or len(args.horizon) > 1
    tables = closings_text(rows, setup), str(advice.table), runs_text(rows) if lists_runs else ""
    print(paragraphs(*map(wrapped, [*_savings(today, rivals), advice.sentence]), *tables), flush=True)
    print_notes([*setup.notes, *notes])
    if args.out:
        _write(rows, advice, args.out)


def _savings(today: Today, rivals: list[Closing]) -> list[str]:
    """Of the tuned rule, as in the report, or else of each rule that differs from today's."""
    others = [TUNED] if TUNED in rivals else [it for it in rivals if it != today.setup.closing]
    return list(dict.fromkeys(saving_of(today, it).sentence for it in others))


def _from_log(
    args: argparse.Namespace, settings: EngineSettings, asked: list[Closing]
) -> tuple[Setup, list[Model]]:
    names = args.model or ["bhp"]
    models = {name: load_model(name) for name in names if name not in FORMS}
    history, notes = history_of(log_from(args), settings=settings), list[str]()
    require_enough(history)
    if not args.model and (not asked or TUNED in asked):
        models["bhp"], notes = _tuned(history, None, args)
    elif forms := [form for form in FORMS if form in names]:
        training, history, notes = _split(history)
        needs_tuning = any(closing.needs_tuning for closing in asked)
        for form in forms:
            models[form], more = (
                _tuned(training, form, args) if needs_tuning else fitted(training, form, args.terms)
            )
            notes += more
    setup = centre_of(
        history,
        models[names[0]],
        args.present_timeout,
        per_hour=args.rate,
        keep_arrivals=bool(args.agents),
        max_handling_seconds=args.max_handling,
        seed=args.seed,
    )
    return replace(setup, notes=notes + setup.notes), [models[name] for name in names]


def _split(history: History) -> tuple[History, History, list[str]]:
    whole, notes = largest_pool(history)
    training, rest = whole.split(_TRAINING_SHARE)
    if len(rest) < MIN_CONVERSATIONS:
        raise EbbtideError(
            f"a simulation needs {MIN_CONVERSATIONS} conversations, and a fit would leave {len(rest)} of "
            f"this log's {len(whole)}; give a ready model, such as --model paper-bhp"
        )
    note = f"The first {len(training):,} conversations fit the model, and the rest stand for the log."
    return training, rest, [*notes, note]


def _tuned(history: History, form: Form | None, args: argparse.Namespace) -> tuple[Model, list[str]]:
    """With no form, as the report tunes."""
    it = tune(history, args.risk, args.present_timeout, form, terms=args.terms)
    aim = f"{percent(it.risk)} {it.risk_basis} risk"
    note = f"The tuned rule is the {it.chosen.title} ({it.chosen.setting}), for {aim}."
    if form is None:
        return it.model, [f"{note} It has seen these conversations, so it may look safer than it is."]
    return it.model.with_fields(name=form), [f"Under {form}: {note}"]


def _simulated(args: argparse.Namespace, settings: EngineSettings) -> tuple[Setup, list[Model]]:
    if args.assignments:
        raise EbbtideError("--assignments needs the MESSAGES that go with it")
    models = [load_model(f"paper-{name}" if name in FORMS else name) for name in args.model or [args.traffic]]
    traffic = load_model(args.traffic), args.rate or 600, args.days, args.seed, args.max_handling
    workload = simulated_workload(*traffic, settings)
    return Setup(workload, USUAL_CAPACITY, timeout_of(args.present_timeout or 1800), []), models


def _progress(results: Iterable[Totals], count: int) -> Iterable[Totals]:
    return tqdm(results, total=count, unit="run", disable=None, leave=False)


def _write(rows: list[Row], advice: RoutingAdvice, folder: Path) -> None:
    from ...offline.what_if.plots import MAX_PLOTTED, changes_figure, levels_figure

    comment = "# Put these at the top of your settings.\n" if advice.settings else "# No change is advised.\n"
    (folder / "routing.toml").write_text(comment + tomli_w.dumps(advice.settings), encoding="utf-8")
    write_csv(rows, folder / "results.csv")
    changes_figure(rows).savefig(folder / "changes.png", dpi=120)
    levels_figure(rows).savefig(folder / "levels.png", dpi=120)
    if len(rows) > MAX_PLOTTED:
        print_notes([f"The plots show the first {MAX_PLOTTED} runs."])
    print(f"Wrote routing.toml, results.csv, changes.png and levels.png in {folder}")
