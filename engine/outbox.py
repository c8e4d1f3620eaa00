"""Makes a pool's output records."""

import hashlib
import math
import zlib
from typing import Any

import orjson

from ..models.dial import shuffled_hands
from .closure.deadline_cache import DeadlineCache
from .inputs.times import iso
from .outputs import Emit, Output, Signal, SignalKind
from .scores import last_score, next_score
from .state.agent import Agent
from .state.conversation import Conversation


class Outbox:
    def __init__(self, pool: str, deadlines: DeadlineCache, emit: Emit) -> None:
        self._pool = pool
        self._deadlines = deadlines
        self._emit = emit
        self.backfill_before = -math.inf

    def new_signal(
        self, conversation: Conversation, kind: SignalKind, at: float, p_done: float, step: int = 1
    ) -> Signal:
        withheld = self._deadlines.policies.of(conversation.queue).withholds(conversation.id, kind)
        signal_id = self._signal_id(conversation, kind if step == 1 else f"{kind}:{step}", at)
        return Signal(kind, signal_id, at, p_done, withheld, step)

    def send(self, conversation: Conversation, signal: Signal) -> None:
        transcript = conversation.transcript
        self._closure(
            conversation, signal, transcript.last_at if transcript.count else conversation.active_at
        )

    def revocation(self, conversation: Conversation, revoked: Signal, at: float, idle_since: float) -> None:
        at = max(at, revoked.at)
        signal_id = self._signal_id(conversation, f"revoked:{revoked.id}", at)
        signal = Signal("revoked", signal_id, at, self._deadlines.p_done(conversation, at), revoked.withheld)
        self._closure(conversation, signal, max(idle_since, conversation.opened_at), revokes=revoked.id)

    def score(self, agent: Agent) -> None:
        self._emit(Output("scores", (self._pool, agent.id), next_score(self._pool, agent, self._deadlines)))

    def last_score(self, agent: Agent, at: float) -> None:
        self._emit(
            Output("scores", (self._pool, agent.id), last_score(self._pool, agent, self._deadlines, at))
        )

    def points(self, conversation: Conversation, start: int, end: int) -> None:
        policy, folded = self._deadlines.policies.of(conversation.queue), conversation.transcript.folded
        values = conversation.transcript.points(policy.packed)[start - folded : end - folded]
        record = {
            "kind": "points",
            "pool": self._pool,
            "conversation_id": conversation.id,
            "model": policy.label,
            "points": [
                {"index": index, "compensator": value, "fraction": value % 1}
                for index, value in enumerate(values, start)
            ],
        }
        self._emit(Output("residuals", (self._pool, conversation.id), record))

    def dial(self, conversation: Conversation) -> None:
        policy = self._deadlines.policies.of(conversation.queue)
        values, truncated = conversation.transcript.dial_points(policy.packed)
        record = {
            "kind": "dial",
            "pool": self._pool,
            "conversation_id": conversation.id,
            "queue": conversation.queue,
            "model": policy.label,
            "at": iso(conversation.lifecycle.changed_at),
            "hands": shuffled_hands(values, zlib.crc32(conversation.id.encode())),
            "ended": conversation.lifecycle.phase,
            "truncated": truncated,
        }
        self._emit(Output("residuals", (self._pool, conversation.id), record))

    def fit(self, report: dict[str, Any]) -> None:
        self._emit(Output("residuals", (self._pool,), {"kind": "fit", "pool": self._pool, **report}))

    def _signal_id(self, conversation: Conversation, kind: str, at: float) -> str:
        """The same for the same signal, whichever worker or replay finds it."""
        facts = self._pool, conversation.id, kind, f"{at:.6f}", conversation.transcript.count
        return hashlib.blake2b(orjson.dumps(facts), digest_size=16).hexdigest()

    def _closure(self, conversation: Conversation, signal: Signal, idle_since: float, **more: str) -> None:
        policy = self._deadlines.policies.of(conversation.queue)
        record = {
            "id": signal.id,
            "pool": self._pool,
            "conversation_id": conversation.id,
            "agent_id": conversation.lifecycle.agent_at(signal.at),
            "queue": conversation.queue,
            "kind": signal.kind,
            "at": iso(signal.at),
            "p_done": signal.p_done,
            "idle_seconds": round(max(signal.at - idle_since, 0.0), 6),
            "rule": policy.rule.name,
            "model": policy.label,
            "backfill": signal.at < self.backfill_before,
            "reply_owed": conversation.waiting_since is not None or signal.kind == "reply_owed",
            "step": signal.step if signal.kind in ("warn", "reply_owed") else None,
            **more,
        }
        key = (self._pool, conversation.id)
        self._emit(Output("shadow-closures" if signal.withheld else "closures", key, record))
