"""The records of the closures and residuals topics."""

import hashlib
import zlib
from typing import Any

from ..models.dial import shuffled_hands
from .conversation import Conversation
from .outputs import Output, Signal
from .policy import Policy
from .times import iso


def signal_id(pool: str, conversation: Conversation, kind: str, at: float) -> str:
    """The same for the same signal, whichever worker or replay finds it."""
    facts = f"{len(pool)}:{pool}:{conversation.id}:{kind}:{at:.6f}:{conversation.transcript.count}"
    return hashlib.blake2b(facts.encode(), digest_size=16).hexdigest()


def closure(
    pool: str, conversation: Conversation, policy: Policy, signal: Signal, idle_since: float, backfill: bool
) -> Output:
    record = {
        "id": signal.id,
        "pool": pool,
        "conversation_id": conversation.id,
        "agent_id": conversation.standing.agent_at(signal.at),
        "queue": conversation.queue,
        "kind": signal.kind,
        "at": iso(signal.at),
        "p_done": signal.p_done,
        "idle_seconds": round(max(signal.at - idle_since, 0.0), 6),
        "rule": policy.rule.name,
        "model": policy.label,
        "backfill": backfill,
        "reply_owed": conversation.transcript.reply_owed,
    }
    return Output("shadow-closures" if signal.withheld else "closures", (pool, conversation.id), record)


def points(pool: str, conversation: Conversation, policy: Policy, until: int) -> Output:
    """The points of the messages from the first unreported one up to the index `until`."""
    values, folded = conversation.transcript.points(policy.packed), conversation.transcript.folded
    record = {
        "kind": "points",
        "pool": pool,
        "conversation_id": conversation.id,
        "model": policy.label,
        "points": [
            {"index": index, "compensator": values[index - folded], "fraction": values[index - folded] % 1}
            for index in range(conversation.reported, until)
        ],
    }
    return Output("residuals", (pool, conversation.id), record)


def dial(pool: str, conversation: Conversation, policy: Policy) -> Output:
    values, truncated = conversation.transcript.dial_points(policy.packed)
    record: dict[str, Any] = {
        "kind": "dial",
        "pool": pool,
        "conversation_id": conversation.id,
        "queue": conversation.queue,
        "model": policy.label,
        "at": iso(conversation.standing.changed_at),
        "hands": shuffled_hands(values, zlib.crc32(conversation.id.encode())),
        "ended": conversation.standing.phase,
        "truncated": truncated,
    }
    return Output("residuals", (pool, conversation.id), record)
