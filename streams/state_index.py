"""Looks up keys in a partition of the `state` topic, by remembering where each was last written."""

from collections.abc import Collection

from aiokafka import AIOKafkaConsumer, TopicPartition

from .kafka.reading import offset_spans, read_spans


class StateIndex:
    """It reads only when it is asked: the whole partition at first, and then what is new."""

    def __init__(self, partition: TopicPartition) -> None:
        self._partition = partition
        self._offsets: dict[bytes, int] = {}
        self._read_up_to = 0

    async def read(self, consumer: AIOKafkaConsumer, keys: Collection[bytes]) -> dict[bytes, bytes]:
        values = await self._catch_up(consumer, keys)
        for key in self._offsets.keys() & keys - values.keys():
            span = range(self._offsets[key], self._offsets[key] + 1)
            async for _, (record,) in read_spans(consumer, {self._partition: span}):
                values[key] = record.value if record.key == key else None
        if self._offsets.keys() & keys - values.keys():  # written again and compacted meanwhile, or deleted
            values |= await self._catch_up(consumer, keys)
        return {key: value for key, value in values.items() if value is not None}

    async def _catch_up(
        self, consumer: AIOKafkaConsumer, keys: Collection[bytes]
    ) -> dict[bytes, bytes | None]:
        """Returns the values of those `keys` that it passes."""
        kept, values = (await offset_spans(consumer, [self._partition]))[self._partition], {}
        if self._read_up_to > kept.stop:  # the log was truncated
            self._offsets, self._read_up_to = {}, 0
        unread = range(max(self._read_up_to, kept.start), kept.stop)
        async for _, records in read_spans(consumer, {self._partition: unread}):
            for record in records:
                if (key := record.key or b"") in keys:
                    values[key] = record.value
                if record.value is None:
                    self._offsets.pop(key, None)
                else:
                    self._offsets[key] = record.offset
            self._read_up_to = records[-1].offset + 1
        self._read_up_to = kept.stop
        return values
