"""Everything that talks to Kafka. Names load on first use, since most commands have no need of Faust."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .plugin import Plugin, install
    from .routing import RoutingClient
    from .settings import Settings, load_settings

__all__ = ["Plugin", "RoutingClient", "Settings", "install", "load_settings"]

_HOMES = {
    "Plugin": "plugin",
    "RoutingClient": "routing",
    "Settings": "settings",
    "install": "plugin",
    "load_settings": "settings",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
