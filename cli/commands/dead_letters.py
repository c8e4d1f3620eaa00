"""`ebbtide dead-letters`."""

import argparse
import asyncio
import json
import sys

from ...models.errors import EbbtideError
from ...runtime.backend import KeptRecords
from ...runtime.tools.dead_letters import DeadLetter, DeadLetters, read_dead_letters, resend
from ...streams.settings import Settings
from ..kept import add_backend, kept_records
from ..options import settings_from
from ..presets import add_preset, with_preset


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", nargs="?", choices=["list", "resend"], default="list", help="default: list")
    parser.add_argument("positions", nargs="*", metavar="POSITION", help="TOPIC:PARTITION:OFFSET, as listed")
    parser.add_argument("--all", action="store_true", help="resend every letter that has not been resent")
    parser.add_argument("--again", action="store_true", help="resend even those that have been")
    parser.add_argument("--cause", default="", metavar="TEXT", help="only letters whose cause holds this")
    parser.add_argument("--json", action="store_true", help="list whole letters, which may hold message text")
    add_backend(parser)
    add_preset(parser)


def run(args: argparse.Namespace) -> int:
    settings = with_preset(settings_from(args), args)
    if args.action == "resend" and args.all == bool(args.positions):
        raise EbbtideError("say what to resend: either positions, as they are listed, or --all")
    kept = kept_records(args, settings)
    stored = asyncio.run(read_dead_letters(kept, settings))
    for problem in stored.unreadable:
        print(f"note: not a dead letter that this release reads: {problem}", file=sys.stderr)
    if unknown := set(args.positions) - {letter.position for letter in stored.letters}:
        raise EbbtideError(f"no dead letter is from {', '.join(sorted(unknown))}")
    letters = [
        letter
        for letter in stored.letters
        if args.cause in letter.cause and (not args.positions or letter.position in args.positions)
    ]
    if args.action == "resend":
        return _resend(kept, stored, letters, settings, args)
    return _list(stored, letters, args)


def _list(stored: DeadLetters, letters: list[DeadLetter], args: argparse.Namespace) -> int:
    for letter in letters:
        resent = letter.identity in stored.resent
        if args.json:
            print(json.dumps(letter.model_dump(mode="json") | {"resent": resent}))
        else:
            marks = " (truncated)" * letter.truncated + " (resent)" * resent
            _say(f"{letter.position}  {letter.at}  {letter.cause}{marks}")
    print(f"Dead letters: {len(letters):,}", file=sys.stderr if args.json else sys.stdout)
    return 0


def _resend(
    kept: KeptRecords,
    stored: DeadLetters,
    letters: list[DeadLetter],
    settings: Settings,
    args: argparse.Namespace,
) -> int:
    if args.all and not args.again:
        letters = [letter for letter in letters if letter.identity not in stored.resent]
    ready = []
    for letter in letters:
        if reason := stored.why_not_resend(letter, settings, again=args.again):
            _say(f"{letter.position} not resent: {reason}")
        else:
            ready.append(letter)
    if ready:
        asyncio.run(resend(kept, settings, ready))
    print(f"Resent {len(ready):,} of {len(letters):,}")
    if ready:
        print(
            "note: any that is refused again becomes a new dead letter, so list them again", file=sys.stderr
        )
    return 0 if len(ready) == len(letters) else 1


def _say(line: str) -> None:
    """A cause may quote a record, whose control characters must not reach the terminal."""
    print("".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in line))
