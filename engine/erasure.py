"""Forgets a customer, and all their conversations. The customer is named by a digest, which may be stored."""

import hashlib

from .pool import Pool
from .state.lifecycle import Lifecycle


def digest_of(customer_id: str) -> str:
    return hashlib.sha256(customer_id.encode()).hexdigest()


def erase(pool: Pool, digest: str) -> None:
    """A store may have put the digest in place of the id already."""
    known = {it.customer_id for it in pool.conversations.values()}
    erased = {it for it in known if it is not None and digest in (it, digest_of(it))}
    for conversation in [it for it in pool.conversations.values() if it.customer_id in erased]:
        before, conversation.lifecycle = conversation.lifecycle, Lifecycle()
        pool.agents.move(conversation, before)
        pool.agents.note_lapses(conversation, ())
        pool.returns.forget(conversation)
        pool.schedule.cancel(conversation)
        pool.residuals.unsent.cancel(conversation.id)
        pool.conversations.remove(conversation)
