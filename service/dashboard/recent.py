"""What has to be fetched for the page. Viewers share each fetch, and a slow one holds up no refresh."""

import asyncio
import logging
import math
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ...models.errors import EbbtideError

_MOST_KEPT = 64
_RETRY_SECONDS = 10.0

_Value = TypeVar("_Value")

_log = logging.getLogger(__name__)


@dataclass
class Fetched(Generic[_Value]):
    value: _Value | None = None
    """The last that came."""
    problem: str | None = None
    good_until: float = -math.inf
    task: "asyncio.Task[None] | None" = None


class Recent(Generic[_Value]):
    def __init__(self, good_seconds: float, patience_seconds: float) -> None:
        self._good_seconds, self._patience_seconds = good_seconds, patience_seconds
        self._kept: OrderedDict[Hashable, Fetched[_Value]] = OrderedDict()

    async def get(self, key: Hashable, fetch: Callable[[], Awaitable[_Value]]) -> Fetched[_Value]:
        it = self._kept.setdefault(key, Fetched())
        self._kept.move_to_end(key)
        if len(self._kept) > _MOST_KEPT:
            self._kept.popitem(last=False)
        if it.task is None and time.monotonic() >= it.good_until:
            it.task = asyncio.create_task(self._fetch(it, fetch))
        is_known_to_be_slow = it.problem is not None
        if it.task and not is_known_to_be_slow:
            _, late = await asyncio.wait([it.task], timeout=self._patience_seconds)
            if late and it.task:
                it.problem = "it is still being read"
        return it

    async def _fetch(self, it: Fetched[_Value], fetch: Callable[[], Awaitable[_Value]]) -> None:
        try:
            it.value, it.problem = await fetch(), None
            it.good_until = time.monotonic() + self._good_seconds
        except Exception as error:  # or a fault would read as "there is no such chat"
            if not (is_expected := isinstance(error, EbbtideError)):
                _log.exception("the dashboard could not fetch a part")
            it.problem = str(error) if is_expected else "reading it failed, and the log says why"
            it.good_until = time.monotonic() + min(self._good_seconds, _RETRY_SECONDS)
        finally:
            it.task = None
