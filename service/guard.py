"""Who may use the service.

Without a token it listens on loopback, where the threat is a web page in the operator's browser: one that
sends a request across sites, or whose own name has been pointed at 127.0.0.1. Browsers label both with
headers that a page cannot forge, and other clients need no header at all.
"""

import base64
import hashlib
import hmac
import ipaddress
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from ..models.errors import EbbtideError
from ..runtime.probes import LIVE_PATHS, READY_PATHS
from .errors import Refusal

WEBHOOK_PATH, OWNER_PATH = "/webhook", "/owner"
SWITCH_PATHS = ("/pause", "/resume")
_OPEN_PATHS = ("/health", OWNER_PATH, *LIVE_PATHS, *READY_PATHS)
_READING = ("GET", "HEAD")


def check_exposure(host: str, token: str | None, webhook_url: str | None = None) -> None:
    advice = "needs a token: set EBBTIDE_TOKEN, or give --token-file"
    if not token and not is_loopback(host):
        raise EbbtideError(f"listening on {host or 'every address'} {advice}")
    if not token and webhook_url and not is_loopback(urlsplit(webhook_url).hostname or ""):
        raise EbbtideError(f"a proxy for `webhook_url` makes every route public, so it {advice}")


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def guard(token: str | None) -> Middleware:
    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path == WEBHOOK_PATH:  # its signature is checked instead, and Tiledesk sends an Origin
            return await handler(request)
        _refuse_other_sites(request)
        if not token:
            _refuse_other_names(request)
        elif request.method == "GET" and _matches(request.query.get("token", ""), token):
            return _sign_in(request, token)
        elif request.path not in _OPEN_PATHS and not _carries(request, token):
            raise Refusal(
                401,
                "unauthorized",
                "send 'Authorization: Bearer TOKEN'; in a browser, give the token as the password",
                {"WWW-Authenticate": 'Basic realm="Ebbtide", charset="UTF-8"'},
            )
        return await handler(request)

    return middleware


def _refuse_other_sites(request: web.Request) -> None:
    headers = request.headers
    if request.method in _READING and headers.get("Sec-Fetch-Dest") == "document":
        return  # a link followed from elsewhere: that page cannot read the answer
    if site := headers.get("Sec-Fetch-Site"):
        foreign = site not in ("same-origin", "none")
    else:
        foreign = "Origin" in headers and headers["Origin"].partition("://")[2] != headers.get("Host")
    if foreign:
        raise Refusal(403, "cross_site", "requests from another site's pages are refused")


def _refuse_other_names(request: web.Request) -> None:
    try:
        name = urlsplit("//" + request.headers.get("Host", "localhost")).hostname or ""
    except ValueError:
        name = ""
    if not is_loopback(name):
        raise Refusal(403, "unknown_host", "without a token, address the service as localhost or 127.0.0.1")


def _carries(request: web.Request, token: str) -> bool:
    scheme, _, credentials = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return _matches(credentials.strip(), token)
    if scheme.lower() == "basic":
        return _matches(_password(credentials), token)
    name, value = _cookie(token)
    # An `Origin` has been found to be this site's, so the dashboard's own switch was pressed.
    is_switch = request.path in SWITCH_PATHS and "Origin" in request.headers
    return (request.method in _READING or is_switch) and _matches(request.cookies.get(name, ""), value)


def _password(credentials: str) -> str:
    try:
        return base64.b64decode(credentials).decode().partition(":")[2]
    except ValueError:
        return ""


def _sign_in(request: web.Request, token: str) -> web.Response:
    """Trade `?token=` for a cookie that can only read and pause, and take the token out of the address."""
    clean = request.rel_url.without_query_params("token")
    response = web.Response(status=303, headers={"Location": "/" + str(clean).lstrip("/")})
    response.set_cookie(*_cookie(token), httponly=True, samesite="Lax")
    return response


def _cookie(token: str) -> tuple[str, str]:
    """Cookies ignore ports, so the name differs by token: two services on a host keep their own."""
    digest = hmac.new(_bytes(token), b"ebbtide cookie", hashlib.sha256).hexdigest()
    return f"ebbtide-{digest[:8]}", digest[8:]


def _matches(given: str, wanted: str) -> bool:
    return hmac.compare_digest(_bytes(given), _bytes(wanted))


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")
