"""Each event counts once, whatever shares its offset, and however often it reaches the journal."""

import json
import random
from pathlib import Path

import pytest

from ebbtide.engine.settings import EngineSettings
from ebbtide.runtime.journal import (
    Entry,
    Journalled,
    Origin,
    Progress,
    Truncation,
    read_entry,
    write_entries,
)
from ebbtide.runtime.partition_state import PartitionState
from ebbtide.runtime.seen import SeenEvents
from ebbtide.runtime.tools.history import Cursor
from tests.desk import assigned, customer

ORIGIN = Origin("events", "id", 0)
RICH = customer(0)._replace(customer_id="u", cues=3, answers=False, words=0.0)
SHARING = [Journalled(ORIGIN, 7, RICH, 0, 2), Journalled(ORIGIN, 7, assigned(0), 1, 2)]


def written(events, truncations=()):
    return list(write_entries(Entry(None, events, None, truncations)))


def at(offset, epoch=-1, part=0):
    return Journalled(ORIGIN, offset, customer(0), part, epoch)


def test_new_fields_and_epochs_keep_the_rows_that_the_first_release_reads():
    events = [Journalled(ORIGIN, 1, RICH, 0, 4), Journalled(ORIGIN, 2, assigned(0), 0, 5)]
    cuts = [Truncation(ORIGIN, 3, -1)]
    (record,) = written(events, cuts)
    content = json.loads(record)
    assert content["format"] == 1
    assert [len(row) for row in content["events"]] == [3 + 10, 3 + 7]
    assert [content["origins"][row[0]] for row in content["events"]] == [list(ORIGIN)] * 2
    assert read_entry(record) == Entry(None, events, None, cuts)


def test_events_too_large_for_one_record_keep_their_order_and_end_on_the_marks():
    dice, kinds = random.Random(0), [RICH._replace(conversation_id="é" * 2500), assigned(0, customer_id="u")]
    events = [Journalled(ORIGIN, offset, dice.choice(kinds), 0, 1) for offset in range(500)]
    ending = Entry(None, [], Progress([0], 5.0), [Truncation(ORIGIN, 3, -1)])
    records = list(write_entries(ending._replace(events=events)))
    assert max(map(len, records)) <= 400_000
    *earlier, last = entries = list(map(read_entry, records))
    assert [it for entry in entries for it in entry.events] == events
    assert last._replace(events=[]) == ending
    assert {any(entry._replace(events=[])) for entry in earlier} == {False}


def test_events_that_share_an_offset_are_written_in_format_2_whose_sample_is_read():
    (record,) = written(SHARING)
    assert json.loads(record)["format"] == 2
    sample = (Path(__file__).with_name("stored") / "journal-2.jsonl").read_bytes()
    assert read_entry(record).events == read_entry(sample).events == SHARING


@pytest.mark.parametrize("seed", range(3))
def test_one_records_events_count_once_across_chunks_and_crashes(seed):
    """Intake dies after some of the chunks and writes all again, while the engine restarts after each."""
    dice, count = random.Random(seed), 1500
    chats = [customer(0, "é" * 250 + str(part % 3), id=None) for part in range(count)]
    chunks = written([Journalled(ORIGIN, 7, event, part, 0) for part, event in enumerate(chats)])
    assert len(chunks) > 2
    journal = [*chunks[: dice.randrange(1, len(chunks))], *chunks, *chunks]
    stored, counted, cursor, archived = {}, 0, Cursor(), 0
    for offset, record in enumerate(journal):
        state = PartitionState(EngineSettings(), 1, stored)
        list(state.applying([(offset, record)]))
        checkpoint = state.take_checkpoint(even_if_idle=True)
        stored |= checkpoint.changes
        counted += checkpoint.tally["messages"]
        archived += sum(map(cursor.seen["default"].admit, read_entry(record).events))
        cursor = Cursor.load(json.loads(json.dumps(cursor.dump())))
    assert counted == archived == count


@pytest.mark.parametrize(
    ("steps", "admitted"),
    [
        ([at(5, 0), at(6, 0), at(5, 2), at(4, 0), at(5, 2), at(6, 2)], [1, 1, 1, 0, 0, 1]),
        ([at(6), at(5, 3), at(6, 3), at(7, 3)], [1, 0, 0, 1]),
        ([at(5, 0), at(6), at(6, 1)], [1, 1, 0]),
        (
            [at(6), Truncation(ORIGIN, 5, -1), at(4, 0), at(5, 2), Truncation(ORIGIN, 5, -1), at(5, 2)],
            [1, 0, 1, 0],
        ),
        ([at(6, 0), Truncation(ORIGIN, 5, 0), at(4, 0, 1), at(5, 0)], [1, 0, 1]),
    ],
    ids=["new-leader", "after-an-upgrade", "old-intake-between", "cut-after-an-upgrade", "constant-epoch"],
)
def test_an_offset_counts_again_only_after_a_truncation(steps, admitted):
    seen, answers = SeenEvents(), []
    for step in steps:
        if isinstance(step, Truncation):
            seen.rewind(step)
        else:
            answers.append(seen.admit(step))
    assert answers == admitted


def test_the_first_releases_cursor_is_read():
    cursor = Cursor.load({"positions": [[*ORIGIN, 8]], "highest": [["default", *ORIGIN, 7]]})
    assert cursor.bookmarks[ORIGIN].offset == 8
    assert [cursor.seen["default"].admit(at(offset, 3)) for offset in (7, 8)] == [False, True]
