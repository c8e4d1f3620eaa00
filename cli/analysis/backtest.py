"""`ebbtide backtest`: what a closure rule would have done to past conversations."""

import argparse
from pathlib import Path
from typing import get_args

from tqdm import tqdm

from ...api.tuning import backtest
from ...models.errors import EbbtideError
from ...offline.log import Log
from ...offline.tuning.judgement import Grouping
from ...offline.tuning.policies import check_timeout
from ..inputs import add_inputs, log_from, selection_from
from ..options import add_present_timeout, add_rule, settings_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    group = parser.add_argument_group("backtest")
    group.add_argument("--out", type=Path, metavar="DIR", help="write the plot and backtest.json here")
    add_comparison(group, alias=False)
    add_by(group)
    group.add_argument("--no-curves", action="store_true", help="judge this rule alone, which is quicker")
    add_rule(parser, engine=False)


def add_comparison(group: argparse._ActionsContainer, *, alias: bool = True) -> None:
    add_present_timeout(group, alias=alias)
    group.add_argument("--natural-ends", action="store_true", help="assume that no conversation was cut off")


def add_by(group: argparse._ActionsContainer) -> None:
    meaning = "also give the figures for each queue, or each month; repeatable"
    group.add_argument("--by", action="append", choices=get_args(Grouping), help=meaning)


def log_past_until(args: argparse.Namespace) -> tuple[Log, float | None]:
    """What follows --until shows who came back, so it is read too."""
    until = selection_from(args).until if args.until else None
    return log_from(argparse.Namespace(**vars(args) | {"until": None})), until


def run(args: argparse.Namespace) -> None:
    check_comparison(args, "--out", args.out)
    settings, (log, until) = settings_from(args), log_past_until(args)
    with tqdm(bar_format="{desc} [{elapsed}]", desc="backtesting", leave=False, disable=None):
        result = backtest(
            log,
            config=settings,
            until=until,
            by=args.by,
            present_timeout=args.present_timeout,
            natural_ends=args.natural_ends,
            no_curves=args.no_curves,
        )
    print(result, end="\n\n", flush=True)
    if args.out:
        print("Wrote {} and {}".format(*result.save_details(args.out)))
    else:
        print("Add --out DIR for the plot of wait against risk, and the figures as JSON.")


def check_comparison(args: argparse.Namespace, flag: str, folder: Path | None) -> None:
    if folder and folder.exists() and not folder.is_dir():
        raise EbbtideError(f"{flag} {folder} is a file; name a folder")
    check_timeout(args.present_timeout)
