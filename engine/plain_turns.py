"""A shortcut for the great majority of messages: the next turn of an undisturbed, open conversation.

`Transitions.take_message` is the full rule, and is slower. A test holds the two to the same result.
"""

import math

from ..models.array_layout import AGENT, CUSTOMER
from .events import Message
from .monitoring.drift_baseline import MOST_MESSAGES
from .state.conversation import Conversation
from .state.lifecycle import append_repeat, repeats_the_author
from .state.transcript import ASKS_FOR_MORE, MAX_AUTHORS, THANKS
from .transitions import Transitions


def take_plain_turn(pool: Transitions, message: Message) -> bool:
    """False, with nothing changed, if the message needs the full rule."""
    name, time, sender, message_id, words, sentiment, author, asks, queue, _, customer, _, cues = message
    last_turn_was_plain = pool.changed_conversations.get(name)
    conversation = last_turn_was_plain or pool.conversations.get(name)
    if conversation is None or conversation.packed_in or not (last_turn_was_plain or is_calm(conversation)):
        return False
    transcript, policies = conversation.transcript, pool.deadlines.policies
    count, silent_since, waiting_since = transcript.count, transcript.last_at, conversation.waiting_since
    if not (
        pool.watermark <= time > silent_since
        and (queue is None or queue == conversation.queue)
        and (customer is None or customer == conversation.customer_id)
    ):
        return False

    if sender == "agent":
        is_plain = agent_may_follow(conversation, author, time)
    elif sender != "customer" or asks is False or (policies.any_close_on_thanks and (cues or 0) & THANKS):
        is_plain = False
    else:
        is_plain = customer_may_follow(conversation)
    if not is_plain or (message_id is not None and pool.live and not transcript.remember(message_id)):
        return False

    if sender == "agent":
        party, transcript.agent_cues = AGENT, -1 if cues is None else cues
        transcript.agent_at = transcript.authors[author] = time
        if waiting_since is not None:
            pool.waiting.set(conversation, None)
        credit_agent(pool, conversation, author, time)
        if author is not None and not conversation.lifecycle.is_explicit:
            append_repeat(conversation.changes, time, author)
    else:
        party, transcript.customer_cues = CUSTOMER, -1 if cues is None else cues
        transcript.customer_at, transcript.needs_reply = time, True
        if asks or cues is None or cues & ASKS_FOR_MORE:
            transcript.asked_at = time
        if waiting_since is None:
            pool.waiting.set(conversation, time)

    transcript.append(time, party, words, sentiment)
    conversation.plan = None
    if queue is not None and time > conversation.queue_at:
        conversation.queue_at = time
    if conversation.adjustment or policies.any_adaptive:
        conversation.adjustment = pool.queue_stats.adjustment(conversation.queue)
    if count + 1 >= MOST_MESSAGES:
        pool.take_long_transcript(conversation)
    if not last_turn_was_plain:  # every other change, and a checkpoint, takes this out again
        pool.changed_conversations[conversation.id] = conversation
    if not (last_turn_was_plain and pool.live and conversation.score_entry is None):
        pool.agents.touch_holder(conversation)
    pool.schedule.review_after_turn(conversation, time - silent_since)
    if pool.live and conversation.reported >= count:  # else the timer for an earlier point will do
        pool.note_unsent_points(conversation)
    return True


def agent_may_follow(conversation: Conversation, author: str | None, time: float) -> bool:
    """Whether an agent's message leaves the holder as it is, and no other author must be forgotten."""
    return len(conversation.transcript.authors) < MAX_AUTHORS and (
        author is None
        or conversation.lifecycle.is_explicit
        or repeats_the_author(conversation.changes, time, author)
    )


def customer_may_follow(conversation: Conversation) -> bool:
    """Whether a customer's message would begin a wait, or else leave the present one as it is."""
    transcript, since = conversation.transcript, conversation.waiting_since
    if since is None:
        return transcript.last_at == transcript.agent_at
    return transcript.agent_at < since > transcript.needed_no_reply_at


def credit_agent(pool: Transitions, conversation: Conversation, author: str | None, time: float) -> None:
    if author is not None:
        pool.agents.note_message(author, time, "agent")
    elif (holder := conversation.lifecycle.holder) is not None:
        pool.agents.note_message(holder, time, None)


def is_calm(conversation: Conversation) -> bool:
    """Whether it is open, has no signal, was never handed on, closed or expired, and last had a message."""
    lifecycle, silent_since = conversation.lifecycle, conversation.transcript.last_at
    return (
        conversation.transcript.count > 0
        and lifecycle.changed_at <= silent_since >= conversation.wait_restarted_at
        and lifecycle.phase == "open"
        and lifecycle.ended_at == -math.inf
        and not lifecycle.handovers
        and not (conversation.signal or conversation.first_close)
        and conversation.rule_met_at is None
    )
