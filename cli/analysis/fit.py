"""`ebbtide fit`: estimate a model from history."""

import argparse
import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ...api.fitting import fit
from ...offline.fitting import FORMS, FitOptions, Solver
from ..inputs import add_inputs, log_from, print_notes
from ..options import add_terms, check_model_output, seconds, share

NOT_CONVERGED = 3

_MODEL_FLAGS = ("form", "terms", "name", "close_after", "natural_ends")
_CHECK_FLAGS = ("holdout", "folds", "bootstrap_samples", "seed", "baselines")
_SOLVER_FLAGS = ("method", "tolerance", "max_iterations", "threads")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    add = group.add_argument
    add(
        "--form",
        choices=FORMS,
        help="(default: sysbhp if the log shows that concurrency slows agents, else bhp)",
    )
    add_terms(group, 1)
    add("--out", type=Path, required=True, metavar="MODEL", help="the model file to write")
    add("--name", help="what outputs call the model (default: its form and a digest)")
    add = group.add_mutually_exclusive_group().add_argument
    timeout: dict[str, Any] = {"dest": "close_after", "type": seconds, "metavar": "TIME"}
    add("--present-timeout", **timeout, help="your platform's timeout, if its closes are not logged")
    add("--close-after", **timeout, help=argparse.SUPPRESS)
    add("--natural-ends", action="store_true", help="assume that no conversation was cut off")
    add = parser.add_argument_group("checks", "Their results are printed, and kept in the file.").add_argument
    add("--holdout", type=share, metavar="SHARE", help="also fit without this last share, and test on it")
    add("--folds", type=int, metavar="K", help="cross-validate over K stretches of time")
    add("--bootstrap-samples", type=int, metavar="N", help="standard errors by resampling (the paper: 400)")
    add("--seed", type=int, default=0, metavar="S", help="of the resampling (default: 0)")
    add("--baselines", action="store_true", help="also fit the memoryless SES and SED")
    add = parser.add_argument_group("algorithm").add_argument
    add("--method", choices=["accelerated", "plain"], default="accelerated", help="(default: accelerated)")
    add("--tolerance", type=float, default=1e-6, metavar="GAIN", help="log-likelihood left (default: 1e-6)")
    add("--max-iterations", type=int, metavar="N", help="(default: 500 accelerated, 20000 plain)")
    add("--threads", type=int, metavar="N", help="(default: one for each core)")
    add_inputs(parser)


def run(args: argparse.Namespace) -> int:
    flags = {name: getattr(args, name) for name in _MODEL_FLAGS + _CHECK_FLAGS}
    algorithm = {name: getattr(args, name) for name in _SOLVER_FLAGS}
    FitOptions(**flags, solver=Solver(**algorithm))  # refuses bad flags before the log is read
    check_model_output(args)
    log = log_from(args)
    with tqdm(desc="fitting", unit=" passes", delay=1, leave=False, disable=None) as bar:
        result = fit(log, **flags, **algorithm, on_pass=lambda _: bar.update())
    result.model.save(args.out)
    print_notes(result.details.notes)
    print(result.details, f"Wrote {result.model.label} to {args.out}", sep="\n\n", flush=True)
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return 0 if result.converged else NOT_CONVERGED
