"""Holds back a burst of messages, so that each conversation is visited once for all of its own.

Plain turns touch nothing that another conversation reads, so they may go ahead of the other messages, which
keep their order. A test holds the result equal to that of applying each message as it comes.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product

from ..engine import Engine
from ..events import POOL_COLUMN, TIME_COLUMN, Columns
from ..plain_turns import is_calm
from ..pool import REPORT_EVERY_SECONDS, Pool
from .held import HeldMessages
from .taking import take_turns

FEWEST_MESSAGES = 128
"""So many, from one fetch of one partition, begin a burst."""
MOST_MESSAGES = 250_000
"""They take about 50 MB, and as much again while they are applied."""
CALM_SHARE = 0.75
"""Where fewer conversations are calm, most messages would be held only to be applied one by one."""
_SAMPLE_EVERY = 16


class Burst:
    """Finish `applying` before anything else is done to the engine, but for an advance that it lets pass."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._held, self._oldest_at = HeldMessages(), math.inf
        self._pools: dict[str, Pool] = {}
        self._passed: dict[int, list[float]] = {}
        """The watermarks that went ahead, by how many messages were held then."""

    @property
    def conversations(self) -> int:
        return len(self._held.conversations)

    def hold(self, messages: Columns) -> bool:
        """False if they are for the caller to apply, after those that are held."""
        names, times, pools = messages[0], messages[TIME_COLUMN], messages[POOL_COLUMN]
        if self._held.count:
            fits = self._held.count < MOST_MESSAGES
        else:
            fits = len(names) >= FEWEST_MESSAGES and self._are_mostly_calm(pools, names)
        if not (fits and all(map(self._may_hold, spans := _spans_by_pool(pools, times)))):
            return False
        self._held.add(messages)
        for name, (oldest, newest) in spans.items():
            pool = self._pools[name] = self._engine.pool(name)
            pool.hear(oldest)
            pool.hear(newest)
            self._oldest_at = min(self._oldest_at, oldest)
        return True

    def lets_pass(self, progress: float) -> bool:
        """Whether the clock may move first, since no timer falls due and no message becomes late."""
        if not self._held.count:
            return True
        if self._engine.watermark == -math.inf:  # its first move forgets what a backlog has let go
            return False
        watermark = max(self._engine.watermark, progress - self._engine.settings.lateness_seconds)
        if is_clear := watermark < min(self._oldest_at, *(it.next_due() for it in self._pools.values())):
            self._passed.setdefault(self._held.count, []).append(watermark)
        return is_clear

    def applying(self) -> Iterator[None]:
        """Apply what is held, in small steps."""
        if not self._held.count:
            return
        held, passed, others = self._held, self._passed, dict(self._held.conversations)
        pools = {name: self._engine.pool(name) for name in self._pools}
        self._held, self._oldest_at, self._pools, self._passed = HeldMessages(), math.inf, {}, {}
        for key, turns in held.turns(any(it.deadlines.policies.any_close_on_thanks for it in pools.values())):
            pool_name, name = key
            conversation = (pool := pools[pool_name]).conversations.get(name)
            if conversation and take_turns(pool, conversation, turns):
                del others[key]
            yield
        for count, messages in held.messages(list(others)):
            self._engine.apply_all(messages)
            for watermark, pool in product(passed.get(count, ()), pools.values()):
                pool.report(watermark, watermark - REPORT_EVERY_SECONDS)  # all that the advance had to do
            yield

    def _may_hold(self, name: str) -> bool:
        """Under an adaptive rule, or as an outage ends, the order among conversations matters."""
        pool = self._engine.pools.get(name)
        return pool is not None and not (pool.silence.alarm or pool.deadlines.policies.any_adaptive)

    def _are_mostly_calm(self, pools: Sequence[str], names: Sequence[str]) -> bool:
        sample, calm = list(zip(pools[::_SAMPLE_EVERY], names[::_SAMPLE_EVERY], strict=True)), 0
        for pool_name, name in sample:
            if (pool := self._engine.pools.get(pool_name)) and (conversation := pool.conversations.get(name)):
                calm += not conversation.packed_in and is_calm(conversation)
        return calm >= CALM_SHARE * len(sample)


def _spans_by_pool(pools: Sequence[str], times: Sequence[float]) -> dict[str, tuple[float, float]]:
    """The times of each pool's oldest message and its newest."""
    if pools.count(pools[0]) == len(pools):
        return {pools[0]: (min(times), max(times))}
    by_pool: dict[str, list[float]] = defaultdict(list)
    for name, time in zip(pools, times, strict=True):
        by_pool[name].append(time)
    return {name: (min(own), max(own)) for name, own in by_pool.items()}
