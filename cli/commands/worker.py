"""`ebbtide worker`."""

import argparse

from ...runtime.logs import log_as_json
from ...streams.worker.process import run_worker
from ..loop import run_async
from ..options import add_kafka, add_rule, add_setting, settings_from
from ..presets import add_preset, with_preset


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_kafka(parser)
    add_setting(parser, "--port", "port", type=int, metavar="N", help="serve /live, /ready and /metrics")
    add_setting(parser, "--host", "host", metavar="ADDRESS", help="for --port (default: 127.0.0.1)")
    add_preset(parser)
    add_rule(parser)


def run(args: argparse.Namespace) -> None:
    settings = with_preset(settings_from(args), args)
    log_as_json(settings.log_level)
    run_async(run_worker(settings))
