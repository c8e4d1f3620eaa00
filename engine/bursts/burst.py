"""Holds back a burst of one pool's messages, so that each conversation is visited once for all of its own.

Plain turns touch nothing that another conversation reads, so they may go ahead of the other messages, which
keep their order. A test holds the result equal to that of applying each message as it comes.
"""

import math
from collections.abc import Iterator, Sequence

from ..engine import Engine
from ..events import POOL_COLUMN, TIME_COLUMN, Columns
from ..plain_turns import is_calm
from ..pool import REPORT_EVERY_SECONDS
from .held import HeldMessages
from .taking import take_turns

FEWEST_MESSAGES = 128
"""So many of one pool, from one fetch of one partition, begin a burst."""
MOST_MESSAGES = 250_000
"""They take about 50 MB, and as much again while they are applied."""
CALM_SHARE = 0.75
"""Where fewer conversations are calm, most messages would be held only to be applied one by one."""
_SAMPLE_EVERY = 16


class Burst:
    """Finish `applying` before anything else is done to the engine, but for an advance that it lets pass."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._held, self._pool, self._oldest_at = HeldMessages(), "", math.inf
        self._passed: dict[int, list[float]] = {}
        """The watermarks that went ahead, by how many messages were held then."""

    @property
    def conversations(self) -> int:
        return len(self._held.conversations)

    def hold(self, messages: Columns) -> bool:
        """False if they are for the caller to apply, after those that are held."""
        names, times, pools = messages[0], messages[TIME_COLUMN], messages[POOL_COLUMN]
        if self._held.count:
            fits = pools[0] == self._pool and self._held.count < MOST_MESSAGES
        else:
            fits = len(names) >= FEWEST_MESSAGES and self._is_worth_holding(pools[0], names)
        if not fits or pools.count(pools[0]) < len(pools):
            return False
        self._held.add(messages)
        self._pool, self._oldest_at = pools[0], min(self._oldest_at, oldest := min(times))
        for time in (oldest, max(times)):
            self._engine.pool(self._pool).hear(time)
        return True

    def lets_pass(self, progress: float) -> bool:
        """Whether the clock may move first, since no timer falls due and no message becomes late."""
        if not self._held.count:
            return True
        if self._engine.watermark == -math.inf:  # its first move forgets what a backlog has let go
            return False
        watermark = max(self._engine.watermark, progress - self._engine.settings.lateness_seconds)
        if is_clear := watermark < min(self._oldest_at, self._engine.pools[self._pool].next_due()):
            self._passed.setdefault(self._held.count, []).append(watermark)
        return is_clear

    def applying(self) -> Iterator[None]:
        """Apply what is held, in small steps."""
        if not self._held.count:
            return
        held, pool, others = self._held, self._engine.pool(self._pool), dict(self._held.conversations)
        passed, self._passed = self._passed, {}
        self._held, self._oldest_at = HeldMessages(), math.inf
        for name, turns in held.turns(pool.deadlines.policies.any_close_on_thanks):
            if (conversation := pool.conversations.get(name)) and take_turns(pool, conversation, turns):
                del others[name]
            yield
        for count, messages in held.messages(list(others)):
            self._engine.apply_all(messages)
            for watermark in passed.get(count, ()):  # all that those advances would have had to do
                pool.report(watermark, watermark - REPORT_EVERY_SECONDS)
            yield

    def _is_worth_holding(self, name: str, conversation_ids: Sequence[str]) -> bool:
        """Under an adaptive rule, or as an outage ends, the order among conversations matters."""
        pool = self._engine.pools.get(name)
        if pool is None or pool.silence.alarm or pool.deadlines.policies.any_adaptive:
            return False
        sample = [pool.conversations.get(it) for it in conversation_ids[::_SAMPLE_EVERY]]
        return sum(it is not None and not it.packed_in and is_calm(it) for it in sample) >= CALM_SHARE * len(
            sample
        )
