"""Analysts' exports. `check` and `ebbtide.read` must agree on each."""

import csv
import io
import json
import shutil
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import ebbtide
from ebbtide.cli.main import main
from ebbtide.engine.inputs.mapping import Source
from ebbtide.offline.loading import load_log

CASES = Path(__file__).with_name("exports")
MONTHS = sorted((CASES / "monthly").iterdir())
NOTES = {"customer": 30, "agent": 27, "note": 10}
CLOSES = {"customer": 29, "agent": 26, "closed": 12}
ZENDESK = {"customer": 26, "agent": 23, "note": 11}
MONTHLY = {"customer": 33, "agent": 30}
RIGHT = {
    "private-notes.csv": (NOTES, "10 rows whose public is"),
    "closed-rows.csv": (CLOSES, "12 rows whose event is 'closed' as closes"),
    "zendesk": (ZENDESK, "requester"),
    "zendesk/*": (ZENDESK, "requester"),
    "monthly": (MONTHLY, "3 files"),
    "monthly/*.csv": (MONTHLY, "3 files"),
    "repeated-rows.csv": ({"customer": 26, "agent": 23}, "dropped 10 rows"),
    "id-is-the-author.csv": (MONTHLY, "not the message's"),
}


def rows_of(name, *without):
    rows = csv.DictReader(io.StringIO((CASES / name).read_text()))
    return [{key: it for key, it in row.items() if key not in without} for row in rows]


def save(path, rows):
    if path.suffix == ".jsonl":
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    else:
        (pq.write_table if path.suffix == ".parquet" else pyarrow.csv.write_csv)(
            pa.Table.from_pylist(rows), path
        )
    return path


def counts(log):
    return Counter(log.messages["sender"].to_pylist() + log.assignments["action"].to_pylist())


@pytest.fixture
def read(capsys):
    def both(*paths):
        log = ebbtide.read(list(paths))
        assert main(["check", *map(str, paths), "--json"]) == 0
        printed, said = capsys.readouterr()
        events = map(json.loads, printed.splitlines())
        assert Counter(it.get("sender") or it["action"] for it in events) == counts(log)
        assert all(note in said for note in log.notes)
        return counts(log), " ".join(log.notes)

    return both


@pytest.mark.parametrize("case", RIGHT)
def test_each_case_is_read_with_no_flags(case, read):
    found, notes = read(CASES / case)
    assert found == RIGHT[case][0]
    assert RIGHT[case][1] in notes


@pytest.mark.parametrize("suffix", [".jsonl", ".parquet"])
@pytest.mark.parametrize("case", [it for it in RIGHT if (CASES / it).is_file()])
def test_other_formats(case, suffix, read, tmp_path):
    assert read(save(tmp_path / f"export{suffix}", rows_of(case)))[0] == RIGHT[case][0]


@pytest.mark.parametrize(
    ("column", "public", "private"),
    [
        ("private", False, True),
        ("Is Private", "No", "YES"),
        ("internal", 0.0, 1.0),
        ("is_internal", None, "x"),
        ("is_public", "t", "f"),
        ("Public", "WAHR", "FALSCH"),
        ("type", "message", "note"),
        ("messageType", "reply", "InternalComment"),
        ("visibility", "public", "private"),
    ],
)
@pytest.mark.parametrize("suffix", [".csv", ".jsonl", ".parquet"])
def test_notes_by_any_usual_mark(column, public, private, suffix, read, tmp_path):
    rows = rows_of("private-notes.csv")
    for row in rows:
        row[column] = public if row.pop("public") == "true" else private
    assert read(save(tmp_path / f"export{suffix}", rows))[0] == NOTES


def test_a_flag_that_marks_the_staff_makes_no_notes(read, tmp_path):
    rows = [row | {"internal": row["sender"] == "agent"} for row in rows_of("id-is-the-author.csv", "id")]
    found, notes = read(save(tmp_path / "export.csv", rows))
    assert (found, "internal was ignored" in notes) == (MONTHLY, True)


