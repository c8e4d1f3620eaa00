"""`ebbtide evaluate`: test every form's fit on held-out conversations."""

import argparse
import json
from pathlib import Path

from tqdm import tqdm

from ...models.errors import EbbtideError
from ...models.model import load_model
from ...offline.evaluation import Evaluation, evaluate
from ...offline.evaluation.assessment import SIMULATIONS
from ...offline.evaluation.plots import figures_of
from ...offline.evaluation.tables import as_json, as_text
from ...offline.fitting import FORMS
from ...offline.history import history_of
from ..inputs import add_inputs, log_from
from ..options import add_terms, share


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("evaluation")
    add = group.add_argument
    add("--out", type=Path, metavar="DIR", help="write the plots and evaluation.json here")
    add(
        "--holdout",
        type=share,
        default=0.25,
        metavar="SHARE",
        help="judge on this last share (default: 0.25)",
    )
    add("--form", action="append", choices=FORMS, help="only this Hawkes form; repeatable (default: all)")
    add_terms(group, 1)
    add("--model", metavar="M", help="also judge this model as it is: a built-in name or a file")
    add(
        "--simulations",
        type=int,
        default=SIMULATIONS,
        metavar="N",
        help=f"per model (default: {SIMULATIONS})",
    )
    add("--dial", action="append", type=int, metavar="N", help="a dial for this many messages; repeatable")
    add("--natural-ends", action="store_true", help="assume that no conversation was cut off")
    add("--seed", type=int, default=0, metavar="S", help="(default: 0)")
    add_inputs(parser)


def run(args: argparse.Namespace) -> None:
    if args.out and args.out.exists() and not args.out.is_dir():
        raise EbbtideError(f"--out {args.out} is a file; name a folder")
    given = load_model(args.model) if args.model else None
    history = history_of(log_from(args))
    with tqdm(bar_format="{desc} [{elapsed}]", leave=False, disable=None) as bar:
        evaluation = evaluate(
            history,
            held_out=args.holdout,
            forms=args.form or FORMS,
            terms=args.terms,
            given=given,
            simulations=args.simulations,
            dial_lengths=args.dial,
            natural_ends=args.natural_ends,
            seed=args.seed,
            on_model=lambda label: bar.set_description_str(f"judging {label}"),
        )
    print(as_text(evaluation), end="\n\n", flush=True)
    if args.out:
        print(f"Wrote {', '.join(_write(evaluation, args.out))} to {args.out}")
    else:
        print("Add --out DIR for the plots.")


def _write(evaluation: Evaluation, folder: Path) -> list[str]:
    folder.mkdir(parents=True, exist_ok=True)
    content = json.dumps(as_json(evaluation), indent=1, allow_nan=False)
    (folder / "evaluation.json").write_text(content + "\n", encoding="utf-8")
    figures = figures_of(evaluation)
    for name, draw in figures.items():
        if draw:
            draw().savefig(folder / name, dpi=130)
        else:
            (folder / name).unlink(missing_ok=True)  # an earlier run's would pass for this one's
    return ["evaluation.json", *(name for name, draw in figures.items() if draw)]
