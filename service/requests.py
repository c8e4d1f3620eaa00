"""Reads a request's body and query, within limits."""

import asyncio
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from aiohttp import web
from pydantic import BaseModel, ValidationError

from ..models.errors import explain
from .errors import Refusal

_BODY_SECONDS = 10.0

_Asked = TypeVar("_Asked", bound=BaseModel)


class Allowance:
    """How much of something all requests together may hold at once."""

    def __init__(self, most: int, what: str) -> None:
        self._left = most
        self._refusal = f"over {most:,} {what} at once; try again in a moment"

    @contextmanager
    def taking(self, amount: int = 1) -> Iterator[None]:
        if amount > self._left:
            raise Refusal(429, "too_many", self._refusal, {"Retry-After": "1"})
        self._left -= amount
        try:
            yield
        finally:
            self._left += amount


def validated(kind: type[_Asked], fields: Mapping[str, Any]) -> _Asked:
    try:
        return kind.model_validate(dict(fields))
    except ValidationError as error:
        raise Refusal(400, "bad_request", explain(error)) from None


def check_size(size: int | None, most_bytes: int) -> None:
    if size and size > most_bytes:
        raise Refusal(413, "too_large", f"the body is over the limit of {most_bytes} bytes")


async def read_body(request: web.Request, most_bytes: int) -> bytes:
    check_size(request.content_length, most_bytes)
    body = bytearray()
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            async for chunk in request.content.iter_any():
                body += chunk
                check_size(len(body), most_bytes)
    except TimeoutError:
        raise Refusal(408, "timeout", f"the body did not arrive within {_BODY_SECONDS:.0f} s") from None
    except (web.RequestPayloadError, ConnectionError):
        raise Refusal(400, "bad_request", "the body is cut short, or not encoded as it says") from None
    return bytes(body)