@pytest.mark.parametrize(
    ("value", "text", "meaning"),
    [
        ("conversation.resolved", "Resolved by Ida", "closed"),
        ("ChatEnded", "", "closed"),
        ("closed_by_system", "", "closed"),
        ("auto_reply", "We are away", "bot"),
        ("assigned", "", "assigned"),
        ("re-opened", "", "reopened"),
        ("tag_added", "vip", "system"),
        ("message_read", "", "system"),
        ("xyzzy", "", "system"),
        ("xyzzy", "Hello", "agent"),
    ],
)
def test_other_events_are_never_silently_answers(value, text, meaning, read, tmp_path):
    rows = [
        it | {"event": value, "text": text} if it["event"] == "closed" else it
        for it in rows_of("closed-rows.csv")
    ]
    found, notes = read(save(tmp_path / "export.csv", rows))
    assert found == Counter(customer=29, agent=26) + Counter({meaning: 12})
    assert f"12 rows whose event is {value!r}" in notes


@pytest.mark.parametrize(
    ("column", "values"), [("type", ["delivery", "refund"]), ("private", ["true", "false"])]
)
def test_a_column_about_whole_conversations_marks_no_row(column, values, read, tmp_path):
    rows = [
        it | {column: values[int(it["conversation_id"][1:]) % 2]}
        for it in rows_of("id-is-the-author.csv", "id")
    ]
    found, notes = read(save(tmp_path / "export.csv", rows))
    assert (found, f"{column} was ignored" in notes) == (MONTHLY, True)


def test_what_the_user_says_wins():
    notes, closes = CASES / "private-notes.csv", CASES / "closed-rows.csv"
    filtered = load_log(notes, sources=[Source(kind="messages", unless={"public": "false"})])
    assert counts(filtered) == {"customer": 30, "agent": 27}
    assert counts(ebbtide.read(notes, label={"public": "message"}))["agent"] == 37
    assert counts(ebbtide.read(closes, label={"closed": "message"}))["agent"] == 38
    assert counts(ebbtide.read(closes, label={"closed": "note"}))["note"] == 12
    assert len(ebbtide.read(CASES / "id-is-the-author.csv", column={"id": "id"}).messages) == 24


def test_an_edit_among_true_ids_is_still_a_repeat(read, tmp_path):
    rows = rows_of("monthly/chats-2026-01.csv")
    edits = [row | {"text": "Edited", "timestamp": "2026-01-02T12:00:00Z"} for row in rows[:3]]
    assert read(save(tmp_path / "export.csv", rows + edits))[0].total() == len(rows)


def test_zendesk_in_two_formats_and_as_tables(read, tmp_path):
    comments, tickets = (pyarrow.csv.read_csv(CASES / f"zendesk/{it}.csv") for it in ("comments", "tickets"))
    assert counts(ebbtide.read([tickets, comments])) == ZENDESK
    pq.write_table(tickets, tmp_path / "a.parquet")
    save(tmp_path / "b.jsonl", rows_of("zendesk/comments.csv"))
    save(tmp_path / "users.csv", [{"id": 33, "name": "Ida", "role": "agent"}])
    assert read(tmp_path)[0] == ZENDESK


@pytest.mark.parametrize("column", [None, {"sender": "author_id"}])
def test_comments_alone_ask_for_their_tickets(column):
    with pytest.raises(ebbtide.EbbtideError, match="table of tickets too, with its id and requester_id"):
        ebbtide.read(CASES / "zendesk/comments.csv", column=column)


def test_a_comment_on_an_unlisted_ticket_is_no_answer(tmp_path):
    both = [CASES / "zendesk/comments.csv", save(tmp_path / "t.csv", rows_of("zendesk/tickets.csv")[1:])]
    with pytest.raises(ebbtide.EbbtideError, match=r"row 2: its ticket has no requester_id.*--skip-bad-rows"):
        ebbtide.read(both)
    assert len(ebbtide.read(both, skip_bad_rows=True).refused) == 7


