"""What `publish`, `archive`, `retrain` and `dead-letters` need of Kafka."""

import asyncio
from collections.abc import Sequence

from aiokafka.errors import KafkaError

from ...engine.erasure import digest_of
from ...models.errors import EbbtideError
from ...runtime.backend import Inputs
from ...runtime.fetched import FetchedRecord
from ...runtime.journal import Entry, write_entries
from ...runtime.tools.dead_letters import RESENT
from ...runtime.tools.history import Cursor, ReadFrom
from ..kafka.clients import admin, producer
from ..kafka.delivery import delivering, send
from ..kafka.metadata import describe_topics, partitions_of
from ..kafka.reading import read_topics
from ..kafka.topics import COMPACTION_LAG, create_topics, describe_configs, ensure_topics
from ..settings import Settings
from .feed import send_posted
from .history_reader import HistoryReader

_CONFIRM_SECONDS = 60.0


class KafkaRecords:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    async def read(self, topic: str) -> list[FetchedRecord] | None:
        name = self._settings.topic(topic)
        return (await read_topics(self._settings, [name])).get(name)

    async def send_model(self, key: bytes, value: bytes) -> None:
        await ensure_topics(self._settings)
        try:
            async with producer(self._settings) as client, asyncio.timeout(_CONFIRM_SECONDS):
                await client.send_and_wait(self._settings.topic("models"), value, key, partition=0)
        except (KafkaError, TimeoutError) as error:
            raise EbbtideError(
                f"Kafka did not confirm the model ({str(error) or 'no answer'}); "
                "`ebbtide publish --list` shows whether it arrived"
            ) from None

    async def resend(
        self,
        records: Sequence[FetchedRecord],
        inputs: Inputs,
        marks: Sequence[bytes],
    ) -> None:
        await self._create_marks()
        async with delivering(self._settings) as delivery:
            for record in records:
                await delivery.send(record.topic, record.key, record.value)
            await send_posted(delivery, self._settings, inputs)
            for mark in marks:
                await delivery.send(self._settings.topic(RESENT), mark, b"{}")

    async def erase(self, customer_id: str) -> str:
        """Through the journal, since only that reaches every pool."""
        settings, (journal, state) = self._settings, map(self._settings.topic, ("journal", "state"))
        (request,) = write_entries(Entry(None, [], None, erasures=[digest_of(customer_id)]))
        try:
            async with (
                admin(settings) as client,
                producer(settings) as writer,
                asyncio.timeout(_CONFIRM_SECONDS),
            ):
                if not (topics := await describe_topics(client, [journal])):
                    raise EbbtideError(f"the topic {journal} does not exist; check --prefix")
                await send(writer, {place: [(None, request)] for place in partitions_of(topics)})
                lag_ms = (await describe_configs(client, [state]))[state].get(COMPACTION_LAG)
        except (KafkaError, TimeoutError) as error:
            raise EbbtideError(
                f"Kafka did not confirm the request ({str(error) or 'no answer'}); try again"
            ) from None
        when = (
            f"within {int(lag_ms) / 3_600_000:g} hours"
            if lag_ms and int(lag_ms) < 2**62
            else f"at no fixed time: set {COMPACTION_LAG} on it"
        )
        return (
            f"The workers now erase the customer. Kafka drops their old records from {state} {when}. "
            "Those in the journal, the inputs and the dead letters go with those topics' retention."
        )

    def history(self, cursor: Cursor, read_from: ReadFrom) -> HistoryReader:
        return HistoryReader(self._settings, cursor, read_from)

    async def _create_marks(self) -> None:
        name = self._settings.topic(RESENT)
        try:
            async with admin(self._settings) as client:
                if not await describe_topics(client, [name]):
                    await create_topics(
                        client, self._settings, {name: {"cleanup.policy": "compact"}}, {name: 1}
                    )
        except (KafkaError, EbbtideError) as error:
            raise EbbtideError(f"nothing was resent, for want of the topic {name}: {error}") from None
