"""`ebbtide report`: from a log to one page that leads with a recommendation."""

import argparse
from pathlib import Path

from tqdm import tqdm

from ...api.reading import Inputs
from ...api.reporting import check_outputs, report
from ...offline.paths import title_of
from ...offline.report import Question
from ..inputs import add_inputs, log_from
from ..options import add_return_window, add_terms, seconds, settings_from, share

_PASSED_ON = ("risk", "timeout", "natural_ends", "close_on_thanks", "terms", "agents", "capacity")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("report")
    add = group.add_argument
    out = "the page; a model and settings go beside it (default: report.html)"
    add("--out", type=Path, default=Path("report.html"), metavar="FILE", help=out)
    timeout = "your timeout today: seconds, or like 15m or 2h (default: what the closes show, if anything)"
    add("--timeout", "--present-timeout", type=seconds, metavar="TIME", help=timeout)
    risk = "of premature closes to aim at (default: 10%%, or 2%% added where a timeout cut the log)"
    add("--risk", type=share, metavar="SHARE", help=risk)
    add("--agents", type=int, metavar="N", help="on duty, for the simulated centre (default: just enough)")
    add("--capacity", type=int, metavar="N", help="the most chats that an agent holds (default: the log's)")
    add("--close-on-thanks", action="store_true", help="let the rule close on a customer's last thanks")
    add("--natural-ends", action="store_true", help="assume that no conversation was cut off")
    add_return_window(group)
    add_terms(group, "auto")
    add_inputs(parser)


def run(args: argparse.Namespace) -> None:
    flags = {name: getattr(args, name) for name in _PASSED_ON}
    Question(*flags.values())  # refuses bad flags before the log is read
    files = {name: getattr(args, name) for name in ("assignments", "presence", "config")}
    check_outputs(Inputs("report", args.messages, files), args.out)
    log, title = log_from(args), title_of(args.messages) or "Kafka"
    flags |= {"config": settings_from(args), "pool": args.pool, "queue": args.queue, "title": title}
    with tqdm(bar_format="{desc} [{elapsed}]", leave=False, disable=None) as bar:
        result = report(log, **flags, on_step=bar.set_description_str)
    written = result.save(args.out)
    print(result, f"Wrote {', '.join(map(str, written))}", sep="\n\n")
