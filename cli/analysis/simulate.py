"""`ebbtide simulate`."""

import argparse
from pathlib import Path

from ...engine.events import DEFAULT_POOL
from ...models.errors import EbbtideError
from ...offline.traffic import simulate_centre
from ...offline.traffic.files import write_traffic
from ..options import add_kafka, add_setting, seconds, settings_from
from ..sending import add_timing, check_timing, send_log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_setting(
        parser, "--model", "model", metavar="M", help="a built-in name or a file (default: paper-sysbhp)"
    )
    parser.add_argument("--conversations", type=int, default=1000, metavar="N", help="default: 1000")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    parser.add_argument("--out", type=Path, metavar="DIR", help="for messages, assignments and presence")
    parser.add_argument("--format", choices=["jsonl", "parquet"], default="jsonl", help="default: jsonl")
    centre = parser.add_argument_group("the centre")
    centre.add_argument("--agents", type=int, metavar="N", help="default: one per 40 conversations, 3 to 135")
    centre.add_argument("--capacity", type=int, default=10, metavar="N", help="of each agent (default: 10)")
    centre.add_argument(
        "--arrivals-per-hour", type=float, metavar="RATE", help="default: enough for 5 open per agent"
    )
    centre.add_argument("--pool", default=DEFAULT_POOL, help="its name")
    closing = centre.add_mutually_exclusive_group()
    for flag, meaning in (
        ("--present-timeout", "the platform's timeout"),
        ("--close-after", argparse.SUPPRESS),
    ):
        closing.add_argument(flag, dest="close_after", type=seconds, metavar="TIME", help=meaning)
    closing.add_argument(
        "--close-at-confidence", type=float, metavar="P", help="or its P(over) for closing (default: 0.9999)"
    )
    add_kafka(parser)
    add_timing(parser)


def run(args: argparse.Namespace) -> None:
    settings = settings_from(args)
    check_timing(args)
    # A broker in the environment or a settings file must not turn a run for files into live traffic.
    publishes = args.live or args.shift_to_now or not args.out or getattr(args, "setting:bootstrap")
    if publishes and "bootstrap" not in settings.model_fields_set:
        raise EbbtideError("say where the traffic goes: --out DIR, --bootstrap HOST:PORT, or both")
    log = simulate_centre(
        settings.model,
        args.conversations,
        args.seed,
        agents=args.agents,
        capacity=args.capacity,
        arrivals_per_hour=args.arrivals_per_hour,
        close_after_seconds=args.close_after,
        close_at_confidence=args.close_at_confidence,
        pool=args.pool,
    )
    if args.out:
        write_traffic(log, args.out, args.format)
        print(
            f"Wrote {len(log.messages):,} messages of {args.conversations:,} conversations "
            f"with {len(log.presence):,} agents to {args.out}"
        )
    if publishes:
        send_log(log, settings, args)
