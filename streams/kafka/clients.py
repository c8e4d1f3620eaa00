"""Kafka clients that fail quickly and clearly when they cannot connect, and always close."""

import asyncio
import logging
import random
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.conn import create_conn
from aiokafka.errors import KafkaError
from aiokafka.protocol.metadata import MetadataRequest

from ...models.errors import EbbtideError
from ..settings import Settings
from .internals import as_fetched, cancel_retries, network_client
from .tokens import TokenUnavailable

MAX_RECORD_BYTES = 4 * 1024 * 1024
"""The most that Ebbtide writes in one record, and the limit of the topics that it creates."""

_CONNECT_SECONDS = 8.0
_NEXT_ADDRESS_SECONDS = 0.3
_CLOSE_SECONDS = 3.0
_REQUEST_MS = 15_000
_STRICT_ONLY_ERRORS = range(78, 94)
"""OpenSSL's codes for what only its strict checks refuse, such as a CA without key usage."""


class BrokerUnavailable(EbbtideError):
    """No broker answered, or none accepted the security settings."""


def quieten_aiokafka() -> None:
    """For commands that report failures themselves: aiokafka logs every retry as an error."""
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)


def admin(settings: Settings) -> AbstractAsyncContextManager[AIOKafkaAdminClient]:
    return _connected(settings, AIOKafkaAdminClient, AIOKafkaAdminClient.close, {})


def producer(settings: Settings, **options: Any) -> AbstractAsyncContextManager[AIOKafkaProducer]:
    """An idempotent producer. Closing does not wait long for unsent records: await their futures."""
    defaults = {"enable_idempotence": True, "max_request_size": MAX_RECORD_BYTES}
    return _connected(settings, AIOKafkaProducer, _stop_producer, defaults | options)


def reader(settings: Settings, **options: Any) -> AbstractAsyncContextManager[AIOKafkaConsumer]:
    """A `read_committed` consumer that is in no group: assign it partitions."""
    defaults = {
        "isolation_level": "read_committed",
        "enable_auto_commit": False,
        "auto_offset_reset": "earliest",
        "value_deserializer": as_fetched,
    }
    return _connected(settings, AIOKafkaConsumer, AIOKafkaConsumer.stop, defaults | options)


async def answering_address(settings: Settings) -> str:
    """The first bootstrap address to answer. aiokafka would wait out each silent one before the next."""
    options = settings.security.client_options()
    addresses = settings.bootstrap.split(",")
    random.shuffle(addresses)
    attempts = [
        asyncio.create_task(_try_address(address, turn * _NEXT_ADDRESS_SECONDS, options))
        for turn, address in enumerate(addresses)
    ]
    try:
        failures = []
        for attempt in asyncio.as_completed(attempts):
            if isinstance(outcome := await attempt, str):
                return outcome
            failures.append(outcome)
    finally:
        for task in attempts:
            task.cancel()
    raise BrokerUnavailable(_explain(settings, failures))


async def _try_address(address: str, delay_seconds: float, options: dict[str, Any]) -> str | Exception:
    await asyncio.sleep(delay_seconds)
    host, _, port = address.rpartition(":")
    try:
        async with asyncio.timeout(_CONNECT_SECONDS):
            connection = await create_conn(host.strip("[]"), int(port), client_id="ebbtide", **options)
            try:
                await connection.send(MetadataRequest([]))
            finally:
                connection.close()
    except (KafkaError, OSError, ValueError) as error:
        return error
    return address


def _explain(settings: Settings, failures: list[Exception]) -> str:
    """Other errors are not quoted, since a broker's refusal may repeat the credentials."""
    advice = "check the address, and the certificates and credentials if any"
    for error in failures:
        if isinstance(error, TokenUnavailable):
            return f"no token for the brokers at {settings.bootstrap}: {error}"
        if isinstance(error, ssl.SSLCertVerificationError):
            advice = f"its certificate was refused ({error.verify_message}); {advice}"
            if error.verify_code in _STRICT_ONLY_ERRORS:
                advice += ". With security.x509_strict = false, only the chain and the host name are checked"
            break
    return f"no Kafka broker answers at {settings.bootstrap} over {settings.security.protocol}; {advice}"


@asynccontextmanager
async def _connected(
    settings: Settings, kind: type[Any], close: Callable[[Any], Awaitable[None]], options: dict[str, Any]
) -> AsyncIterator[Any]:
    ours = {
        "bootstrap_servers": await answering_address(settings),
        "client_id": "ebbtide",
        "request_timeout_ms": _REQUEST_MS,
    }
    client = kind(**settings.client_options() | ours | options)
    try:
        await client.start()
        yield client
    finally:
        closing = asyncio.ensure_future(close(client))
        await asyncio.wait([closing], timeout=_CLOSE_SECONDS)
        if not closing.done() or closing.cancelled() or closing.exception():
            closing.cancel()
            with suppress(KafkaError, OSError):
                await network_client(client).close()


async def _stop_producer(client: AIOKafkaProducer) -> None:
    try:
        await client.stop()
    except asyncio.CancelledError:
        cancel_retries(client)  # `stop` waits for unsent records for ever, and the sender would keep retrying
        raise
