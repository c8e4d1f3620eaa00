"""An agent's routing score."""

import math
from collections import Counter, defaultdict
from typing import Any

from ..models.array_layout import TIME
from ..models.concurrency import MAX_CONCURRENCY, last_rise
from ..models.forecast import HORIZONS
from ..models.model import DIRECTIONS
from .closure.deadline_cache import DeadlineCache, masses_under
from .closure.deadlines import ClosurePolicy
from .inputs.times import iso
from .state.agent import Agent
from .state.cache import unpacked_entry
from .state.conversation import Conversation, ScoreEntry
from .state.unlisted import UnlistedTotals

MAX_LISTED = 200
"""Conversations listed in a score, the latest to be assigned first. All of them count in its sums."""


def next_score(pool: str, agent: Agent, deadlines: DeadlineCache) -> dict[str, Any]:
    """The score as of the last event that bears on it, under a new version."""
    entries = [score_entry(agent.held[name], agent, deadlines) for _, name in agent.newest_first[:MAX_LISTED]]
    unlisted, concurrency = _unlisted(agent, deadlines), min(len(agent.held), MAX_CONCURRENCY)
    at = _as_of(agent, entries)
    # Tied to the time, so that versions keep rising even if the tables are lost.
    agent.version = max(agent.version + 1, int(at * 1000))
    masses: dict[ClosurePolicy, list[list[float]]] = defaultdict(list)
    listed, by_queue, replies_owed = [], dict[str | None, int](), 0
    for entry in entries:
        fields, mass = entry.fields, entry.policy.decayed(entry.mass, at - entry.mass_at, concurrency)
        masses[entry.policy].append(mass)
        listed.append(as_listed(entry, mass))
        by_queue[fields["queue"]] = by_queue.get(fields["queue"], 0) + 1
        replies_owed += fields["reply_owed"]
    if unlisted:
        for policy, mass in unlisted.masses_at(at).items():
            masses[policy].append(mass)
        by_queue, replies_owed = Counter(by_queue) + unlisted.by_queue, replies_owed + unlisted.replies_owed
    by_queue.pop(None, None)
    terms, settings = _terms(masses, concurrency), deadlines.policies.settings
    return {
        "pool": pool,
        "agent_id": agent.id,
        "at": iso(at),
        "version": agent.version,
        "status": agent.stated("status", "online"),
        "concurrency": len(agent.held),
        # Routers from before the `bot` field pass over an agent who has no capacity.
        "capacity": 0 if agent.is_bot else agent.stated("capacity", settings.default_capacity),
        "queues": agent.stated("queues", None),
        "replies_owed": replies_owed,
        "last_assigned_at": _last_assigned_at(agent),
        "last_seen_at": iso(agent.last_seen_at) if agent.last_seen_at > -math.inf else None,
        "last_wrote_at": iso(agent.wrote_at) if agent.wrote_at > -math.inf else None,
        "absent_after_seconds": settings.absent_after_seconds,
        "bot": agent.is_bot,
        "concurrency_by_queue": dict(by_queue),
        "queue_limits": deadlines.policies.queue_limits,
        "lapsed": [conversation_id for _, conversation_id in agent.lapsed[-MAX_LISTED:]],
        "last_lapses_at": [iso(lost_at) for lost_at, _ in agent.lapsed[-2:]],
        "expected_messages": {span: math.fsum([term[span] for term in terms]) for span in HORIZONS},
        "terms": terms,
        "conversations": listed,
    }


def last_score(pool: str, agent: Agent, deadlines: DeadlineCache, at: float) -> dict[str, Any]:
    """The score with which an agent is forgotten."""
    return next_score(pool, agent, deadlines) | {"at": iso(at), "status": "offline", "forgotten": True}


def score_entry(conversation: Conversation, agent: Agent, deadlines: DeadlineCache) -> ScoreEntry:
    entry = conversation.score_entry
    if entry is None or (entry.load_version != agent.load_version and entry.policy.uses_concurrency):
        entry = conversation.score_entry = new_entry(conversation, deadlines, agent.load_version)
    return entry if isinstance(entry, ScoreEntry) else unpacked_entry(entry)


