"""Send many records, and know that each one arrived."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from ...models.errors import EbbtideError
from ..settings import Settings
from .clients import producer

CONFIRM_SECONDS = 30.0
BATCH_BYTES = 256 * 1024
_WINDOW = 5000

Record = tuple[bytes | None, bytes | None]
Records = dict[tuple[str, int], list[Record]]
"""Keys and values, by topic and partition."""


class Delivery:
    def __init__(self, client: Any) -> None:
        self.confirmed = 0
        self._client = client
        self._unconfirmed: deque[asyncio.Future[object]] = deque()

    async def send(self, topic: str, key: bytes | None, value: bytes | None) -> None:
        self._unconfirmed.append(await self._client.send(topic, value, key))
        if len(self._unconfirmed) >= _WINDOW:
            await self.confirm()

    async def confirm(self) -> None:
        """Wait for the broker to have everything so far. An idempotent producer would retry for ever."""
        while self._unconfirmed:
            if not self._unconfirmed[0].done():
                await asyncio.wait([self._unconfirmed[0]], timeout=CONFIRM_SECONDS)
            if not self._unconfirmed[0].done():
                raise TimeoutError(f"no answer in {CONFIRM_SECONDS:g} s")
            self._unconfirmed.popleft().result()
            self.confirmed += 1

    def abandon(self) -> None:
        for future in self._unconfirmed:
            if not future.cancel() and not future.cancelled():
                future.exception()  # or asyncio logs each one


@asynccontextmanager
async def delivering(settings: Settings) -> AsyncIterator[Delivery]:
    """The block ends once all that it sent is confirmed, or with an error that says how much was."""
    async with producer(settings) as client:
        delivery = Delivery(client)
        try:
            yield delivery
            await delivery.confirm()
        except (KafkaError, TimeoutError) as error:
            raise EbbtideError(
                f"Kafka confirmed the first {delivery.confirmed:,} records and then failed ({error}); "
                "some later ones may have arrived"
            ) from None
        finally:
            delivery.abandon()


async def send(producer: AIOKafkaProducer, records: Records) -> None:
    """Returns once the broker has confirmed them all. No batch is sent before the one ahead of it is in."""
    await asyncio.gather(
        *(_send_in_order(producer, *place, batch) for place, batch in records.items() if batch)
    )


async def _send_in_order(
    producer: AIOKafkaProducer, topic: str, partition: int, records: list[Record]
) -> None:
    """Whole batches cost a fraction of what a `send` for each record does. The list is emptied on the way."""
    batch = producer.create_batch()
    records.reverse()
    while records:
        key, value = records.pop()
        if batch.append(key=key, value=value, timestamp=None) is None:
            await (await producer.send_batch(batch, topic, partition=partition))
            batch = producer.create_batch()
            batch.append(key=key, value=value, timestamp=None)
    await (await producer.send_batch(batch, topic, partition=partition))
