"""Every refusal is JSON: a stable `error` code and a `message` for people."""

from collections.abc import Mapping

from aiohttp import web
from aiohttp.typedefs import Handler

from ..runtime.backend import DiskFull, Overloaded, StandingBy, Unavailable

_PASSING = {
    StandingBy: (503, "standby"),
    DiskFull: (507, "disk_full"),
    Overloaded: (429, "too_many"),
    Unavailable: (503, "unavailable"),
}


class Refusal(Exception):
    def __init__(
        self, status: int, code: str, message: str, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(message)
        self.response = web.json_response({"error": code, "message": message}, status=status, headers=headers)


@web.middleware
async def refusals_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Refusal as refusal:
        return refusal.response
    except Unavailable as error:
        return Refusal(*_PASSING[type(error)], f"{error}; try again", {"Retry-After": "1"}).response
    except web.HTTPMethodNotAllowed as error:
        allowed = ", ".join(sorted(error.allowed_methods))
        return Refusal(405, "method_not_allowed", f"this path takes {allowed}", {"Allow": allowed}).response
    except web.HTTPNotFound:
        return Refusal(404, "not_found", "no such path; /openapi.json lists them").response
