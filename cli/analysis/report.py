"""`ebbtide report`: from a log to one page that leads with a recommendation."""

import argparse
import sys
import time
from pathlib import Path

from ...api.reading import Inputs
from ...api.reporting import check_outputs, report
from ...offline.paths import title_of
from ...offline.report import Question
from ..inputs import add_inputs
from ..options import add_return_window, add_terms, add_when_reply_owed, settings_from
from .backtest import add_by, add_comparison, log_past_until
from .tune import add_risk

_PASSED_ON = ("risk", "present_timeout", "natural_ends", "close_on_thanks", "terms", "agents", "capacity")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("report")
    add = group.add_argument
    out = "the page; a model and settings go beside it (default: report.html)"
    add("--out", type=Path, default=Path("report.html"), metavar="FILE", help=out)
    add_comparison(group)
    add_risk(group)
    add_by(group)
    add("--agents", type=int, metavar="N", help="on duty, for the simulated centre (default: just enough)")
    add("--capacity", type=int, metavar="N", help="the most chats that an agent holds (default: the log's)")
    add("--close-on-thanks", action="store_true", help="let the rule close on a customer's last thanks")
    add_when_reply_owed(group)
    add_return_window(group)
    add_terms(group, "auto")
    add_inputs(parser)


def run(args: argparse.Namespace) -> None:
    flags = {name: getattr(args, name) for name in _PASSED_ON}
    Question(*flags.values())  # refuses bad flags before the log is read
    files = {name: getattr(args, name) for name in ("assignments", "presence", "config")}
    check_outputs(Inputs("report", args.messages, files), args.out)
    began = time.monotonic()

    def on_step(step: str) -> None:
        print(f"[{time.monotonic() - began:3.0f} s] {step}", file=sys.stderr, flush=True)

    on_step("reading")
    (log, until), title = log_past_until(args), title_of(args.messages) or "Kafka"
    flags |= {"config": settings_from(args), "pool": args.pool, "queue": args.queue, "title": title}
    result = report(log, **flags, by=args.by, until=until, on_step=on_step)
    on_step("writing the page")
    written = result.save(args.out)
    print(result, f"Wrote {', '.join(map(str, written))}", sep="\n\n")
