"""An agent's routing score."""

import math
from typing import Any

from ..models.forecast import HORIZONS
from ..models.intensity import Masses
from ..models.model import DIRECTIONS
from .conversation import Conversation
from .planner import Planner
from .policy import Policy
from .roster import Agent
from .times import iso

MAX_LISTED = 200
"""Conversations listed in a score, the latest to be assigned first. All of them count in its sums."""

_NO_MASS = (0.0, 0.0, 0.0, 0.0)


def next_score(pool: str, agent: Agent, planner: Planner) -> dict[str, Any]:
    """The score as of the last event that bears on it, under a new version."""
    held = sorted(agent.held.values(), key=lambda c: (-c.standing.stints[-1].start, c.id))
    at = _as_of(agent)
    # Tied to the time, so that versions keep rising even if the tables are lost.
    agent.version = max(agent.version + 1, int(at * 1000))
    totals: dict[Policy, Masses] = {}
    listed: list[dict[str, Any]] = []
    for conversation in held:
        policy = planner.policies.of(conversation.queue)
        cc, ca, ac, aa = mass = (
            planner.masses(conversation, at) if conversation.transcript.count else _NO_MASS
        )
        total = totals.get(policy, _NO_MASS)
        totals[policy] = total[0] + cc, total[1] + ca, total[2] + ac, total[3] + aa
        if len(listed) < MAX_LISTED:
            listed.append(_entry(conversation, policy, mass))
    terms: list[dict[str, Any]] = [
        {
            "model": policy.label,
            "direction": direction,
            "decay_per_second": decay,
            "30s": soon * mass,
            "5min": later * mass,
            "inf": ever * mass,
        }
        for policy, total in totals.items()
        for direction, mass, (decay, soon, later, ever) in zip(
            DIRECTIONS, total, policy.outlook(len(held)), strict=True
        )
    ]
    assigned_at = _last_rise(agent)
    return {
        "pool": pool,
        "agent_id": agent.id,
        "at": iso(at),
        "version": agent.version,
        "status": agent.stated("status", "online"),
        "concurrency": len(held),
        "capacity": agent.stated("capacity", planner.policies.settings.default_capacity),
        "queues": agent.stated("queues", None),
        "replies_owed": sum(conversation.transcript.reply_owed for conversation in held),
        "last_assigned_at": None if assigned_at is None else iso(assigned_at),
        "expected_messages": {span: math.fsum([term[span] for term in terms]) for span in HORIZONS},
        "terms": terms,
        "conversations": listed,
    }


def _as_of(agent: Agent) -> float:
    times = [time for time, _ in agent.presence.values()]
    if len(agent.load):
        times.append(agent.load.item(-1, 0))
    for conversation in agent.held.values():
        times.append(max(conversation.active_at, conversation.standing.stints[-1].start))
        if conversation.signal:
            times.append(conversation.signal.at)
    return max(times, default=agent.version / 1000)


def _last_rise(agent: Agent) -> float | None:
    times = [conversation.standing.stints[-1].start for conversation in agent.held.values()]
    step = len(agent.load) - 1
    while step > 0 and agent.load.item(step, 1) < agent.load.item(step - 1, 1):
        step -= 1
    return max([*times, agent.load.item(step, 0)]) if step >= 0 else None


def _entry(conversation: Conversation, policy: Policy, mass: Masses) -> dict[str, Any]:
    transcript, signal, plan = conversation.transcript, conversation.standing_signal, conversation.plan
    closes_at = signal.at if signal and signal.kind != "warn" else plan.closing.at if plan else math.inf
    return {
        "conversation_id": conversation.id,
        "queue": conversation.queue,
        "model": policy.label,
        "assigned_at": iso(conversation.standing.stints[-1].start),
        "last_message_at": iso(transcript.last_at) if transcript.count else None,
        "reply_owed": transcript.reply_owed,
        "signal": signal.kind if signal else None,
        "mass": list(mass),
        "p_done": math.exp(-sum(mass)) if transcript.count else 0.0,
        "closes_at": iso(closes_at) if closes_at < math.inf else None,
    }
