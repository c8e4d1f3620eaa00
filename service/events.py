"""`POST /events`."""

import asyncio

from aiohttp import web
from prometheus_client import Counter

from ..models.errors import EbbtideError
from ..runtime.backend import Backend, Unavailable
from ..runtime.posting import PostDecoder, Posted, records_in
from ..runtime.settings import RuntimeSettings
from ..runtime.supervisor import in_turns, run_here
from .errors import Refusal
from .requests import Allowance, check_size, read_body

MAX_EVENTS_BYTES = 4 * 1024 * 1024
MAX_RECORDS = 50_000
_MOST_REQUESTS = 256
_MOST_BYTES = 8 * MAX_EVENTS_BYTES


class EventRoutes:
    def __init__(self, backend: Backend, settings: RuntimeSettings) -> None:
        self._backend = backend
        self._decoder = PostDecoder(settings)
        self._requests = Allowance(_MOST_REQUESTS, "requests with events")
        self._bytes = Allowance(_MOST_BYTES, "bytes of events")
        self._running_program = asyncio.Lock()
        records = Counter("ebbtide_posted_records", "What was posted", ["outcome"], registry=backend.registry)
        self._accepted, self._ignored, self._refused = map(records.labels, ("accepted", "ignored", "refused"))
        self._put_off = Counter("ebbtide_posts_put_off", "Posts to be sent again", registry=backend.registry)

    def add_to(self, app: web.Application) -> None:
        app.router.add_post("/events", self._post)

    async def _post(self, request: web.Request) -> web.Response:
        check_size(request.content_length, MAX_EVENTS_BYTES)
        try:
            with self._requests.taking(), self._bytes.taking(_size_to_allow(request)):
                body = await read_body(request, MAX_EVENTS_BYTES)
                with self._backend.receiving():
                    posted = await self._decode(body, request.query.get("topic"))
                    if posted.events or posted.dead_letters:
                        await self._backend.append(posted)
        except (Refusal, Unavailable) as error:
            if isinstance(error, Unavailable) or error.response.status == 429:
                self._put_off.inc()
                self._backend.note_refusal()
            raise
        self._accepted.inc(len(posted.events))
        self._ignored.inc(posted.ignored)
        self._refused.inc(len(posted.refused))
        answer = {"accepted": len(posted.events), "ignored": posted.ignored, "refused": posted.refused}
        if posted.ignored_fields:
            answer["ignored_fields"] = posted.ignored_fields
        if posted.refused and not posted.events:
            return web.json_response(
                {"error": "refused", "message": posted.refused[0]["cause"]} | answer, status=400
            )
        return web.json_response(answer)

    async def _decode(self, body: bytes, topic: str | None) -> Posted:
        if topic is not None and topic not in self._decoder.by_topic:
            raise Refusal(400, "bad_request", "topic: no source in the settings reads that topic")
        try:
            records = records_in(body)
        except EbbtideError as error:
            raise Refusal(400, "bad_request", str(error)) from None
        if len(records) > MAX_RECORDS:
            raise Refusal(413, "too_large", f"the body is over the limit of {MAX_RECORDS:,} records")
        steps = self._decoder.decoding(records, topic, posted := Posted())
        if self._decoder.runs_programs:  # one may take seconds over a record
            async with self._running_program:
                await in_turns(steps, asyncio.to_thread)
        else:
            await in_turns(steps, run_here)
        return posted


def _size_to_allow(request: web.Request) -> int:
    """One that is chunked or compressed may turn out as large as any, but few do."""
    is_known = request.content_length is not None and "Content-Encoding" not in request.headers
    return (request.content_length or 0) if is_known else MAX_EVENTS_BYTES // 8
