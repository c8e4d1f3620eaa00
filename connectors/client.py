"""Calls a platform's API. An error says what happened, and never quotes an answer or a header."""

import asyncio
import math
import os
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import quote, urlencode
from urllib.request import getproxies, proxy_bypass

import aiohttp
import orjson
from yarl import URL

from ..models.errors import EbbtideError

_TIMEOUT_SECONDS = 20.0
_MOST_BYTES = 64 * 1024 * 1024
_MOST_TRIES, _TRIES_IF_FALTERING, _FALTER_SECONDS = 8, 3, 0.25
_CHAT_IN_PATH = re.compile(r"(?<=/requests/)[^/]+|(?<=/conversations/)(?!search)[^/]+")
"""Errors show in `/ready`, which needs no token."""
_LATELY_SECONDS = 60.0
_SAME_CLOCK_SECONDS = 3.0
_LONGEST_WAIT_SECONDS = 3600.0


class PlatformError(EbbtideError):
    """The call failed. One that changes something may have taken effect all the same."""


class Faltered(PlatformError):
    """The server failed, or the connection broke."""


class Refused(PlatformError):
    """The call took no effect."""


class NotUnderstood(Refused):
    """The fault is in the call, or in the address."""


class NotFound(NotUnderstood):
    pass


class RateLimited(Refused):
    pass


def segment(name: object) -> str:
    """An id as one step of a path, whatever it holds."""
    return quote(str(name), safe="").replace(".", "%2E")