@pytest.mark.parametrize("without", [((), ()), (("id",), ("id",)), ((), ("id", "agent_id"))])
def test_pages_that_overlap_among_stray_files(without, read, tmp_path):
    first, second = ([row for it in MONTHS for row in rows_of(it, *columns)] for columns in without)
    save(tmp_path / "page-1.csv", first[:40]), save(tmp_path / "page-2.jsonl", second[30:])
    save(tmp_path / "ratings.csv", [{"conversation_id": "c1", "timestamp": 5, "score": 4}])
    for name in ("README.txt", ".DS_Store", "chart.png", "report.html", "model.json"):
        (tmp_path / name).write_text('{"form": "bhp"}' if name.endswith("json") else "Exported on Monday")
    found, notes = read(tmp_path)
    assert found == MONTHLY
    assert "dropped 10 rows" in notes
    assert "passed over" in notes


def test_a_month_that_cannot_be_read_leaves_no_silent_hole(tmp_path):
    shutil.copy(MONTHS[0], tmp_path)
    (tmp_path / MONTHS[1].name).write_text("chat,when,who\nc5,5,customer\n")
    with pytest.raises(ebbtide.EbbtideError, match=r"chats-2026-02\.csv: has no column conversation_id"):
        ebbtide.read(tmp_path)


def test_files_that_each_number_their_rows_lose_none(read, tmp_path):
    for month in (1, 2):
        row = {"conversation_id": "c", "timestamp": f"2026-0{month}-01T09:00Z", "sender": "agent", "id": "1"}
        save(tmp_path / f"{month}.csv", [row])
    assert read(tmp_path)[0] == {"agent": 2}


def test_one_month_settles_the_date_order_of_another(tmp_path):
    for name, day in (("a", "02/01/2026"), ("b", "25/02/2026")):
        save(
            tmp_path / f"{name}.csv",
            [{"conversation_id": name, "timestamp": f"{day} 09:00", "sender": "agent"}],
        )
    assert "2026-01-02 to 2026-02-25" in repr(ebbtide.read(tmp_path))


@pytest.mark.parametrize("flag_first", [False, True])
def test_commands_take_several_files_of_each_kind(flag_first, tmp_path, capsys):
    closes = [
        str(
            save(
                tmp_path / f"closes-{it}.csv",
                [{"conversation_id": it, "timestamp": "2026-03-03", "action": "closed"}],
            )
        )
        for it in ("c1", "c5")
    ]
    assert counts(ebbtide.read(MONTHS, assignments=tmp_path))["closed"] == 2
    assert counts(ebbtide.read([*MONTHS, tmp_path]))["closed"] == 2
    given = ["--assignments", *closes]
    given = [*given, str(CASES / "monthly")] if flag_first else [*map(str, MONTHS), *given]
    assert main(["replay", *given, "--timeout=10m", "--only=closures", f"--out={tmp_path / 'out'}"]) == 0
    printed, said = capsys.readouterr()
    assert ("Replayed 63 messages" in printed, "assignments of 2 files" in said) == (True, True)


def test_a_closed_status_is_a_close_unless_its_text_may_be_an_answer(read, tmp_path):
    rows = [{"status": it.pop("event").replace("message", "open"), **it} for it in rows_of("closed-rows.csv")]
    assert read(save(tmp_path / "bare.csv", rows))[0] == CLOSES
    found, notes = read(path := save(tmp_path / "said.csv", [it | {"text": "Done"} for it in rows]))
    assert ("closed" in found, "12 rows whose status is 'closed' as messages" in notes) == (False, True)
    assert counts(ebbtide.read(path, label={"closed": "closed"})) == CLOSES


def test_a_tickets_own_status_marks_no_row_whatever_the_labels(tmp_path):
    path = save(tmp_path / "export.csv", [it | {"status": "closed"} for it in rows_of("private-notes.csv")])
    assert counts(ebbtide.read(path, label={"closed": "closed"})) == NOTES
