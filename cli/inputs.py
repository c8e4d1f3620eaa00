"""The arguments of every command that reads history."""

import argparse
import sys
from pathlib import Path

from ..offline.files import read_log
from ..offline.log import Log


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("messages", type=Path, metavar="MESSAGES", help="CSV, JSON Lines or Parquet")
    parser.add_argument("--assignments", type=Path, metavar="FILE", help="assignment events")


def log_from(args: argparse.Namespace, *, skip_bad_rows: bool = False) -> Log:
    log = read_log(args.messages, args.assignments, skip_bad_rows=skip_bad_rows)
    for note in log.notes:
        print(f"note: {note}", file=sys.stderr)
    return log
