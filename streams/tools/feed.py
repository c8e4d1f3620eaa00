"""Put events on the input topics."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable

import orjson

from ...engine.events import KIND_OF, Assignment, Event, Kind, Message, ModelUpdate, Presence
from ...runtime.backend import Inputs
from ...runtime.intake import own_record, own_refusal
from ..kafka.delivery import Delivery, delivering
from ..kafka.topics import ensure_topics
from ..settings import Settings


async def publish(
    settings: Settings,
    events: Iterable[Message | Assignment | Presence],
    *,
    now_is: float | None = None,
    speed: float = 1.0,
) -> Counter[Kind]:
    """Send events in the order given, and count them once the broker has confirmed them all.

    With `now_is`, timestamps move so that this time becomes the present, gaps are divided by `speed`, and
    no event is sent before it is due.
    """
    await ensure_topics(settings)
    counts: Counter[Kind] = Counter()
    async with delivering(settings) as delivery:
        start = time.time()
        for event in events:
            at = event.timestamp
            if now_is is not None:
                at = start + (at - now_is) / speed
                if at > time.time():
                    await delivery.confirm()
                    await asyncio.sleep(at - time.time())
            kind = KIND_OF[type(event)]
            await delivery.send(
                settings.topic(kind), _key_of(event), own_record(event._replace(timestamp=at))
            )
            counts[kind] += 1
    return counts


async def send_posted(delivery: Delivery, settings: Settings, inputs: Inputs) -> None:
    """Returns once the broker has them all. A worker reads the events as they are, whatever its sources."""
    for refused in inputs.refusals:
        await delivery.send(
            settings.topic("messages"), refused.conversation_id.encode(), own_refusal(refused)
        )
    for event in inputs.events:
        await delivery.send(settings.topic(KIND_OF[type(event)]), _key_of(event), own_record(event))
    for letter in inputs.dead_letters:
        await delivery.send(settings.topic("dead-letters"), None, letter)
    await delivery.confirm()


def _key_of(event: Event) -> bytes:
    if isinstance(event, ModelUpdate):
        return orjson.dumps([event.pool, event.queue])
    return (event.agent_id if isinstance(event, Presence) else event.conversation_id).encode()
