"""`ebbtide replay`."""

import argparse
import gc
import sys
from pathlib import Path
from typing import get_args

from ...api.replaying import replay
from ...engine.outputs import SignalKind
from ...offline.replay import TOPICS, releases_at_signal_unasked
from ..inputs import add_inputs, log_from
from ..options import add_rule, settings_from

_RELEASE_NOTE = (
    "note: the log has no assignments, so each conversation stops counting as load at its signal. A worker "
    "waits for `closed` instead, which can make its waits far longer. To match this replay, start the worker "
    "with --release on_signal; to match a default worker, replay with --release on_closed."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write the outputs")
    parser.add_argument(
        "--all-scores", action="store_true", help="write a score after every change, however long the log"
    )
    parser.add_argument(
        "--only",
        action="extend",
        type=lambda names: names.split(","),
        metavar="OUTPUT",
        help=f"write only this, which is quicker: {', '.join(TOPICS)}. It may be repeated",
    )
    guard = "hold signals while the log is too silent to be believed, as a worker does"
    parser.add_argument("--silence-guard", action="store_true", help=guard)
    add_rule(parser)


def run(args: argparse.Namespace) -> None:
    gc.set_threshold(1_000_000, 20, 100)  # the state has no cycles, and collections only walk it
    settings = settings_from(args)
    log = log_from(args, skip_bad_rows=True)
    if releases_at_signal_unasked(log, settings):
        print(_RELEASE_NOTE, file=sys.stderr)
    options = {"only": args.only, "all_scores": args.all_scores, "silence_guard": args.silence_guard}
    counts = replay(log, config=settings, out=args.out, **options).counts
    kinds = ", ".join(f"{counts[kind]:,} {kind}" for kind in get_args(SignalKind) if counts[kind])
    print(f"Replayed {len(log.messages):,} messages under {settings.model.label}.")
    for topic in TOPICS:
        if counts[topic] or (topic != "shadow-closures" and topic in (args.only or TOPICS)):
            detail = f" ({kinds})" if topic == "closures" and kinds else ""
            print(f"  {args.out / topic}.jsonl: {counts[topic]:,}{detail}")
    if log.refused:
        print(
            f"warning: {len(log.refused):,} refused: see {args.out / 'dead-letters.jsonl'}", file=sys.stderr
        )
