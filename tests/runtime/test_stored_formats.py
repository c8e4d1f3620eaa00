"""The journal, the state and the position outlive a release.

`stored/` holds what each format looked like. Never rewrite the sample of a released format: raise the
format's number, and add a sample. That of the state is made by
`python -m tests.streams.worker.test_stored_formats`.
"""

import base64
import json
from pathlib import Path

import msgpack
import pytest
from msgspec.structs import replace

from ebbtide.engine.events import ModelUpdate
from ebbtide.engine.settings import EngineSettings
from ebbtide.engine.state.codec import STATE_FORMAT
from ebbtide.models import BUILT_IN, EbbtideError
from ebbtide.runtime import journal
from ebbtide.runtime.journal import Entry, Journalled, Origin, Progress, read_entry, write_entries
from ebbtide.runtime.partition_state import POSITION_FORMAT, POSITION_KEY, PartitionState
from tests.desk import action, agent, assigned, customer, presence, seconds

STORED = Path(__file__).with_name("stored")
ORIGIN = Origin("events", "id", 0)
SETTINGS = EngineSettings(model="paper-clockbhp", lateness_seconds=1)
EVENTS = [
    ModelUpdate(BUILT_IN["paper-bhp"].to_dict(), "email"),
    presence(0, capacity=3, queues=["email"]),
    *(assigned(0, "A", chat) for chat in ("open", "signalled", "closed")),
    *(customer(0, chat, id="1", words=3.0, sentiment=-0.5) for chat in ("open", "signalled", "closed")),
    agent(1, "signalled", agent_id="A", queue="email"),
    action("closed", 2, "closed"),
    agent(299, "open"),
]


def entry_of(events, minute=None, settings=None):
    journalled = [Journalled(ORIGIN, offset, event) for offset, event in enumerate(events)]
    return Entry(settings, journalled, minute and Progress([0], seconds(minute)))


def sample_journal():
    return list(write_entries(entry_of(EVENTS, 300, SETTINGS.engine_fields())))


def applied(records, state=()):
    partition = PartitionState(EngineSettings(), 1, dict(state))
    list(partition.applying(enumerate(records)))
    return partition.take_checkpoint(even_if_idle=True)


def signals(checkpoint):
    return [json.loads(output.value) for output in checkpoint.outputs if output.topic == "closures"]


def stored_state(name):
    stored = json.loads((STORED / f"state-{name}.json").read_text())
    return {key.encode(): base64.b64decode(value) for key, value in stored.items()}


@pytest.fixture(params=[1, 2, 3])
def state(request):
    return stored_state(request.param)


def test_a_journal_of_format_1_is_read():
    records = (STORED / "journal-1.jsonl").read_bytes().splitlines()
    events = [it.event for record in records for it in read_entry(record).events]
    assert events[1:] == EVENTS[1:]
    assert signals(applied(records)) == signals(applied(sample_journal())) != []


def test_state_and_position_of_each_format_carry_on(state):
    kinds = {json.loads(key)[0] for key in state}
    assert kinds == {"position", "settings", "model", "conversation", "agent", "queue", "silence"}
    repeated_and_new = list(write_entries(entry_of([*EVENTS, customer(301, "signalled")], 900)))
    old, new = applied(repeated_and_new, state), applied(repeated_and_new, applied(sample_journal()).changes)
    assert old.tally == {"messages": 1}
    assert {it["kind"] for it in signals(old)} == {"revoked", "reply_owed", "close"}
    assert signals(old) == [pytest.approx(it) for it in signals(new)]


def test_what_the_first_release_stored_carries_on_as_if_this_one_had_read_its_journal():
    """Its samples hold the same events as the others, and a chat so long that old messages were summed."""
    records = (STORED / "journal-0.1.0.jsonl").read_bytes().splitlines()
    events = [it.event for record in records for it in read_entry(record).events]
    assert sum(getattr(it, "conversation_id", None) == "long" for it in events) == 130
    later = list(write_entries(entry_of([*events, agent(301, "long"), customer(301, "signalled")], 2000)))
    old, new = applied(later, stored_state("0.1.0")), applied(later, applied(records).changes)
    assert old.tally == {"messages": 2}
    assert ("long", "close") in {(it["conversation_id"], it["kind"]) for it in signals(old)}
    assert signals(old) == [pytest.approx(it) for it in signals(new)]


