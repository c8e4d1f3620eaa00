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


def erase(database: Database, customer_id: str) -> None:
    """The engine drops the conversations when it reads the request, at once or at its next start."""
    digest = digest_of(customer_id)
    with database.transaction():
        database.append("journal", list(write_entries(Entry(None, [], None, erasures=[digest]))))
        conversations = _hide_in_state(database, customer_id, digest)
    _purge_journal(database, customer_id, conversations)
    _purge_dead_letters(database, customer_id)
    until = time.monotonic() + _WAIT_SECONDS
    while conversations and database.keys_holding("state", digest.encode()) and time.monotonic() < until:
        time.sleep(0.1)  # an engine that is running may write them once more before it reads the request
    database.empty_the_log()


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


def _purge_journal(database: Database, customer_id: str, conversations: set[tuple[str, str]]) -> None:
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


def _purge_dead_letters(database: Database, customer_id: str) -> None:
    """A letter cannot be read for its fields, so any that has the id as a JSON value goes."""
    forms = [
        b":" + orjson.dumps(customer_id),
        *(b":%b%b" % (customer_id.encode(), end) for end in (b",", b"}")),
    ]
    with database.transaction():
        for record in database.read_all("dead-letters"):
            original = base64.b64decode(orjson.loads(record.value or b"")["value_base64"])
            if any(form in original for form in forms):
                database.rewrite("dead-letters", record.offset, None)
