"""`ebbtide import`."""

import argparse
from pathlib import Path

from ..importing import add_since, import_history
from ..options import add_config, settings_from, use_default_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the archive to make or add to"
    )
    add_since(parser)
    add_config(parser)


def run(args: argparse.Namespace) -> None:
    use_default_config(args)
    settings = settings_from(args)
    import_history(settings, args.since, args.out)
