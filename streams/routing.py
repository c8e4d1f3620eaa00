"""The routing client: follows the scores topic and says who takes the next conversation."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Self

from ..engine.routing.early_close import Closable
from ..engine.routing.router import Pick, RoutingOptions
from ..runtime.routing import ScoreReader
from .routing_follower import follow
from .settings import Settings

__all__ = ["Closable", "Pick", "RoutingClient", "RoutingOptions"]


class RoutingClient(ScoreReader):
    """Use `connect` to have it follow Kafka, or build one and pass it records with `consume`."""

    @classmethod
    @asynccontextmanager
    async def connect(cls, settings: Settings, options: RoutingOptions | None = None) -> AsyncIterator[Self]:
        """A client that has read every score so far, and keeps up while the block runs."""
        client = cls(options, settings)
        async with follow(settings, client.consume):
            yield client
