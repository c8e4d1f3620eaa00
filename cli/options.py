"""Flags that several commands share, and the settings that they make."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, get_args

from ..engine.closure.rule import RuleName
from ..models.errors import EbbtideError
from ..offline.display.durations import parse_duration, parse_share
from ..offline.paths import paths_in
from ..streams.settings import Settings, load_settings

DEFAULT_CONFIG = Path("ebbtide.toml")
# Where a flag lands in the settings. Its `dest` is the setting's name, behind this prefix.
_SETTING = "setting:"
_RULE = "rule:"


def add_setting(parser: argparse._ActionsContainer, flag: str, name: str, **options: Any) -> None:
    """A flag that overrides the top-level setting `name`."""
    _add(parser, flag, _SETTING + name, options)


def _add(parser: argparse._ActionsContainer, flag: str, dest: str, options: dict[str, Any]) -> None:
    if "choices" not in options and "action" not in options:
        options.setdefault("metavar", flag.lstrip("-").upper())
    parser.add_argument(flag, dest=dest, default=None, **options)


def is_given(args: argparse.Namespace, name: str) -> bool:
    """Whether a flag set this top-level setting."""
    return getattr(args, _SETTING + name, None) is not None


def add_config(parser: argparse.ArgumentParser) -> None:
    if "--config" not in parser._option_string_actions:
        parser.add_argument("--config", type=Path, metavar="FILE", help="settings, as TOML")


def use_default_config(args: argparse.Namespace) -> None:
    """The file that `ebbtide init` writes, if it is here and no other is named."""
    if args.config is None and DEFAULT_CONFIG.is_file():
        args.config = DEFAULT_CONFIG


def add_kafka(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_setting(parser, "--bootstrap", "bootstrap", metavar="HOST:PORT", help="a Kafka broker")
    add_setting(parser, "--prefix", "prefix", metavar="P", help="of topic names (default: ebbtide.)")


def _argument(parse: Callable[[str], float]) -> Callable[[str], float]:
    """argparse would put a message of its own in place of a `ValueError`'s."""

    def parse_argument(text: str) -> float:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse_argument


seconds, share = _argument(parse_duration), _argument(parse_share)


def terms(text: str) -> int | Literal["auto"]:
    if text == "auto":
        return "auto"
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} must be a whole number, or auto")
    return int(text)


def steps(text: str) -> float | list[float]:
    return [seconds(it) for it in text.split(",")] if "," in text else seconds(text)


def add_terms(parser: argparse._ActionsContainer, default: int | Literal["auto"]) -> None:
    meaning = "exponentials for each direction; auto picks by held-out likelihood"
    parser.add_argument(
        "--terms", type=terms, default=default, metavar="N", help=f"{meaning} (default: {default})"
    )


def add_return_window(parser: argparse._ActionsContainer) -> None:
    meaning = "how soon after a close a customer's next conversation counts as a return"
    add_setting(
        parser, "--return-window", "return_window_seconds", type=seconds, metavar="TIME", help=meaning
    )


def add_when_reply_owed(parser: argparse._ActionsContainer) -> None:
    meaning = "while a reply is owed: `signal` a reminder (default), or `close` all the same"
    _add(
        parser,
        "--when-reply-owed",
        _RULE + "when_reply_owed",
        {"choices": ["signal", "close"], "help": meaning},
    )


def add_present_timeout(parser: argparse._ActionsContainer, *, alias: bool = True) -> None:
    """With `alias`, the released name `--timeout` works too."""
    meaning = "your platform's timeout today, like 900 or 15m (default: what the closes show, if anything)"
    parser.add_argument("--present-timeout", type=seconds, metavar="TIME", help=meaning)
    if alias:
        parser.add_argument("--timeout", dest="present_timeout", type=seconds, help=argparse.SUPPRESS)


def add_rule(parser: argparse.ArgumentParser, *, engine: bool = True) -> None:
    """Without `engine`, only the flags that move a conversation's first close."""
    add_config(parser)
    group = parser.add_argument_group(
        "closure rule", "Flags override the rule in a tuned model file. A TIME is seconds, or like 15m or 2h."
    )
    add_setting(
        group, "--model", "model", metavar="M", help="a built-in name or a file (default: paper-sysbhp)"
    )

    def add(flag: str, name: str, help: str, **options: Any) -> None:
        _add(group, flag, _RULE + name, {"help": help, **options})

    def add_share(flag: str, name: str, help: str) -> None:
        add(flag, name, help, type=share, metavar="P")

    def add_time(flag: str, name: str, help: str) -> None:
        add(flag, name, help, type=seconds, metavar="TIME")

    switch = argparse.BooleanOptionalAction
    add("--rule", "name", "default: the model's own, or else zeta", choices=get_args(RuleName))
    add_share("--risk", "risk", "set the rule's threshold for this share of premature closes")
    add_share("--confidence", "confidence", "close by the ζ rule at this P(over) (default: 0.9)")
    add_time("--rule-timeout", "timeout_seconds", "close by a guarded timeout, after this much silence")
    add_time("--timeout", "timeout_seconds", argparse.SUPPRESS)
    add("--nudges", "nudges", "close after N unanswered agent messages", type=int, metavar="N")
    add_time("--nudge-gap", "nudge_gap_seconds", "the least spacing of nudges (default: 300)")
    add_time("--price", "price_seconds", "close by the learned rule, pricing a premature close at this")
    add("--adaptive", "adaptive", "steer the realised risk back to the target", action=switch)
    add_time("--idle-limit", "idle_limit_seconds", "when an unclosed conversation expires (default: a day)")
    thanks = "send `close`, not `reply_owed`, when the customer's last word is thanks"
    add("--close-on-thanks", "close_on_thanks", thanks, action=switch)
    promise = 'an agent\'s "let me check" leaves a reply owed (default: on)'
    add("--remind-on-wait", "remind_on_wait", promise, action=switch)
    add_when_reply_owed(group)
    add_return_window(group)
    if not engine:
        return
    add_share("--warn-confidence", "warn_confidence", "send `warn` first, at this lower P(over)")
    for flag, name, meaning in (
        ("--warn-after", "warn_after_seconds", "send `warn` after this much silence"),
        ("--reply-within", "reply_within_seconds", "send `reply_owed` this soon"),
    ):
        add(flag, name, f"{meaning}; for several steps, like 2m,5m", type=steps, metavar="TIME")
    add_time("--window", "window_seconds", "the channel's reply window: `reply_owed` comes before it ends")
    add("--shadow", "shadow", "send every signal to shadow-closures instead", action=switch)
    add_share("--holdout", "holdout", "do that for this share of conversations, to measure the risk")
    late = "how long a deadline waits for events under way (default: 5)"
    add_setting(group, "--lateness", "lateness_seconds", type=seconds, metavar="TIME", help=late)
    release = "when a conversation stops counting as load"
    add_setting(group, "--release", "release", choices=["on_closed", "on_signal"], help=release)


def check_model_output(args: argparse.Namespace) -> None:
    if args.out.is_dir():
        raise EbbtideError(f"--out {args.out} is a folder; name the model file to write")
    inputs = paths_in(args.messages, args.assignments, args.presence, args.config)
    if args.out.resolve() in [path.resolve() for path in inputs]:
        raise EbbtideError(f"--out {args.out} would overwrite an input")


def settings_from(args: argparse.Namespace) -> Settings:
    def given(prefix: str) -> dict[str, Any]:
        return {
            key.removeprefix(prefix): value for key, value in vars(args).items() if key.startswith(prefix)
        }

    return load_settings(getattr(args, "config", None), rule=given(_RULE), **given(_SETTING))
