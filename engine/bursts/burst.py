"""Holds back a burst of one pool's messages, so that each conversation is visited once for all of its own.

Plain turns touch nothing that another conversation reads, so they may go ahead of the other messages, which
keep their order. A test holds the result equal to that of applying each message as it comes.
"""

import math
from collections.abc import Iterator, Sequence

from ..engine import Engine
from ..events import POOL_COLUMN, TIME_COLUMN, Columns
from ..plain_turns import agent_may_follow, credit_agent, customer_may_follow, is_calm
from ..pool import REPORT_EVERY_SECONDS, Pool
from ..state.conversation import Conversation
from ..state.transcript import MAX_ROWS
from .held import HeldMessages
from .turns import Turns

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
        for turns in held.turns(pool.deadlines.policies.any_close_on_thanks):
            conversation = pool.conversations.get(turns.conversation_id)
            if conversation and _are_plain(pool, conversation, turns) and _take(pool, conversation, turns):
                del others[turns.conversation_id]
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


def _are_plain(pool: Pool, conversation: Conversation, turns: Turns) -> bool:
    return (
        not conversation.packed_in
        and is_calm(conversation)
        and pool.watermark <= turns.first_at > conversation.transcript.last_at
        and conversation.transcript.row_count + turns.count <= MAX_ROWS
        and not conversation.adjustment
        and turns.queue in (None, conversation.queue)
        and turns.customer_id in (None, conversation.customer_id)
        and (not turns.customer_is_first or customer_may_follow(conversation))
        and (turns.agent_at == -math.inf or agent_may_follow(conversation, turns.author))
    )


def _take(pool: Pool, conversation: Conversation, turns: Turns) -> bool:
    """False, with nothing changed, if one of them is a retry."""
    transcript, silent_since = conversation.transcript, conversation.transcript.last_at
    if not transcript.remember_all(turns.id_digests):
        return False
    if has_answer := turns.agent_at > -math.inf:
        transcript.agent_at = transcript.authors[turns.author] = turns.agent_at
        transcript.agent_cues = turns.agent_cues
        credit_agent(pool, conversation, turns.author, turns.agent_at)
    if turns.customer_at > -math.inf:
        transcript.customer_at, transcript.customer_cues = turns.customer_at, turns.customer_cues
        transcript.needs_reply, transcript.asked_at = True, max(transcript.asked_at, turns.asked_at)
    if has_answer or conversation.waiting_since is None:
        pool.waiting.set(conversation, turns.unanswered_since if turns.unanswered_since > -math.inf else None)
    transcript.row_bytes = transcript.row_bytes + turns.row_bytes
    transcript.count += turns.count
    transcript.last_at = max(turns.customer_at, turns.agent_at)
    conversation.plan, conversation.queue_at = None, max(conversation.queue_at, turns.queue_at)
    pool.changed_conversations[conversation.id] = None
    pool.agents.touch_holder(conversation)
    pool.schedule.review_after_turn(conversation, transcript.last_at - silent_since)
    pool.note_unsent_points(conversation)
    return True
