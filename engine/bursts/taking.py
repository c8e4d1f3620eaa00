"""Applies several plain turns of one conversation at once. `plain_turns` does the same for one."""

import math

from ...models.array_layout import AGENT
from ..plain_turns import agent_may_follow, credit_agent, customer_may_follow, is_calm
from ..state.conversation import Conversation
from ..state.lifecycle import append_repeat
from ..state.transcript import MAX_ROWS, ROW
from ..transitions import Transitions
from .turns import Turns


def take_turns(pool: Transitions, conversation: Conversation, turns: Turns, may_fold: bool = False) -> bool:
    """False, with nothing changed, if one of them needs the full rule or is a retry.

    Folding a transcript can send points and read the agent's load, so it must usually wait for its turn.
    """
    is_taken = (
        _are_plain(pool, conversation, turns)
        and (may_fold or conversation.transcript.row_count + turns.count <= MAX_ROWS)
        and (not turns.id_digests or conversation.transcript.remember_all(turns.id_digests))
    )
    if is_taken:
        _take(pool, conversation, turns)
    return is_taken


def _are_plain(pool: Transitions, conversation: Conversation, turns: Turns) -> bool:
    return (
        not conversation.packed_in
        and is_calm(conversation)
        and pool.watermark <= turns.first_at > conversation.transcript.last_at
        and not conversation.adjustment
        and turns.queue in (None, conversation.queue)
        and turns.customer_id in (None, conversation.customer_id)
        and (not turns.customer_is_first or customer_may_follow(conversation))
        and (turns.agent_at == -math.inf or agent_may_follow(conversation, turns.author, turns.first_at))
    )


def _take(pool: Transitions, conversation: Conversation, turns: Turns) -> None:
    transcript, silent_since = conversation.transcript, conversation.transcript.last_at
    if has_answer := turns.agent_at > -math.inf:
        transcript.agent_at = transcript.authors[turns.author] = turns.agent_at
        transcript.agent_cues = turns.agent_cues
        credit_agent(pool, conversation, turns.author, turns.agent_at)
        if turns.author is not None and not conversation.lifecycle.is_explicit:
            for time, party, _, _ in ROW.iter_unpack(turns.row_bytes):
                if party == AGENT:
                    append_repeat(conversation.changes, time, turns.author)
    if turns.customer_at > -math.inf:
        transcript.customer_at, transcript.customer_cues = turns.customer_at, turns.customer_cues
        transcript.needs_reply, transcript.asked_at = True, max(transcript.asked_at, turns.asked_at)
    if has_answer or conversation.waiting_since is None:
        pool.waiting.set(conversation, turns.unanswered_since if turns.unanswered_since > -math.inf else None)
    transcript.row_bytes = transcript.row_bytes + turns.row_bytes
    transcript.count += turns.count
    transcript.last_at = max(turns.customer_at, turns.agent_at)
    conversation.plan, conversation.queue_at = None, max(conversation.queue_at, turns.queue_at)
    if transcript.row_count > MAX_ROWS:
        pool.take_long_transcript(conversation)
    pool.changed_conversations[conversation.id] = None
    pool.agents.touch_holder(conversation)
    pool.schedule.review_after_turn(conversation, transcript.last_at - silent_since)
    pool.note_unsent_points(conversation)
