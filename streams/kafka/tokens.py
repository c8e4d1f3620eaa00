"""OAUTHBEARER tokens, from an OAuth 2 token endpoint, from a file, or from AWS's signer for MSK."""

import asyncio
import base64
import http.client
import json
import logging
import re
import threading
import time
import urllib.request
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import quote_plus, urlencode

from aiokafka.abc import AbstractTokenProvider

from .credentials import Certificates, TokenSource

_REQUEST_SECONDS = 5.0
_RENEW_AFTER = 0.5
"""Of a token's lifetime. Connections are renewed later than this, so they get the new token."""
_UNSTATED_LIFETIME_SECONDS = 60.0
_RETRY_SECONDS = 1.0
_MAX_BYTES = 1 << 20

_log = logging.getLogger(__name__)


class TokenUnavailable(OSError):
    """An `OSError`, so that aiokafka treats it as a failure to connect, and tries again."""


class _Token(NamedTuple):
    text: str
    lifetime_seconds: float


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Shared by all of a process's clients, including Faust's, which runs in a thread of its own."""

    def __init__(self, security: TokenSource) -> None:
        self.security = security
        self._lock = threading.Lock()
        self._text, self._failure = "", ""
        self._renew_at = self._expires_at = 0.0

    async def token(self) -> str:
        return await asyncio.to_thread(self._current)

    def extensions(self) -> dict[str, str]:
        return self.security.extensions

    def _current(self) -> str:
        if self.security.token_file:
            return _checked(_from_file(self.security))
        with self._lock:
            if time.time() >= self._renew_at:
                self._renew()
            if time.time() >= self._expires_at:
                raise TokenUnavailable(self._failure or "the token has expired already")
            return self._text

    def _renew(self) -> None:
        """If this fails, the token in hand serves until it expires."""
        asked_at = time.time()
        try:
            text, lifetime = (_from_aws if self.security.aws_region else _from_endpoint)(self.security)
            self._text, self._failure = _checked(text), ""
            self._renew_at, self._expires_at = asked_at + _RENEW_AFTER * lifetime, asked_at + lifetime
        except TokenUnavailable as error:
            self._failure, self._renew_at = str(error), time.time() + _RETRY_SECONDS
            if asked_at < self._expires_at:
                _log.warning("cannot renew the token, and will keep trying: %s", error)


_providers: list[TokenProvider] = []


def token_provider(security: TokenSource) -> TokenProvider:
    """The same one for equal settings, so that each connection does not ask for a token of its own."""
    if (provider := next((it for it in _providers if it.security == security), None)) is None:
        _providers.append(provider := TokenProvider(security))
    return provider


def _checked(token: object) -> str:
    if not isinstance(token, str) or not re.fullmatch(r"[!-~]+", token):
        raise TokenUnavailable("the token is empty, or holds characters that no bearer token does")
    return token


def _from_file(security: TokenSource) -> str:
    """Read for each connection, since something else renews it."""
    assert security.token_file
    try:
        with security.token_file.open(encoding="utf-8-sig", errors="replace") as file:
            return file.read(_MAX_BYTES).strip()
    except OSError as error:
        raise TokenUnavailable(f"cannot read token_file {security.token_file}: {error.strerror}") from None


def _from_aws(security: TokenSource) -> _Token:
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
    except ImportError:
        raise TokenUnavailable("aws_region needs AWS's signer: pip install 'ebbtide[msk]'") from None
    try:
        text, expires_at_ms = MSKAuthTokenProvider.generate_auth_token(security.aws_region)
    except Exception as error:  # botocore's errors share no base class with the signer's
        raise TokenUnavailable(f"AWS's signer gave no token: {type(error).__name__}: {error}") from None
    return _Token(text, expires_at_ms / 1000 - time.time())


def _from_endpoint(security: TokenSource) -> _Token:
    """The client credentials grant of RFC 6749."""
    assert security.token_url
    assert security.client_id
    assert security.client_secret
    login = f"{quote_plus(security.client_id)}:{quote_plus(security.client_secret.get_secret_value())}"
    form = {"grant_type": "client_credentials"} | ({"scope": security.scope} if security.scope else {})
    headers = {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}
    request = urllib.request.Request(security.token_url, urlencode(form).encode(), headers)
    try:
        with _opener(security).open(request, timeout=_REQUEST_SECONDS) as response:
            status, body = response.status, response.read(_MAX_BYTES)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise TokenUnavailable(f"token_url does not answer: {getattr(error, 'reason', error)}") from None
    if status != 200:
        raise TokenUnavailable(f"token_url answered {status}; check it, client_id, client_secret and scope")
    with suppress(ValueError, KeyError, TypeError):
        answer = json.loads(body)
        return _Token(answer["access_token"], float(answer.get("expires_in") or _UNSTATED_LIFETIME_SECONDS))
    raise TokenUnavailable("token_url did not answer with JSON that holds an access_token")


def _opener(security: TokenSource) -> urllib.request.OpenerDirector:
    """It follows no redirect, which would carry the secret elsewhere. It also trusts `ca_file`."""
    context = Certificates(ca_file=security.ca_file, x509_strict=security.x509_strict).context("security")
    context.load_default_certs()
    opener = urllib.request.OpenerDirector()
    opener.add_handler(urllib.request.ProxyHandler())
    opener.add_handler(urllib.request.HTTPHandler())
    opener.add_handler(urllib.request.HTTPSHandler(context=context))
    return opener
