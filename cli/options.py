"""Flags that several commands share, and the settings that they make."""

import argparse
from pathlib import Path
from typing import Any

from ..streams.settings import Settings, load_settings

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


def add_config(parser: argparse.ArgumentParser) -> None:
    if "--config" not in parser._option_string_actions:
        parser.add_argument("--config", type=Path, metavar="FILE", help="settings, as TOML")


def add_kafka(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_setting(parser, "--bootstrap", "bootstrap", metavar="HOST:PORT", help="a Kafka broker")
    add_setting(parser, "--prefix", "prefix", metavar="P", help="of topic names (default: ebbtide.)")


def add_rule(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    group = parser.add_argument_group("closure rule", "Flags override the rule in a tuned model file.")
    add_setting(
        group, "--model", "model", metavar="M", help="a built-in name or a file (default: paper-sysbhp)"
    )
    add_setting(
        group,
        "--lateness",
        "lateness_seconds",
        type=float,
        metavar="SECONDS",
        help="how long a deadline waits for events under way (default: 5)",
    )
    add_setting(
        group,
        "--release",
        "release",
        choices=["on_closed", "on_signal"],
        help="when a conversation stops counting as load",
    )
    for flag, name, options in _RULE_FLAGS:
        _add(group, flag, _RULE + name, dict(options))


_RULE_FLAGS: list[tuple[str, str, dict[str, Any]]] = [
    (
        "--confidence",
        "confidence",
        {"type": float, "metavar": "P", "help": "close by the ζ rule at this P(over) (default: 0.9)"},
    ),
    (
        "--timeout",
        "timeout_seconds",
        {"type": float, "metavar": "SECONDS", "help": "close by a fixed timeout"},
    ),
    ("--nudges", "nudges", {"type": int, "metavar": "N", "help": "close after N unanswered agent messages"}),
    (
        "--nudge-gap",
        "nudge_gap_seconds",
        {"type": float, "metavar": "SECONDS", "help": "the least spacing of nudges (default: 300)"},
    ),
    (
        "--warn-confidence",
        "warn_confidence",
        {"type": float, "metavar": "P", "help": "send `warn` first, at this lower P(over)"},
    ),
    (
        "--when-reply-owed",
        "when_reply_owed",
        {
            "choices": ["signal", "close"],
            "help": "if the customer wrote last: send `reply_owed` (default), or `close`",
        },
    ),
    (
        "--idle-limit",
        "idle_limit_seconds",
        {
            "type": float,
            "metavar": "SECONDS",
            "help": "when an unclosed conversation expires (default: a day)",
        },
    ),
]


def settings_from(args: argparse.Namespace) -> Settings:
    def given(prefix: str) -> dict[str, Any]:
        return {
            key.removeprefix(prefix): value for key, value in vars(args).items() if key.startswith(prefix)
        }

    return load_settings(getattr(args, "config", None), rule=given(_RULE), **given(_SETTING))
