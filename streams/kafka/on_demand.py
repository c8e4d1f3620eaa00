"""A client for a service that must answer in time, whether or not Kafka does."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from typing import Any

from aiokafka.errors import KafkaError

from ...models.errors import EbbtideError
from ...runtime.backend import Unavailable

_REQUEST_SECONDS = 10.0


class OnDemand:
    """It is opened on demand, and again after it has failed."""

    def __init__(self, connect: Callable[[], AbstractAsyncContextManager[Any]], *, is_shared: bool) -> None:
        self._connect, self._is_shared = connect, is_shared
        self._stack, self._lock = AsyncExitStack(), asyncio.Lock()
        self._client: Any = None

    @asynccontextmanager
    async def using(self) -> AsyncIterator[Any]:
        client = None
        try:
            async with asyncio.timeout(_REQUEST_SECONDS):
                async with self._lock:
                    client = self._client = self._client or await self._stack.enter_async_context(
                        self._connect()
                    )
                    if not self._is_shared:
                        yield client
                        return
                yield client
        except (KafkaError, OSError, EbbtideError) as error:
            if client is not None and client is self._client:
                await self.close()
            raise Unavailable(f"Kafka: {str(error) or f'no answer in {_REQUEST_SECONDS:g} s'}") from None

    async def close(self) -> None:
        stack, self._stack, self._client = self._stack, AsyncExitStack(), None
        await stack.aclose()
