"""The flags of the HTTP service, which `run` and `serve` share."""

import argparse
import os
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import get_args

from pydantic import ValidationError

from ..connectors.adapters import platform_of
from ..connectors.connector import Connector
from ..engine.routing.router import RoutingOptions
from ..engine.routing.settings import PolicyName
from ..models.errors import EbbtideError, explain
from ..runtime.backend import Backend
from ..runtime.routing import ScoreReader
from ..runtime.settings import RuntimeSettings
from ..service.app import Service
from ..service.dashboard import add_dashboard
from ..service.guard import check_exposure
from .options import add_setting, seconds

DEFAULT_PORT = 8080
HOST_HELP = "any but loopback needs a token"
PORT_HELP = f"default: {DEFAULT_PORT}; 0 takes any"

_SETTINGS = (
    (
        "--quiet-after",
        "quiet_after_seconds",
        seconds,
        "when a chat that waits on its customer is quiet (default: 240)",
    ),
    ("--quiet-weight", "quiet_weight", float, "what a quiet chat counts towards capacity (default: 1)"),
    ("--pick-gap", "pick_gap_seconds", seconds, "the least time between two picks of one agent (default: 0)"),
)
_HELP = {
    "horizon": "over which messages are expected",
    "pick_seconds": "how long an unconfirmed pick counts as load",
    "lapsed": "whether agents who let a conversation lapse come last for it",
    "stale_seconds": "fall back to lightest load when the worker is this far behind",
    "close_confidence": "the P(over) that POST /closable asks for when nobody waits",
    "close_floor": "the P(over) that it asks for when many customers wait",
}


def add_service(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--token-file", type=Path, metavar="FILE", help="or set EBBTIDE_TOKEN")
    group = parser.add_argument_group("routing")
    add_setting(
        group,
        "--policy",
        "policy",
        choices=get_args(PolicyName),
        help="how agents are ranked (default: ll-hp)",
    )
    for flag, name, kind, meaning in _SETTINGS:
        add_setting(group, flag, name, type=kind, metavar="TIME" if kind is seconds else "X", help=meaning)
    for name, meaning in _HELP.items():
        field = RoutingOptions.model_fields[name]
        choices = get_args(field.annotation) or None
        group.add_argument(
            "--" + name.replace("_", "-"),
            default=field.default,
            choices=choices,
            metavar=None if choices else "X",
            help=f"{meaning} (default: {field.default})",
        )


def service_from(args: argparse.Namespace, settings: RuntimeSettings, host: str) -> Service:
    """With routing and the dashboard."""
    check_exposure(host, token := _token(args.token_file), settings.connector.webhook_url)
    service = Service(ScoreReader(_options(args), settings), token)
    add_dashboard(service)
    return service


def attach(service: Service, backend: Backend, settings: RuntimeSettings) -> Callable[[], Awaitable[object]]:
    """Returns what must run beside the service until it is cancelled."""
    if not settings.connector.is_given:
        service.attach(backend, settings)
        return service.picker.run
    connector = Connector(settings, platform_of(settings.connector), backend, service.client, service.picker)
    service.attach(backend, settings, connector)
    return connector.run


def _options(args: argparse.Namespace) -> RoutingOptions:
    try:
        return RoutingOptions(**{name: getattr(args, name) for name in _HELP})
    except ValidationError as error:
        raise EbbtideError(explain(error)) from None


def _token(path: Path | None) -> str | None:
    if path is None:
        token = os.environ.get("EBBTIDE_TOKEN", "").strip()
    elif not (token := path.read_text(encoding="utf-8-sig", errors="replace").strip()):
        raise EbbtideError(f"the token file {path} is empty")
    if not (token.isascii() and token.isprintable()):
        raise EbbtideError("the token must be one line of printable ASCII, as it travels in a header")
    return token or None
