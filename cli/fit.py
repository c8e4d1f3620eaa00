"""`ebbtide fit`: estimate a model from history."""

import argparse
import sys
from dataclasses import asdict, replace
from pathlib import Path

from tqdm import tqdm

from ..models.conversations import Conversations
from ..models.errors import EbbtideError
from ..models.model import save_model
from ..offline import fitting
from ..offline.fitting import Fit, Solver, summary
from ..offline.fitting.baselines import BASELINE_FORMS
from ..offline.fitting.validation import per_message
from ..offline.history import history_of
from .inputs import add_inputs, log_from

NOT_CONVERGED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    add = parser.add_argument_group("model").add_argument
    add("--form", choices=fitting.FORMS, default="sysbhp", help="(default: sysbhp)")
    add("--out", type=Path, required=True, metavar="MODEL", help="the model file to write")
    add("--name", help="what outputs call the model (default: its form and a digest)")
    add("--natural-ends", action="store_true", help="assume that no conversation was cut off")
    add = parser.add_argument_group("checks", "Their results are printed, and kept in the file.").add_argument
    add("--holdout", type=float, metavar="SHARE", help="also fit without this last share, and test on it")
    add("--folds", type=int, metavar="K", help="cross-validate over K stretches of time")
    add("--bootstrap-samples", type=int, metavar="N", help="standard errors by resampling (the paper: 400)")
    add("--seed", type=int, default=0, metavar="S", help="of the resampling (default: 0)")
    add("--baselines", action="store_true", help="also fit the memoryless SES and SED")
    add = parser.add_argument_group("algorithm").add_argument
    add("--method", choices=["accelerated", "plain"], default="accelerated", help="(default: accelerated)")
    add("--tolerance", type=float, default=1e-6, metavar="GAIN", help="log-likelihood left (default: 1e-6)")
    add("--max-iterations", type=int, metavar="N", help="(default: 500 accelerated, 20000 plain)")
    add("--threads", type=int, metavar="N", help="(default: one for each core)")


def run(args: argparse.Namespace) -> int:
    solver = Solver(args.method, args.tolerance, args.max_iterations, args.threads)
    _check_output(args)
    history = history_of(log_from(args))
    with tqdm(desc=f"fitting {args.form}", unit=" passes", delay=2, mininterval=1, leave=False) as bar:
        solver = replace(solver, on_pass=lambda _: bar.update())
        fit = fitting.fit_history(history, args.form, solver, natural_ends=args.natural_ends)
        sections = [summary.describe_fit(fit, len(history), len(history.conversations.rows))]
        if args.baselines or (args.holdout, args.folds, args.bootstrap_samples) != (None, None, None):
            bar.set_description(f"checking {args.form}", refresh=False)
            conversations = fitting.conversations_to_fit(history, natural_ends=args.natural_ends)
            fit = _checked(fit, conversations, args, solver, sections)
    model = fit.model if args.name is None else fit.model.with_fields(name=args.name)
    save_model(model, args.out)
    print(*sections, f"Wrote {model.label} to {args.out}", sep="\n\n", flush=True)
    for warning in fit.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return 0 if fit.converged else NOT_CONVERGED


def _check_output(args: argparse.Namespace) -> None:
    if args.out.is_dir():
        raise EbbtideError(f"--out {args.out} is a folder; name the model file to write")
    if args.out.resolve() in [path.resolve() for path in (args.messages, args.assignments) if path]:
        raise EbbtideError(f"--out {args.out} would overwrite an input")


def _checked(
    fit: Fit, conversations: Conversations, args: argparse.Namespace, solver: Solver, sections: list[str]
) -> Fit:
    """Run the checks asked for. Each adds to the printed `sections` and to the model's record."""
    if args.holdout is not None:
        folds = [fitting.validate_on_later(conversations, args.form, args.holdout, solver)]
        sections.append(summary.describe_validation(f"On the last {args.holdout:.0%}", folds))
        fit = fit.recording(holdout={"share": args.holdout, "per_message": per_message(folds)})
    if args.folds is not None:
        folds = fitting.cross_validate(conversations, args.form, args.folds, solver)
        sections.append(summary.describe_validation(f"Over {args.folds} folds", folds))
        fit = fit.recording(cross_validation={"folds": args.folds, "per_message": per_message(folds)})
    if (samples := args.bootstrap_samples) is not None:
        errors = fitting.bootstrap_errors(fit, conversations, samples, seed=args.seed, solver=solver)
        sections.append(f"With errors from {samples} resamples:\n{summary.describe_estimates(fit, errors)}")
        fit = fit.recording(bootstrap={"samples": samples, "seed": args.seed, "standard_errors": errors})
    for form in BASELINE_FORMS if args.baselines else ():
        baseline = fitting.fit_baseline(conversations, form)
        value = baseline.log_likelihood(conversations)
        sections.append(summary.describe_baseline(baseline, value))
        fit = fit.recording(**{form: {**asdict(baseline), "log_likelihood": value}})
    return fit
