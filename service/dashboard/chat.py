"""One chat: finding it, where it stands, and what Ebbtide will do next."""

import math
import re
from collections.abc import Mapping
from itertools import islice, product
from urllib.parse import unquote

from pydantic import Field

from ...engine.inputs.times import parse_time
from ...engine.pool import Pool
from ...engine.state.conversation import Conversation
from ...runtime.backend import Backend
from ...runtime.conversations import describe, load
from ...runtime.routing import ScoreReader
from .activity import ActionLog
from .board import Board, PoolBoard
from .head import PoolQuery
from .paging import Json, give_way
from .story import story

MOST_POOLS = 20
_MOST_MATCHES = 10
_CHAT_IN_LINK = re.compile(r"https?://.*/(?:wsrequest|conversations?)/([^/?#]+)")
_AGENTS_A_STEP = 100


class ChatQuery(PoolQuery):
    chat: str = Field("", max_length=2000)


Found = tuple[Conversation, Pool]
"""With a pool that has its rules, and nothing else."""


async def find(backend: Backend, pools: list[str], text: str) -> Found | None:
    """In the first pool that has it: by its id, or by the address that it has on the platform."""
    names = [text, text.strip()]
    if in_link := _CHAT_IN_LINK.match(text.strip()):
        names.append(unquote(in_link[1]))
    for pool, name in product(pools[:MOST_POOLS], filter(None, dict.fromkeys(names))):
        if found := await load(backend, pool, name):
            return found
    return None


async def matches(board: Board, text: str, names: Mapping[str, str]) -> Json:
    """The open and recently signalled chats of any pool that have the text in their id, and the agents."""
    text, chats, agents = text.strip().casefold(), dict[tuple[str, str], str | None](), list[Json]()
    for pool_name, pool in list(board.pools.items()) if text else ():
        for number, agent in enumerate(list(pool.agents.values())):
            if number % _AGENTS_A_STEP == 0:
                await give_way()
            chats |= {(pool_name, it): agent.id for it in agent.conversations if text in it.casefold()}
            if text in names.get(agent.id, agent.id).casefold() or text == agent.id.casefold():
                agents.append({"pool": pool_name, "agent_id": agent.id})
        signalled = (it for it in reversed(pool.signals) if text in it.conversation_id.casefold())
        chats |= {(pool_name, it.conversation_id): it.agent_id for it in signalled} | chats
    for status in board.statuses.values() if text else ():
        for pool_name, it in status.pools.items():
            queued = (each.conversation_id for each in it.queued or ())
            chats |= {(pool_name, name): None for name in queued if text in name.casefold()}
    rows = ({"pool": pool, "id": name, "agent_id": agent_id} for (pool, name), agent_id in chats.items())
    return {"total": len(chats), "chats": [*islice(rows, _MOST_MATCHES)], "agents": agents[:_MOST_MATCHES]}


def chat_view(
    conversation: Conversation, alone: Pool, pool: PoolBoard, log: ActionLog, client: ScoreReader
) -> Json:
    state, transcript = describe(client, conversation, alone), conversation.transcript
    policy, signal = alone.policies.of(conversation.queue), conversation.active_signal
    since = conversation.waiting_since or transcript.last_at
    signals = [it for it in pool.signals if it.conversation_id == conversation.id]
    return {
        **{name: state[name] for name in ("phase", "agent_id", "queue", "messages", "withheld")},
        "id": conversation.id,
        "opened_at": _finite(conversation.opened_at),
        "finished_at": conversation.lifecycle.changed_at if conversation.lifecycle.is_finished else None,
        "last_message_at": _finite(transcript.last_at),
        "waiting_since": conversation.waiting_since,
        "customer_wrote_last": transcript.count > 0 and transcript.customer_at >= transcript.agent_at,
        "came_back": conversation.was_premature,
        "rule": policy.rule.model_dump(include={"name", "shadow", "nudges", "when_reply_owed"}),
        "signal": signal
        and {"kind": signal.kind, "signalled_at": signal.at, "p_done": signal.p_done}
        | {"silent_seconds": _silence_before(conversation, signal.at)}
        | log.outcome(conversation.id, signal.kind, signal.withheld, min(since, signal.at)),
        "next": _next_step(conversation, alone, state["closes_at"]),
        "story": story(conversation, signals, log.of_chat(conversation.id)),
    }


def _next_step(conversation: Conversation, alone: Pool, scored_at: str | float | None) -> Json | None:
    """If nobody writes. Only the agent's score knows a deadline that depends on their load."""
    if conversation.lifecycle.is_finished:
        return None
    policy = alone.policies.of(conversation.queue)
    at, task = alone.schedule.next_task(conversation)
    closes_at = parse_time(scored_at) if scored_at else math.inf
    if task == "close" and not alone.deadlines.may_close(conversation):
        if policy.rule.reply_within_seconds or conversation.active_signal:  # the rule is met in silence
            met_at, conversation.rule_met_at = conversation.rule_met_at, math.inf
            at, task = alone.schedule.next_task(conversation)
            conversation.rule_met_at = met_at
        else:
            at, task = closes_at if scored_at else at, "remind"
    elif task == "close" and scored_at:
        at = closes_at
    solved = alone.deadlines.of(conversation) if task in ("warn", "close") else None
    return {
        "action": task,
        "at": _finite(at),
        "closes_at": _finite(closes_at) if solved else None,
        "p_done": solved and solved.closing.p_done,
        "is_rough": policy.uses_concurrency and policy.rule.name == "zeta",
    }


def _silence_before(conversation: Conversation, time: float) -> float | None:
    transcript = conversation.transcript
    last = transcript.count_before(time) - 1
    return time - transcript.time_of(last) if last >= transcript.folded else None


def _finite(time: float) -> float | None:
    return time if math.isfinite(time) else None
