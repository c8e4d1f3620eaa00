"""`ebbtide tune`: fit a model, and give it the closure rule with the shortest wait at a stated risk."""

import argparse
from pathlib import Path

from tqdm import tqdm

from ...api.tuning import tune
from ...offline.fitting import FORMS
from ...offline.tuning.tune import check_risk
from ..inputs import add_inputs
from ..options import (
    add_return_window,
    add_terms,
    add_when_reply_owed,
    check_model_output,
    settings_from,
    share,
)
from .backtest import add_comparison, check_comparison, log_past_until


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    group = parser.add_argument_group("tuning")
    add = group.add_argument
    add_risk(group)
    add("--out", type=Path, required=True, metavar="MODEL", help="the model file to write")
    add("--name", help="what outputs call the model (default: its form and a digest)")
    add("--form", choices=FORMS, help="(default: clockbhp if the data show agents' load, or else bhp)")
    add_terms(group, "auto")
    add(
        "--adaptive",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="let the threshold steer the live rate back to the risk (default: yes)",
    )
    add("--close-on-thanks", action="store_true", help="write a rule that closes on a customer's last thanks")
    add_when_reply_owed(group)
    add_comparison(group)
    add_return_window(group)
    add("--details", type=Path, metavar="DIR", help="write the plot and tuning.json here")


def add_risk(group: argparse._ActionsContainer) -> None:
    default = "today's if the log shows it; else 10%%, or 2%% added where a timeout cut the log"
    group.add_argument(
        "--risk", type=share, metavar="P", help=f"of premature closes to aim at (default: {default})"
    )


def run(args: argparse.Namespace) -> None:
    check_risk(args.risk)
    check_model_output(args)
    check_comparison(args, "--details", args.details)
    settings, (log, until) = settings_from(args), log_past_until(args)
    with tqdm(bar_format="{desc} [{elapsed}]", leave=False, disable=None) as bar:
        result = tune(
            log,
            config=settings,
            until=until,
            risk=args.risk,
            present_timeout=args.present_timeout,
            form=args.form,
            terms=args.terms,
            name=args.name,
            adaptive=args.adaptive,
            close_on_thanks=args.close_on_thanks,
            natural_ends=args.natural_ends,
            out=args.out,
            on_step=bar.set_description_str,
        )
    print(result, f"Wrote {result.model.label} to {args.out}", sep="\n\n", flush=True)
    if args.details:
        print("Wrote {} and {}".format(*result.save_details(args.details)))
