"""Says what is stored of one conversation, for a reader who has no engine."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from ..engine.engine import Engine
from ..engine.inputs.times import iso
from ..engine.outputs import key_bytes
from ..engine.pool import Pool
from ..engine.scores import new_entry
from ..engine.settings import EngineSettings
from ..engine.state.codec import load_conversation
from ..engine.state.conversation import Conversation
from ..engine.state.owing import waiting_since
from ..engine.stored import conversation_key
from .backend import Backend
from .routing import ScoreReader


async def look_up(backend: Backend, scores: ScoreReader, pool: str, name: str) -> dict[str, Any] | None:
    """Its committed state, open or finished. None if it is unknown, or no longer kept."""
    found = await load(backend, pool, name)
    return found and describe(scores, *found)


async def load(backend: Backend, pool: str, name: str) -> tuple[Conversation, Pool] | None:
    """With its `rules_of`."""
    key = conversation_key(pool, name)
    if (value := (await backend.read_state(pool, [key])).get(key)) is None:
        return None
    conversation = load_conversation(name, value)
    return conversation, await rules_of(backend, pool, conversation.queue)


async def rules_of(backend: Backend, pool: str, queue: str | None) -> Pool:
    """A pool that has the engine's settings and this queue's model, and nothing else."""
    models = [key_bytes(("model", pool, it)) for it in (None, queue)]
    rules = await backend.read_state(pool, [key_bytes(("settings",)), *models])
    return _engine_with(tuple(rules.items())).pool(pool)


def describe(scores: ScoreReader, conversation: Conversation, alone: Pool) -> dict[str, Any]:
    transcript, lifecycle, signal = (
        conversation.transcript,
        conversation.lifecycle,
        conversation.active_signal,
    )
    rule = alone.policies.of(conversation.queue).rule
    conversation.waiting_since = waiting_since(conversation, rule)
    fields = new_entry(conversation, alone.deadlines).fields
    del fields["mass"], fields["p_done"]
    if lifecycle.phase != "open" and conversation.waiting_since is None:
        fields["closes_at"] = None
    elif lifecycle.holder is not None and alone.policies.of(conversation.queue).uses_concurrency:
        fields["closes_at"] = _as_scored(scores, alone.name, lifecycle.holder, fields)
    return fields | {
        "pool": alone.name,
        "agent_id": lifecycle.agent_id,
        "phase": lifecycle.phase,
        "messages": transcript.count,
        "opened_at": iso(conversation.opened_at) if conversation.opened_at < math.inf else None,
        "finished_at": iso(lifecycle.changed_at) if lifecycle.is_finished else None,
        "signal_at": iso(signal.at) if signal else None,
    }


@lru_cache(maxsize=16)
def _engine_with(rules: tuple[tuple[bytes, bytes], ...]) -> Engine:
    return Engine.restore(EngineSettings(), rules, -math.inf, lambda _: None)


def _as_scored(scores: ScoreReader, pool: str, agent_id: str, fields: Mapping[str, Any]) -> object:
    """A deadline that depends on the agent's load, which only their score has taken into account."""
    listed = scores.listed(fields["conversation_id"], agent_id, pool)
    return listed.closes_at if listed and listed.last_message_at == fields["last_message_at"] else None