def test_what_was_stored_without_turns_owes_a_reply_in_doubt():
    """The sample was made by the release of format 2, from chats that are named for how they end."""
    later = applied(list(write_entries(entry_of([], 60))), stored_state("2-waiting"))
    assert {it["conversation_id"]: it["kind"] for it in signals(later)} == {
        "answered": "close",
        "signed off": "close",  # an answer, then a reaction
        "asked": "reply_owed",
        "asked and reacted": "reply_owed",
        "promised": "reply_owed",
        "parting words": "reply_owed",  # two, after a transfer
        "bot in the queue": "reply_owed",
    }


def test_only_what_an_older_worker_would_misread_is_journalled_in_format_3():
    newer = [
        agent(0, answers=False),
        action("reopened", 1),
        action("automated", 2),
        action("undelivered", 3, message_id="1"),
    ]
    stored = (STORED / "journal-3.jsonl").read_bytes()
    assert [it.event for it in read_entry(stored).events] == newer
    batches = [EVENTS, *([it] for it in newer)]
    assert [json.loads(next(write_entries(entry_of(it))))["format"] for it in batches] == [1, 3, 3, 3, 3]
    rules = [{"reply_within_seconds": 60}, {"reply_within_seconds": [60, 90]}, {"window_seconds": 60}]
    settings = [EngineSettings(overrides=[{"rule": it}]).engine_fields() for it in rules]
    assert [json.loads(next(write_entries(entry_of([], None, it))))["format"] for it in settings] == [1, 3, 3]


@pytest.mark.parametrize(
    ("key", "version"), [(POSITION_KEY, POSITION_FORMAT + 1), (b'["settings"]', STATE_FORMAT + 1)]
)
def test_newer_state_is_refused(state, key, version):
    with pytest.raises(EbbtideError, match=f"format {version}; this release reads"):
        applied([], state | {key: msgpack.packb((version, "anything"))})


def test_a_newer_journal_record_is_refused_and_a_foreign_one_is_passed_over(caplog):
    with pytest.raises(EbbtideError, match=f"format {journal.FORMAT + 1}; this release reads"):
        applied([json.dumps({"format": journal.FORMAT + 1}).encode()])
    strays = [None, b"hello", b"[1]", b'{"sender": "agent"}', b'{"format": "html"}']
    assert signals(applied([*strays, *sample_journal()])) == signals(applied(sample_journal()))
    assert caplog.text.count("not a journal record") == len(strays)


def test_a_backlog_falls_due_in_small_steps_and_progress_moves_only_after_the_last():
    partition = PartitionState(EngineSettings(), 1, {})
    backlog = entry_of([customer(0, str(number)) for number in range(100)], 7200)
    during = [partition.progress for _ in partition.applying(enumerate(write_entries(backlog)))]
    assert len(during) >= 100
    assert max(during) < partition.progress == backlog.progress.at


def test_state_for_another_number_of_partitions_is_refused(state):
    with pytest.raises(EbbtideError, match="1 journal partitions, not 2"):
        PartitionState(SETTINGS, 2, state)


def test_a_large_batch_is_cut_into_records_that_any_broker_takes_with_the_progress_last():
    events = [customer(0, "é" * 256, id=str(number)) for number in range(5000)]
    events[2500] = ModelUpdate({"notes": "x" * 500_000})
    whole = entry_of(events, 1, SETTINGS.engine_fields())
    whole.events[4000] = replace(whole.events[4000], origin=Origin("other", "id", 3))
    records = list(write_entries(whole))
    first, *middle, last = parts = [read_entry(record) for record in records]
    assert max(map(len, records)) < 1_000_000 < sum(map(len, records))
    assert [it for part in parts for it in part.events] == whole.events
    assert (first.settings, first.progress) == (whole.settings, None)
    assert (last.settings, last.progress) == (None, whole.progress)
    assert not any(part.settings or part.progress for part in middle)
    assert list(write_entries(Entry(None, [], None))) == []


if __name__ == "__main__":
    with (STORED / f"state-{STATE_FORMAT}.json").open("w") as file:
        changes = applied(sample_journal()).changes
        json.dump({key.decode(): base64.b64encode(value).decode() for key, value in changes}, file, indent=1)
