"""Entry point. Each command is a module in `commands` or `analysis`."""

import argparse
import atexit
import gc
import importlib
import keyword
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

COMMANDS = {
    "demo": "run a worker on simulated traffic and show what it sends",
    "init": "check a chat platform's token, import its history, and write the report and the settings",
    "import": "copy a chat platform's history to an archive",
    "run": "do the whole job in one process, with no Kafka",
    "worker": "turn Kafka events into closure signals, routing scores and residuals",
    "serve": "serve events, signals, routing and the dashboard over HTTP, on Kafka",
    "feed": "put a file's events on the input topics",
    "check": "show how sample records are read, and why any is refused",
    "presets": "print a vendor's preset, to read or edit",
    "dead-letters": "list refused records, or send them again",
    "erase": "remove a customer from the state, and from archives",
    "simulate": "simulate a contact centre",
    "replay": "run the engine over files",
    "archive": "copy events to Parquet",
    "fit": "estimate a model",
    "publish": "put a model into use, or roll back",
    "retrain": "archive, fit, and publish if the new model is better",
    "backtest": "compare closure rules on history",
    "tune": "fit a model and choose the closure rule with the shortest wait",
    "evaluate": "test a model's fit on held-out data",
    "what-if": "simulate a centre: the agents that a closure rule saves, and how to route",
    "plan": "find how many chats each agent should hold",
    "report": "turn a log into a one-page report with a recommendation",
}
_ANALYSIS = ("simulate", "replay", "fit", "backtest", "tune", "evaluate", "what-if", "plan", "report")

# What many commands share, in the order that help lists it after a command's own flags.
_SHARED_FLAGS = {
    "other inputs": ("--assignments", "--presence"),
    "settings": ("--config", "--bootstrap", "--prefix", "--read-from", "--help"),
}
_SHARED_GROUPS = ("closure rule", "other inputs", "which conversations", "how to read files", "settings")


def _put_own_flags_first(command: argparse.ArgumentParser) -> None:
    """Also cuts the usage line down to what is required. argparse has no public way to do either."""
    ungrouped = command._optionals._group_actions
    for title, flags in _SHARED_FLAGS.items():
        shared = [action for flag in flags for action in ungrouped if flag in action.option_strings]
        command.add_argument_group(title)._group_actions += shared
        ungrouped[:] = [action for action in ungrouped if action not in shared]
    ranks = {title: rank for rank, title in enumerate(_SHARED_GROUPS)}
    command._action_groups.sort(key=lambda group: ranks.get(str(group.title).partition(" (")[0], -1))
    usage = argparse.HelpFormatter(command.prog)
    usage.add_usage(None, [it for it in command._actions if it.required or not it.option_strings], [], "")
    command.usage = command.usage or f"{usage.format_help().strip()} [options]".replace("%", "%%")


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ebbtide", description="Closure signals and routing scores for messaging contact centres."
    )
    parser.add_argument("--version", action="version", version=f"ebbtide {version('ebbtide')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        if name == chosen:  # importing every command would cost seconds
            folder = "analysis" if name in _ANALYSIS else "commands"
            file = name.replace("-", "_") + "_" * keyword.iskeyword(name)
            module = importlib.import_module(f".{folder}.{file}", __package__)
            module.add_arguments(command)
            _put_own_flags_first(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    from ..models.errors import EbbtideError

    atexit.register(gc.freeze)  # or Python spends half a second on the compiler's objects as it exits
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        args = _parser(words[0] if words else None).parse_args(words)
        return int(args.run(args) or 0)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (EbbtideError, OSError) as error:
        print(f"ebbtide {words[0]}: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
