import random

import pytest

from ebbtide.engine.inputs.times import iso, parse_time


@pytest.mark.parametrize(
    "value",
    [
        "2024-01-01T00:00:00.25Z",
        "2024-01-01t00:00:00.25z",
        "2024-01-01 00:00:00.250",
        "2024-01-01T05:30:00,25+05:30",
        "2023-12-31T19:00:00.250000001-0500",
        "2024-01-01T01:00:00.25+01:00[Europe/Paris]",
        "20240101T000000.25Z",
        1704067200.25,
        1704067200250,
        "1704067200.25",
        "1704067200250",
        1704067200250000,
        1704067200250000000,
        "1704067200250000000",
        "2024-01-01 00:00:00.25 UTC",
        "2024-01-01 01:00:00.25 +0100",
        "Mon, 01 Jan 2024 00:00:00.25 GMT",
        "Dec 31, 2023 7:00:00.25 PM EST",
    ],
)
def test_spellings_of_one_instant(value):
    assert parse_time(value) == 1704067200.25


@pytest.mark.parametrize(
    "value",
    [
        None,
        True,
        "",
        "01/02/2024",
        "2024-02-30",
        "1969-12-31",
        "nan",
        float("nan"),
        -1,
        1704067200e5,
        "2024-01-01T01:00[Europe/Paris]",
        "2024-01-01 00:00 CST",
        10**400,
        [],
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_not_a_time_is_refused(value):
    with pytest.raises(ValueError, match="ISO 8601"):
        parse_time(value)


def test_times_go_out_to_the_microsecond_and_come_back_the_same():
    assert iso(0) == "1970-01-01T00:00:00.000000Z"
    draw = random.Random(0)
    times = sorted(draw.randrange(4 * 10**15) / 1e6 for _ in range(2000))
    assert [parse_time(text) for text in sorted(map(iso, times))] == times


def test_epoch_seconds_round_to_the_microsecond():
    draw = random.Random(1)
    seconds = [draw.uniform(1e7, 9e9) for _ in range(5000)] + [1.7e9 + n / 128 for n in range(128)]
    assert list(map(parse_time, seconds)) == [round(it, 6) for it in seconds]
