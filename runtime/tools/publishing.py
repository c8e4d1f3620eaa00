"""The models topic: what has been published, and publishing more.

The topic is its own history. For each pool and queue it is read as a stack: a model is pushed, and a record
marked `rollback` pops one. That record also carries the model beneath, which is all that a worker needs.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import orjson

from ...engine.events import ModelUpdate
from ...engine.inputs.decoding import Decoder
from ...engine.inputs.mapping import Source
from ...engine.inputs.parsing import parse_record
from ...models.errors import EbbtideError
from ...models.model import Model, parse_model
from ..backend import KeptRecords
from ..intake import InputDecoder
from ..settings import RuntimeSettings


class Publication(NamedTuple):
    at: float
    pool: str
    queue: str | None
    model: Model | None
    """None gives the choice back to the pool's model, or to the worker's settings."""
    is_rollback: bool


async def read_publications(kept: KeptRecords, settings: RuntimeSettings) -> list[Publication]:
    """Oldest first, without the records that a worker would refuse."""
    topic, publications = settings.topic("models"), []
    records = [it for it in await kept.read("models") or () if it.value]
    if len({record.partition for record in records}) > 1:
        records.sort(key=lambda record: record.timestamp)
    decoder = InputDecoder(settings)
    for record in records:
        value = record.value or b""
        for update in decoder.decode(topic, value, math.inf).events:
            if isinstance(update, ModelUpdate):
                model = None if update.model is None else parse_model(update.model)
                content, at = parse_record(value), record.timestamp / 1000
                is_rollback = isinstance(content, dict) and content.get("rollback") is True
                publications.append(Publication(at, update.pool, update.queue, model, is_rollback))
    return publications


def stack_of(publications: Iterable[Publication], pool: str, queue: str | None) -> list[Publication]:
    """What has not been rolled back. The last is in force."""
    stack: list[Publication] = []
    for publication in (it for it in publications if (it.pool, it.queue) == (pool, queue)):
        if publication.is_rollback:
            del stack[-1:]
        # Two rollbacks at once pop twice and carry the same model; workers follow what is carried.
        if not publication.is_rollback or (stack[-1].model if stack else None) != publication.model:
            stack.append(publication)
    return stack


def in_force(publications: Iterable[Publication], pool: str) -> dict[str | None, Model]:
    """A pool's published models by queue, as its worker holds them."""
    latest = {it.queue: it.model for it in publications if it.pool == pool}
    return {queue: model for queue, model in latest.items() if model is not None}


async def publish_model(
    kept: KeptRecords,
    settings: RuntimeSettings,
    model: Model | None,
    pool: str,
    queue: str | None,
    *,
    rollback: bool = False,
) -> None:
    """Returns once it is durable. What a worker would refuse is not sent."""
    record = {"pool": pool, "queue": queue, "model": model and model.to_dict()}
    value, topic = orjson.dumps(record | ({"rollback": True} if rollback else {})), settings.topic("models")
    as_written = Decoder([Source(kind="models")]).decode(value, math.inf)
    if as_written.cause:
        raise EbbtideError(as_written.cause)
    if as_written.events != Decoder(settings.inputs()[topic]).decode(value, math.inf).events:
        raise EbbtideError(f"the settings map {topic} to another format, so a worker would misread the model")
    await kept.send_model(orjson.dumps([pool, queue]), value)
