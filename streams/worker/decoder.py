"""Reads the input topics' records, with the schema registry where they need it."""

from ...runtime.intake import Fetched, InputDecoder
from ..registry import Registry
from ..settings import Settings


class TopicDecoder(InputDecoder):
    def __init__(self, settings: Settings) -> None:
        self._registry = Registry(settings.registry)
        super().__init__(settings, self._registry.to_json)

    async def fetch_schemas(self, fetched: Fetched) -> None:
        """Call it before `decoding`. It raises `RegistryUnavailable` while the registry is down."""
        await self._registry.fetch(self._registry.frame(it) for records in fetched.values() for it in records)
