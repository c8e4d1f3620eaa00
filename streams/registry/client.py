"""Fetches schemas from a registry's HTTP API, and tells "no such schema" from "no answer"."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from urllib.parse import quote
from uuid import UUID

import aiohttp
import orjson
from pydantic import BaseModel, Field, ValidationError

from ...models.errors import EbbtideError
from .errors import RegistryUnavailable
from .settings import RegistrySettings

_REQUEST_SECONDS = 10.0
_CONNECTIONS = 16
_MAX_REFERENCES = 256
_NOT_FOUND_CODES = (40401, 40402, 40403)
"""The registry's own codes for a subject, a version and a schema. A bare 404 is a proxy or a wrong URL."""


class Reference(BaseModel):
    name: str
    subject: str
    version: int


class Schema(BaseModel):
    text: str = Field(alias="schema")
    type: str | None = Field(None, alias="schemaType")
    references: list[Reference] | None = None


class RegistryClient:
    def __init__(self, url: str, session: aiohttp.ClientSession) -> None:
        self._url, self._session = url, session

    async def schema(self, schema_id: int | UUID) -> Schema:
        route = "guids" if isinstance(schema_id, UUID) else "ids"
        return await self._get(f"/schemas/{route}/{schema_id}", "the registry does not know this id")

    async def imports(self, schema: Schema) -> dict[str, str]:
        """The text of all that the schema refers to, by name, each after those that it needs."""
        found: dict[str, str] = {}
        seen: set[str] = set()

        async def follow(referrer: Schema) -> None:
            for reference in referrer.references or ():
                if reference.name in seen:
                    continue
                seen.add(reference.name)
                if len(seen) > _MAX_REFERENCES:
                    raise EbbtideError(f"it has more references than the limit of {_MAX_REFERENCES}")
                version = f"/subjects/{quote(reference.subject, safe='')}/versions/{reference.version}"
                imported = await self._get(
                    f"{version}?deleted=true",  # records outlive a soft deletion
                    f"it refers to version {reference.version} of {reference.subject}, which is not there",
                )
                await follow(imported)
                found[reference.name] = imported.text

        await follow(schema)
        return found

    async def _get(self, path: str, if_missing: str) -> Schema:
        try:
            async with self._session.get(self._url + path, allow_redirects=False) as response:
                status, body = response.status, await response.read()
        except (aiohttp.ClientError, OSError) as error:
            raise self._unavailable(f"gave no answer: {str(error) or 'timed out'}") from None
        if status == 404 and _error_code(body) in _NOT_FOUND_CODES:
            raise EbbtideError(if_missing)
        if status in (401, 403):
            raise self._unavailable(f"refused the credentials under [registry] (HTTP {status})")
        if status >= 500 or status == 429:
            raise self._unavailable(f"is failing (HTTP {status})")
        with suppress(ValidationError):
            return Schema.model_validate_json(body)
        raise self._unavailable(f"answered {path} with no schema (HTTP {status}); check [registry] url")

    def _unavailable(self, why: str) -> RegistryUnavailable:
        return RegistryUnavailable(f"the schema registry at {self._url} {why}")


@asynccontextmanager
async def connect(settings: RegistrySettings) -> AsyncIterator[RegistryClient]:
    try:
        tls = settings.context("registry") if settings.url.startswith("https") else None
    except EbbtideError as error:
        raise RegistryUnavailable(str(error)) from None
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=tls or True, limit=_CONNECTIONS),
        headers=settings.headers(),
        timeout=aiohttp.ClientTimeout(sock_connect=_REQUEST_SECONDS, sock_read=_REQUEST_SECONDS),
    ) as session:
        yield RegistryClient(settings.url, session)


def _error_code(body: bytes) -> object:
    with suppress(orjson.JSONDecodeError, AttributeError):
        return orjson.loads(body).get("error_code")
    return None
