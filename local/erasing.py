"""Takes a customer out of the SQLite file, so that no page of it still holds their id."""

import base64
import time

import orjson

from ..engine.erasure import digest_of
from ..engine.events import Assignment, Message
from ..engine.state.codec import dump_conversation, load_conversation
from ..runtime.journal import Entry, Journalled, one_record, read_entry, write_entries
from .database import Database

_WAIT_SECONDS = 3.0


def erase(database: Database, customer_id: str) -> int:
    """Counts their conversations. The engine drops those at once, or at its next start."""
    digest = digest_of(customer_id)
    with database.transaction():
        database.append("journal", list(write_entries(Entry(None, [], None, erasures=[digest]))))
        conversations = _hide_in_state(database, customer_id, digest)
    conversations = _purge_journal(database, customer_id, conversations)
    _purge_dead_letters(database, customer_id, {name for _, name in conversations})
    until = time.monotonic() + _WAIT_SECONDS
    while conversations and database.keys_holding("state", digest.encode()) and time.monotonic() < until:
        time.sleep(0.1)  # an engine that is running may write them once more before it reads the request
    database.empty_the_log()
    return len(conversations)


def _hide_in_state(database: Database, customer_id: str, digest: str) -> set[tuple[str, str]]:
    """Returns each conversation's pool and id."""
    found = set()
    for key, value in database.get("state", database.keys_holding("state", customer_id.encode())).items():
        kind, *names = orjson.loads(key)
        if kind == "conversation" and (it := load_conversation(names[1], value)).customer_id == customer_id:
            it.customer_id = digest
            database.put("state", [(key, dump_conversation(it))])
            found.add((names[0], names[1]))
    return found


def _purge_journal(
    database: Database, customer_id: str, conversations: set[tuple[str, str]]
) -> set[tuple[str, str]]:
    """Returns `conversations`, and those that only the journal still has."""

    def conversation_of(it: Journalled) -> tuple[str, str] | None:
        return (
            (it.event.pool, it.event.conversation_id) if isinstance(it.event, Message | Assignment) else None
        )

    for _, value in database.records_holding("journal", orjson.dumps(customer_id)):
        own = (it for it in read_entry(value).events if getattr(it.event, "customer_id", None) == customer_id)
        conversations = conversations | set(filter(None, map(conversation_of, own)))
    for _, name in conversations:
        for offset, value in database.records_holding("journal", orjson.dumps(name)):
            entry = read_entry(value)
            if len(kept := [it for it in entry.events if conversation_of(it) not in conversations]) < len(
                entry.events
            ):
                with database.transaction():
                    database.rewrite("journal", offset, one_record(entry._replace(events=kept)))
    return conversations


def _purge_dead_letters(database: Database, customer_id: str, conversation_ids: set[str]) -> None:
    with database.transaction():
        for record in database.read_all("dead-letters"):
            original = base64.b64decode(orjson.loads(record.value or b"")["value_base64"])
            if _is_theirs(original, customer_id, conversation_ids):
                database.rewrite("dead-letters", record.offset, None)


def _is_theirs(record: bytes, customer_id: str, conversation_ids: set[str]) -> bool:
    """A vendor's record cannot be read for its fields, so it is theirs if any value is one of those ids."""

    def has(key: bytes, name: str) -> bool:
        values = orjson.dumps(name), name.encode() + b",", name.encode() + b"}"
        return any(key + b":" + it in record for it in values)

    if b'"conversation_id":' in record and b'"timestamp":' in record:
        return has(b'"customer_id"', customer_id) or any(
            has(b'"conversation_id"', it) for it in conversation_ids
        )
    return any(has(b"", it) for it in (customer_id, *conversation_ids))