class Client:
    def __init__(self, url: str, headers: Mapping[str, str]) -> None:
        self._url = URL(url.rstrip("/"))
        self._headers = {"Accept": "application/json", "User-Agent": "ebbtide", **headers}
        self._session: aiohttp.ClientSession | None = None
        self._proxy = None if proxy_bypass(self._url.host or "") else getproxies().get(self._url.scheme)
        self._allowed_at = -math.inf
        self.calls = 0
        self.skew_seconds = 0.0
        """How far the platform's clock is ahead of ours. It can read up to a second low."""

    @property
    def limited_seconds(self) -> float:
        """For how much longer the platform has asked to be left alone."""
        return max(self._allowed_at - time.monotonic(), 0.0)

    @property
    def was_limited_lately(self) -> bool:
        return time.monotonic() < self._allowed_at + _LATELY_SECONDS

    @property
    def lag_seconds(self) -> float:
        """How far the platform's clock is behind ours, where that is beyond doubt."""
        return -self.skew_seconds if self.skew_seconds < -_SAME_CLOCK_SECONDS else 0.0

    def platform_time(self) -> float:
        return time.time() + self.skew_seconds

    def now(self) -> float:
        """By the slower of the two clocks, since silence is measured against the platform's times."""
        return time.time() - self.lag_seconds

    async def aclose(self) -> None:
        if self._session:
            await self._session.close()

    async def read(self, path: str, body: object = None, **query: object) -> Any:
        """A call that changes nothing, so it is tried again. With a `body` it is a POST."""
        tries = 0
        while True:
            while self.limited_seconds:  # noqa: ASYNC110
                await asyncio.sleep(self.limited_seconds)
            try:
                return await self._call("GET" if body is None else "POST", path, body, query, 2**tries)
            except RateLimited:
                if (tries := tries + 1) >= _MOST_TRIES:
                    raise
            except Faltered:  # or a flaky platform would never let a long list end
                if (tries := tries + 1) >= _TRIES_IF_FALTERING:
                    raise
                await asyncio.sleep(_FALTER_SECONDS)

    async def write(self, method: str, path: str, body: object = None) -> Any:
        """It never waits or tries again, since what was checked before it would no longer hold."""
        if self.limited_seconds:
            raise RateLimited("the platform's rate limit has been reached")
        return await self._call(method, path, body, {}, 1)

    async def _call(
        self, method: str, path: str, body: object, query: Mapping[str, object], pause: int
    ) -> Any:
        self._session = self._session or aiohttp.ClientSession(
            headers=self._headers,
            timeout=aiohttp.ClientTimeout(_TIMEOUT_SECONDS),
            cookie_jar=aiohttp.DummyCookieJar(),
        )
        url = URL(f"{self._url}{path}?{urlencode(query, quote_via=quote)}".rstrip("?"), encoded=True)
        self.calls, call = self.calls + 1, f"{method} {_CHAT_IN_PATH.sub('ID', path)}"
        try:
            async with self._session.request(
                method, url, json=body, allow_redirects=False, proxy=self._proxy
            ) as response:
                self._note_clock_and_limit(response, pause)
                self._check(response, call)
                content = bytearray()
                async for chunk in response.content.iter_any():
                    content += chunk
                    if len(content) > _MOST_BYTES:
                        raise PlatformError(f"the answer to {call} is over {_MOST_BYTES >> 20} MB")
        except aiohttp.ClientConnectorError as error:
            # aiohttp sends a PUT again if a kept connection breaks, and the first may have arrived.
            kind = PlatformError if method == "PUT" else Refused
            raise kind(f"cannot reach {self._url.origin()}: {_cause_of(error)}") from None
        except TimeoutError:
            raise PlatformError(f"{self._url.origin()} did not answer in {_TIMEOUT_SECONDS:g} s") from None
        except (aiohttp.ClientError, OSError) as error:
            raise Faltered(f"the call to {self._url.origin()} broke off: {type(error).__name__}") from None
        try:
            return orjson.loads(content) if content else None
        except orjson.JSONDecodeError:
            raise PlatformError(f"{self._url} does not answer in JSON; `url` must be the API's") from None

    def _check(self, response: aiohttp.ClientResponse, call: str) -> None:
        if (status := response.status) < 300:
            return
        if status < 400:
            target = re.match(r"https?://[\w.:-]+", response.headers.get("Location", ""))
            where = f" to {target[0]}" if target else ""
            raise Refused(f"{self._url} redirects{where}, and the token follows no redirect; check `url`")
        if status == 401:
            raise Refused("the platform refuses the token (401): it is wrong, has expired or was revoked")
        if status == 403:
            raise Refused(
                f"the token may not {call} (403); check `account`, and use an administrator's token"
            )
        if status == 429:
            raise RateLimited("the platform's rate limit has been reached")
        is_final = status < 500 and status != 408
        kind = NotFound if status in (404, 410) else NotUnderstood if is_final else Faltered
        raise kind(f"the platform answers {call} with status {status}")

    def _note_clock_and_limit(self, response: aiohttp.ClientResponse, pause: float) -> None:
        headers = response.headers
        if (date := _time_in(headers.get("Date"))) is not None:
            self.skew_seconds = date - time.time()
        now, asked = self.platform_time(), headers.get("Retry-After")
        if asked and response.status in (429, 503):
            wait = _number_in(asked) or (_time_in(asked) or 0.0) - now
        elif response.status == 429 or headers.get("X-RateLimit-Remaining") == "0":
            wait = _number_in(headers.get("X-RateLimit-Reset")) - now
        else:
            return
        wait = min(wait if wait > 0 else pause, _LONGEST_WAIT_SECONDS)
        self._allowed_at = max(self._allowed_at, time.monotonic() + wait)


def _cause_of(error: aiohttp.ClientConnectorError) -> str:
    if isinstance(error, aiohttp.ClientSSLError):
        return "TLS failed; check its certificate, and whether it is https or http"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "no host has that name"
    return os.strerror(error.errno) if error.errno else "no connection"


def _time_in(header: str | None) -> float | None:
    with suppress(ValueError, TypeError, OverflowError):
        return parsedate_to_datetime(header or "").timestamp()
    return None


def _number_in(header: str | None) -> float:
    with suppress(ValueError):
        if math.isfinite(number := float(header or "")):
            return number
    return 0.0
