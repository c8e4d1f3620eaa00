"""`ebbtide backtest`: what a closure rule would have done to past conversations."""

import argparse
from pathlib import Path

from tqdm import tqdm

from ...api.tuning import backtest
from ...models.errors import EbbtideError
from ...offline.tuning.policies import check_timeout
from ..inputs import add_inputs, log_from
from ..options import add_rule, seconds, settings_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    group = parser.add_argument_group("backtest")
    group.add_argument("--out", type=Path, metavar="DIR", help="write the plot and backtest.json here")
    add_comparison(group)
    group.add_argument("--no-curves", action="store_true", help="judge this rule alone, which is quicker")
    add_rule(parser, engine=False)


def add_comparison(group: argparse._ActionsContainer, *aliases: str) -> None:
    add = group.add_argument
    add(
        "--present-timeout",
        *aliases,
        type=seconds,
        metavar="TIME",
        help="your platform's timeout, like 900 or 15m",
    )
    add("--natural-ends", action="store_true", help="assume that no conversation was cut off")


def run(args: argparse.Namespace) -> None:
    check_comparison(args, "--out", args.out)
    settings, log = settings_from(args), log_from(args)
    with tqdm(bar_format="{desc} [{elapsed}]", desc="backtesting", leave=False, disable=None):
        result = backtest(
            log,
            config=settings,
            pool=args.pool,
            queue=args.queue,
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
