"""Each odd file gives the clean file's events, or a message that names the row and the cause."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random
import zipfile
from datetime import UTC, datetime, timedelta, timezone

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ebbtide.cli.main import main
from ebbtide.engine.events import Message
from ebbtide.engine.inputs.decoding import Decoder
from ebbtide.engine.inputs.mapping import Source
from ebbtide.models.errors import EbbtideError
from ebbtide.offline.files import Reading, read_log, text
from ebbtide.offline.history import history_of
from ebbtide.offline.log import events_of

START = datetime(2024, 9, 13, 14, 30, tzinfo=UTC)
HEADER = ["conversation_id", "timestamp", "sender", "words", "agent_id"]
CLEAN = [
    Message(
        f"c{number % 4}",
        START.timestamp() + 3660 * number,
        "agent" if number % 3 else "customer",
        words=float(number + 1),
        agent_id="Zoë" if number % 3 else None,
    )
    for number in range(24)
]


def rows(spell=datetime.isoformat):
    times = (datetime.fromtimestamp(it.timestamp, UTC) for it in CLEAN)
    return [
        [it.conversation_id, spell(at), it.sender, int(it.words), it.agent_id]
        for it, at in zip(CLEAN, times, strict=True)
    ]


def as_csv(lines=None, header=HEADER, **dialect):
    out = io.StringIO()
    csv.writer(out, **{"lineterminator": "\n"} | dialect).writerows([header, *(lines or rows())])
    return out.getvalue()


def records():
    return [dict(zip(HEADER, row, strict=True)) for row in rows()]


def as_lines(items, end="\n"):
    return "".join(json.dumps(item) + end for item in items)


def as_parquet(table):
    pq.write_table(table, out := io.BytesIO())
    return out.getvalue()


def zipped(*members):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name in members:
            archive.writestr(name, as_csv())
    return out.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, skip_bad_rows=False, **reading):
        (path := tmp_path / "export").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, reading=Reading(**reading), skip_bad_rows=skip_bad_rows)

    return read


PLAIN = as_csv()
SAME_AS_CLEAN = {
    **{f"separated by {it!r}": as_csv(delimiter=it) for it in ",;\t|"},
    **{it: PLAIN.encode(it) for it in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{it.__name__: it.compress(PLAIN.encode()) for it in (gzip, bz2, lzma)},
    "zstd": pa.compress(PLAIN.encode(), "zstd", asbytes=True),
    "zip": zipped("export.csv"),
    "windows lines": as_csv(lineterminator="\r\n"),
    "old mac lines": as_csv(lineterminator="\r"),
    "no last line end": PLAIN.rstrip(),
    "all quoted": as_csv(quoting=csv.QUOTE_ALL),
    "padded": as_csv(quoting=csv.QUOTE_ALL).replace(",", ", "),
    "header case": as_csv(header=["Conversation ID", "TIMESTAMP", " Sender ", "Words", "agentId"]),
    "label case": PLAIN.replace("customer", "Customer"),
    "title": "Chats, by day\nExported for Q3\n\n" + PLAIN,
    "separator line": "sep=;\n" + as_csv(delimiter=";"),
    "empty rows": PLAIN.replace("\n", "\n\n,,,,\n"),
    "index column": as_csv([[number, *row] for number, row in enumerate(rows())], ["", *HEADER]),
    "null for none": PLAIN.replace(",\n", ",NULL\n"),
    "shuffled": as_csv(random.Random(1).sample(rows(), len(CLEAN))),
    "newest first": as_csv(rows()[::-1]),
    "joined to itself": PLAIN + "\ufeff" + PLAIN,
    "a row twice": as_csv([*rows(), rows()[3]]),
    "database shell": as_csv(delimiter="|").replace("\n", "\n----+----+---+--+--\n", 1) + "(24 rows)\n",
    "json lines": as_lines(records()),
    "json lines with commas": as_lines(records(), ",\n"),
    "json array": json.dumps(records(), indent=2),
    "json from an api": json.dumps({"next": None, "messages": records()}, indent=2),
    "json from an api on one line": json.dumps({"messages": records()}),
    "parquet": as_parquet(pa.Table.from_pylist(records())),
    "parquet, gzipped": gzip.compress(as_parquet(pa.Table.from_pylist(records()))),
    "parquet with real times": as_parquet(pa.table(list(zip(*rows(lambda at: at), strict=True)), HEADER)),
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
@pytest.mark.parametrize("block_bytes", [text.BLOCK_BYTES, 7], ids=["whole", "in pieces"])
def test_odd_files_give_the_clean_events(read, name, block_bytes, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    monkeypatch.setattr("ebbtide.offline.files.formats.BLOCK_BYTES", max(block_bytes, 400))
    assert list(events_of(read(SAME_AS_CLEAN[name]))) == CLEAN


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M",
        "%d.%m.%Y %H.%M.%S",
        "%d-%b-%y %I.%M.%S.000000 %p",
        "%Y-%m-%d-%H.%M.%S.000000",
        "%H:%M %d/%m/%Y",
        "%b %d, %Y @ %H:%M:%S.000",
        "%B %d, %Y at %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S +0000 %Y",
        "%Y-%m-%d %H:%M:%S.000000 UTC",
        "%Y年%m月%d日 %H:%M",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M",
    ],
)
def test_spellings_of_a_time(read, pattern):
    assert list(events_of(read(as_csv(rows(lambda at: at.strftime(pattern)))))) == CLEAN


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_epoch_numbers(read, per_second):
    assert list(events_of(read(as_csv(rows(lambda at: int(at.timestamp()) * per_second))))) == CLEAN


def test_offsets_and_zones(read):
    paris = timezone(timedelta(hours=2))
    assert list(events_of(read(as_csv(rows(lambda at: at.astimezone(paris)))))) == CLEAN
    local = as_csv(rows(lambda at: at.astimezone(paris).replace(tzinfo=None)))
    assert list(events_of(read(local, timezone="Europe/Paris"))) == CLEAN
    assert "read as UTC" in read(local).notes[0]
    with pytest.raises(EbbtideError, match="row 2: timestamp '2024-03-31 02:30'"):
        read(as_csv([["c", "2024-03-31 02:30", "agent", 1, "a"]]), timezone="Europe/Paris")


def dated(*days):
    return as_csv([["c", f"{day} 10:00", "customer", 1, None] for day in days])


def test_day_and_month_are_never_guessed(read):
    with pytest.raises(
        EbbtideError, match=r"row 2: timestamp '05/09/2024 10:00' could be day first or month"
    ):
        read(dated("05/09/2024", "06/09/2024"), skip_bad_rows=True)
    with pytest.raises(EbbtideError, match=r"row 2: .* since row 3 has '13/09/2024.* and row 5 has '09/15"):
        read(dated("05/09/2024", "13/09/2024", "14/09/2024", "09/15/2024"), skip_bad_rows=True)
    for order, month in (("dmy", 9), ("mdy", 5)):
        (message,) = events_of(read(dated("05/09/2024"), date_order=order))
        assert datetime.fromtimestamp(message.timestamp, UTC).month == month
    settled = read(dated("05/09/2024", "13/09/2024"))
    assert "day first" in settled.notes[-1]
    assert next(events_of(settled)).timestamp == datetime(2024, 9, 5, 10, tzinfo=UTC).timestamp()


def test_a_spreadsheets_day_numbers_must_be_named(read):
    content = as_csv(rows(lambda at: at.timestamp() / 86_400 + 25_569))
    with pytest.raises(EbbtideError, match=r"row 2: .* --time-unit excel"):
        read(content)
    assert list(events_of(read(content, time_unit="excel"))) == CLEAN


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("c9,yesterday,agent,1,a", "timestamp 'yesterday'"),
        ("c9,2024-02-30 10:00,agent,1,a", "timestamp '2024-02-30"),
        ("c9,2999-01-01T00:00Z,agent,1,a", "in the future"),
        ("c9,1.72624E+12,agent,1,a", "a spreadsheet has rounded"),
        ("1.23457E+15,2024-09-13T15:00Z,agent,1,a", "a spreadsheet has rounded"),
        ("Total,,,1e9,", "timestamp: missing"),
        (",2024-09-13T15:00Z,agent,1,a", "conversation_id: missing"),
        ("NULL,2024-09-13T15:00Z,agent,1,a", "conversation_id: missing"),
        ("c9,2024-09-13T15:00Z,visitor,1,a", "--label"),
        ("c9,2024-09-13T15:00Z,agent,1,a,more", "has 6 cells where the header has 5"),
        ('c9,2024-09-13T15:00Z,agent,1,"a', "quotation mark"),
    ],
)
def test_a_bad_row_is_named_and_costs_no_other(read, line, cause):
    lines = PLAIN.split("\n")
    content = "\n".join(["A title", *lines[:5], line, *lines[5:]])
    with pytest.raises(EbbtideError, match=f"row 7: .*{cause}"):
        read(content)
    log = read(content, skip_bad_rows=True)
    assert list(events_of(log)) == CLEAN
    assert [(row.line, row.original) for row in log.refused] == [(7, line)]


@pytest.mark.parametrize("words", ["-1", "1,234"])
def test_a_wrong_optional_cell_is_named_and_its_row_is_kept(read, words):
    log = read(PLAIN.replace("\n", f'\nc9,2024-09-13T15:00Z,agent,"{words}",a\n', 1))
    assert [it.words for it in events_of(log) if it.conversation_id == "c9"] == [None]
    assert any(f"row 2: words '{words}'" in note for note in log.notes)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN.replace("sender", "who"), "has no column sender; its header has .*'who'"),
        (PLAIN.replace("words", "sender"), "two columns are named 'sender'"),
        (PLAIN.replace("customer", "x").replace(",agent,", ",y,"), "no row can be read. Row 2: sender 'x'"),
        ("<html>Please sign in</html>", "has no column"),
        (as_csv(rows(lambda at: f"{at:%Y%m%d}")), "no time of day"),
        (gzip.compress(PLAIN.encode())[:-30], "cut short"),
        (SAME_AS_CLEAN["parquet"][:-30], "not readable as Parquet"),
        (zipped("a.csv", "b.csv"), "zip of 2 files"),
        (zipped("[Content_Types].xml"), "save it as CSV"),
        (json.dumps({"a": records(), "b": records()}, indent=1), r"several lists \(a, b\)"),
    ],
    ids=lambda it: it[:20] if isinstance(it, str) else "bytes",
)
def test_a_file_that_cannot_be_read_says_why(read, content, cause):
    with pytest.raises(EbbtideError, match=cause):
        read(content, skip_bad_rows=True)


def test_rows_are_counted_as_an_editor_counts_lines(read):
    content = as_csv([["c", 1, "customer", 'two\nlines, "quoted"'], ["c", 2, "?", ""]], [*HEADER[:3], "text"])
    log = read(content, skip_bad_rows=True)
    assert [it.words for it in events_of(log)] == [3]
    assert log.refused[0].line == 4
    log = read(as_lines(records()[:2]) + '\n{"conversation_id":\n[]\n', skip_bad_rows=True)
    assert [row.line for row in log.refused] == [4, 5]


def test_ids_keep_their_spelling_but_not_a_data_frames_decimal_point(read):
    log = read(as_csv([["007", 1, "customer", 1, None], ["7", 2, "agent", 1, 12.0]]))
    assert [(it.conversation_id, it.agent_id) for it in events_of(log)] == [("007", None), ("7", "12")]
    log = read(as_csv([["c", 1, "agent", 1, "Ana"], ["c", 2, "agent", 1, "ana"]]))
    assert "'Ana' and 'ana' look alike" in log.notes[0]


def test_alike_messages_on_a_coarse_clock_are_kept_unless_an_id_says_otherwise(read):
    burst = [*rows()[:3], rows()[2], ["c2", rows()[2][1], "agent", 99, "Zoë"], *rows()[3:]]
    assert len(read(as_csv(burst)).messages) == len(burst)
    assert len(read(as_csv(burst), repeats="drop").messages) == len(burst) - 1
    assert len(read(PLAIN + PLAIN, repeats="keep").messages) == 2 * len(CLEAN)
    with_ids = [[*row, number % 24] for number, row in enumerate(rows() + rows()[:5])]
    assert len(read(as_csv(with_ids, [*HEADER, "id"])).messages) == len(CLEAN)


def test_a_paste_of_many_lines_is_real_and_scattered_copies_are_not(read):
    paste = [*rows()[:3], *[rows()[2]] * 20, ["c2", rows()[2][1], "agent", 99, "Zoë"], *rows()[3:]]
    assert len(read(as_csv(paste)).messages) == len(paste)
    scattered = [row for number, row in enumerate(rows()) for _ in range(1 + number % 2)]
    assert list(events_of(read(as_csv(scattered)))) == CLEAN


def test_real_bursts_are_kept_where_no_word_count_tells_them_apart(read, real_data):
    lines = gzip.decompress((real_data / "ubuntu_irc.csv.gz").read_bytes()).decode().split("\n")[:3001]
    assert len(read("\n".join(line.rsplit(",", 2)[0] for line in lines)).messages) == 3000


def test_ties_keep_their_order_in_a_file_that_runs_backwards(read):
    chat = [["c", at, "agent", words, "a"] for words, at in enumerate([10, 20, 20, 30])]
    assert [it.words for it in events_of(read(as_csv(chat[::-1])))] == [0, 1, 2, 3]


def test_one_mapping_reads_a_file_as_it_reads_a_topic(read):
    common = {"conversation_id": "data.chat", "timestamp": "ts"}
    sources = [
        Source(
            kind="messages",
            topic="chats",
            where={"type": "said"},
            fields=common | {"sender": "data.role", "text": ["data.body", "data.files.0"]},
            values={"sender": {"visitor": "customer"}},
            defaults={"pool": "shop"},
        ),
        Source(
            kind="assignments",
            topic="chats",
            where={"type": "solved"},
            fields=common | {"action": "type"},
            values={"action": {"solved": "closed"}},
        ),
    ]
    theirs = [
        {"type": "said", "ts": 1717430400123, "data": {"chat": 81, "role": "visitor", "body": "hi there"}},
        {"type": "typing", "ts": 1717430401000, "data": {"chat": 81}},
        {"type": "said", "ts": 1717430402000, "data": {"chat": 81, "role": "agent", "files": ["a b c"]}},
        {"type": "solved", "ts": 1717430403000, "data": {"chat": 81}},
    ]
    on_kafka = Decoder(sources).read(theirs, 2e9).events
    assert len(on_kafka) == 3
    for content in (as_lines(theirs), as_parquet(pa.Table.from_pylist(theirs))):
        assert list(events_of(read(content, sources=sources))) == on_kafka


def test_flags_map_columns_and_labels(tmp_path, capsys):
    theirs = [
        [chat, at[:10], at[11:19], sender.replace("customer", "Visitor"), *rest]
        for chat, at, sender, *rest in rows()
    ]
    (tmp_path / "theirs.csv").write_text(as_csv(theirs, ["id", "Date", "Time", "role", *HEADER[3:]]), "utf-8")
    (tmp_path / "ours.csv").write_text(PLAIN, "utf-8")

    def replay(name, *flags):
        return main(["replay", str(tmp_path / f"{name}.csv"), "--out", str(tmp_path / name), *flags])

    assert replay("theirs") == 2
    assert "--column timestamp=date+time" in capsys.readouterr().err
    columns = ["conversation_id=id", "timestamp=date+time", "role=sender"]
    assert replay("theirs", "--label", "visitor=customer", *(f"--column={it}" for it in columns)) == 0
    assert replay("ours") == 0
    signals = [(tmp_path / name / "closures.jsonl").read_text("utf-8") for name in ("theirs", "ours")]
    assert signals[0] == signals[1] != ""


@pytest.mark.parametrize("library", ["pyarrow", "pandas", "polars"])
def test_tables_in_memory(library):
    module, columns = pytest.importorskip(library), zip(*rows(lambda at: at), strict=True)
    table = (pa.table if module is pa else module.DataFrame)(
        dict(zip(HEADER, map(list, columns), strict=True))
    )
    if library == "pandas":
        table = table.assign(mixed=[1, "a"] * 12).astype({"sender": "category"}).set_index("timestamp")
    log = read_log(table)
    assert list(events_of(log)) == CLEAN
    assert repr(log) == "<Log: 24 messages in 4 conversations, 2024-09-13 to 2024-09-14>"
    with pytest.raises(EbbtideError, match="the table of assignments: has no column action"):
        read_log(table, table)


def test_folders(tmp_path):
    (tmp_path / "monday.csv").write_text(PLAIN, "utf-8")
    assert list(events_of(read_log(tmp_path))) == CLEAN
    (tmp_path / "monday.csv").rename(tmp_path / "messages.csv")
    (tmp_path / "assignments.jsonl").write_text('{"conversation_id": 1, "timestamp": 5, "action": "closed"}')
    assert [len(table) for table in read_log(tmp_path).tables] == [len(CLEAN), 1, 0]
    pq.write_to_dataset(pa.Table.from_pylist(records()), tmp_path / "parts", ["sender"])
    assert list(events_of(read_log(tmp_path / "parts"))) == CLEAN


@pytest.mark.parametrize(
    ("name", "conversations", "resolution"),
    [
        ("stripe_irc", 247, 1),
        ("star_woz", 5818, 1),
        ("ubuntu_irc", 7497, 60),
        ("thunderbird_forum", 34_248, 1),
    ],
)
def test_real_files_lose_no_row(real_data, name, conversations, resolution):
    path = real_data / f"{name}.csv.gz"
    history = history_of(read_log(path))
    assert len(history.conversations.rows) == gzip.decompress(path.read_bytes()).count(b"\n") - 1
    assert (len(history), history.resolution_seconds) == (conversations, resolution)