def as_listed(entry: ScoreEntry, mass: list[float]) -> dict[str, Any]:
    listed = entry.fields.copy()
    listed["mass"], listed["p_done"] = mass, math.exp(-sum(mass)) if listed["last_message_at"] else 0.0
    if len(mass) > 4:
        listed["mass"], listed["term_mass"] = by_direction(mass), mass
    return listed


def by_direction(by_term: list[float]) -> list[float]:
    return [sum(by_term[0::4]), sum(by_term[1::4]), sum(by_term[2::4]), sum(by_term[3::4])]


def _terms(masses: dict[ClosurePolicy, list[list[float]]], concurrency: int) -> list[dict[str, Any]]:
    return [
        {
            "model": policy.label,
            "direction": DIRECTIONS[slot % 4],
            "decay_per_second": decay,
            "30s": soon * mass,
            "5min": later * mass,
            "inf": ever * mass,
        }
        for policy, own in masses.items()
        for slot, (mass, (decay, soon, later, ever)) in enumerate(
            zip(map(sum, zip(*own, strict=True)), policy.outlook(concurrency), strict=True)
        )
    ]


def _unlisted(agent: Agent, deadlines: DeadlineCache) -> UnlistedTotals | None:
    """Bring up to date the totals of an account that holds more than a score lists."""
    totals = agent.unlisted
    if len(agent.held) <= MAX_LISTED:
        agent.unlisted = None
        return None
    if totals is None or totals.load_version != agent.load_version or totals.is_worn:
        totals = agent.unlisted = UnlistedTotals(agent.load_version, MAX_CONCURRENCY)
        totals.changed = dict.fromkeys(name for _, name in agent.newest_first)
    listed = {name for _, name in agent.newest_first[:MAX_LISTED]}
    for name in totals.changed | dict.fromkeys(sorted(listed ^ totals.listed)):
        is_unlisted = name in agent.held and name not in listed
        totals.put(name, score_entry(agent.held[name], agent, deadlines) if is_unlisted else None)
    totals.changed, totals.listed = {}, listed
    return totals


def _as_of(agent: Agent, entries: list[ScoreEntry]) -> float:
    times = [entry.as_of for entry in entries]
    times.append(agent.last_event_at)
    if len(agent.load):
        times.append(agent.load.item(-1, TIME))
    if agent.unlisted:
        times.append(agent.unlisted.at)
    return latest if (latest := max(times)) > -math.inf else agent.version / 1000


def _last_assigned_at(agent: Agent) -> str | None:
    if not len(agent.load):
        return None
    # A conversation that was taken as another left is no rise in the load.
    return iso(max([last_rise(agent.load), *(-negated for negated, _ in agent.newest_first[:1])]))


def new_entry(conversation: Conversation, deadlines: DeadlineCache, load_version: int = 0) -> ScoreEntry:
    solved = deadlines.of(conversation) if conversation.transcript.count else None
    transcript, lifecycle, signal = (
        conversation.transcript,
        conversation.lifecycle,
        conversation.active_signal,
    )
    policy, waiting_since = deadlines.policies.of(conversation.queue), conversation.waiting_since
    assigned_at = lifecycle.load_periods[-1].start if lifecycle.holder is not None else -math.inf
    mass_at = as_of = max(
        conversation.active_at, assigned_at, conversation.signal.at if conversation.signal else 0.0
    )
    if solved:
        mass_at = max(as_of, solved.path.item(-1, TIME) + solved.delay)
        mass = masses_under(solved, transcript, mass_at)
        met_at = None if conversation.is_armed else conversation.rule_met_at
        closes_at = solved.closing.at if met_at is None else met_at
    else:
        mass, closes_at = [0.0] * len(policy.outlook(1)), math.inf
    fields = {
        "conversation_id": conversation.id,
        "queue": conversation.queue,
        "model": policy.label,
        "assigned_at": iso(assigned_at) if assigned_at > -math.inf else None,
        "last_message_at": iso(transcript.last_at) if solved else None,
        "reply_owed": waiting_since is not None,
        "waiting_since": None if waiting_since is None else iso(waiting_since),
        "reopened": lifecycle.reopened_at > transcript.agent_at,
        "signal": signal.kind if signal else None,
        "withheld": policy.withholds(conversation.id, "close"),
        "mass": None,
        "p_done": None,
        "closes_at": iso(closes_at) if closes_at < math.inf else None,
    }
    return ScoreEntry(policy, load_version, as_of, mass_at, mass, fields)
