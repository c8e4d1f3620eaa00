"""A shortcut for the great majority of messages: the next turn of an undisturbed, open conversation.

`Transitions.take_message` is the full rule, and is slower. A test holds the two to the same result.
"""

from math import nan

from ..models.array_layout import AGENT, CUSTOMER
from .events import Message
from .monitoring.drift_baseline import MOST_MESSAGES
from .state.transcript import ASKS_FOR_MORE, MAX_AUTHORS, ROW, THANKS
from .transitions import Transitions


def take_plain_turn(pool: Transitions, message: Message) -> bool:
    """False, with nothing changed, if the message needs the full rule."""
    name, time, sender, message_id, words, sentiment, author, asks, queue, _, customer, _, cues = message
    conversation = pool.conversations.get(name)
    if conversation is None or conversation.packed_in or (sender != "customer" and sender != "agent"):
        return False
    transcript, lifecycle, policies = conversation.transcript, conversation.lifecycle, pool.deadlines.policies
    count, silent_since, waiting_since = transcript.count, transcript.last_at, conversation.waiting_since
    if not (
        count
        and pool.watermark <= time > silent_since >= lifecycle.changed_at
        and silent_since >= conversation.wait_restarted_at
        and lifecycle.phase == "open"
        and not (lifecycle.has_ended or lifecycle.handovers)
        and not (conversation.signal or conversation.first_close)
        and conversation.rule_met_at is None
        and (queue is None or queue == conversation.queue)
        and (customer is None or customer == conversation.customer_id)
    ):
        return False

    if sender == "agent":
        is_plain = (author is None or lifecycle.is_explicit) and len(transcript.authors) < MAX_AUTHORS
    elif asks is False or (policies.any_close_on_thanks and (cues or 0) & THANKS):
        is_plain = False
    elif waiting_since is None:
        is_plain = silent_since == transcript.agent_at
    else:
        is_plain = transcript.agent_at < waiting_since > transcript.needed_no_reply_at
    if not is_plain or (message_id is not None and pool.live and not transcript.remember(message_id)):
        return False

    if sender == "agent":
        party, transcript.agent_cues = AGENT, -1 if cues is None else cues
        transcript.agent_at = transcript.authors[author] = time
        if waiting_since is not None:
            pool.waiting.set(conversation, None)
        if author is not None:
            pool.agents.note_message(author, time, sender)
        elif lifecycle.holder is not None:
            pool.agents.note_message(lifecycle.holder, time, None)
    else:
        party, transcript.customer_cues = CUSTOMER, -1 if cues is None else cues
        transcript.customer_at, transcript.needs_reply = time, True
        if asks or cues is None or cues & ASKS_FOR_MORE:
            transcript.asked_at = time
        if waiting_since is None:
            pool.waiting.set(conversation, time)

    row = ROW.pack(time, party, nan if words is None else words, nan if sentiment is None else sentiment)
    transcript.row_bytes, transcript.last_at, transcript.count = transcript.row_bytes + row, time, count + 1
    conversation.plan = pool.changed_conversations[conversation.id] = None
    if queue is not None and time > conversation.queue_at:
        conversation.queue_at = time
    if conversation.adjustment or policies.any_adaptive:
        conversation.adjustment = pool.queue_stats.adjustment(conversation.queue)
    if count + 1 >= MOST_MESSAGES:
        pool.take_long_transcript(conversation)
    pool.agents.touch_holder(conversation)
    if not pool.live or conversation.reported >= count:  # else the timer for an earlier point will do
        pool.schedule.review_after_message(conversation, time, continues=True)
    return True
