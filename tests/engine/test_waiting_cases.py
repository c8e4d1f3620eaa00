"""Operators' and vendors' cases of a waiting customer, on a desk and through `replay`.

The tests that take `new_desk` use only what every backend's desk has. Times are minutes from 09:00.
"""

import json
import math
from pathlib import Path
from typing import NamedTuple

import pytest

from ebbtide.engine.inputs.decoding import Decoder
from ebbtide.engine.inputs.mapping import Source
from ebbtide.engine.settings import EngineSettings
from ebbtide.offline.files import Reading, read_log
from ebbtide.offline.replay import replay
from tests.desk import DAY, START, Desk, assigned, customer, minutes
from tests.engine.inputs.presets.reading import FOLDER, NINE, Preset

CASES = Path(__file__).with_name("cases")
SOURCES = [Source(kind=it, where={"kind": it}) for it in ("messages", "assignments", "presence")]
SHIFT = NINE - START


class Case(NamedTuple):
    signals: str
    """Each as its kind, any step after the first, and its minute."""
    rule: dict = {}  # noqa: RUF012
    settings: dict = {}  # noqa: RUF012


OWN = {
    "holding-reply": Case("reply_owed 11"),
    "agent-does-not-answer": Case("reply_owed 11"),
    "question-then-reaction": Case("reply_owed 13"),
    "rating-after-close": Case("close 11"),
    "spam-after-close": Case(""),
    "bot-after-handoff": Case("reply_owed 11.1"),
    "bot-after-queueing": Case("reply_owed 10.1"),
    "seat-of-waiting-customer": Case("reply_owed 10, revoked 30, close 40", {}, {"release": "on_signal"}),
    "reminder-steps": Case(
        "reply_owed 2, reply_owed#2 4, reply_owed#3 8, revoked 9, close 19",
        {"reply_within_seconds": [120, 240, 480]},
    ),
    "warning-steps": Case("warn 4, warn#2 8, close 11", {"warn_after_seconds": [180, 420]}),
    # Shut from five minutes after the message, both on the case's day and on the desk's.
    "reply-window": Case(
        "reply_owed 1840", {"window_seconds": 82_800}, {"hours": {"open": {"mon": ["09:00-17:00"]}}}
    ),
}
OF_VENDORS = {
    "sunshine-bot-subtype": Case("reply_owed 10"),
    "intercom-own-warning": Case("reply_owed 16"),
    "chatwoot-failed-reply": Case("reply_owed 11"),
    "twilio-undelivered": Case("reply_owed 11"),
    "connect-private-sqs": Case("reply_owed 10"),
    "livechat-requeued": Case("reply_owed 11"),
    "rocketchat-to-department": Case("reply_owed 11"),
    "intercom-assign-with-reply": Case("reply_owed 11"),
    "sunshine-pass-control": Case("reply_owed 11.08"),
    "chatwoot-choice": Case("reply_owed 12"),
    "livechat-prechat-queued": Case("reply_owed 10"),
    "connect-transfer-queued": Case("reply_owed 11.53"),
    "chatwoot-reopened": Case("reply_owed 12"),
    "intercom-reopened": Case("reply_owed 12"),
    "intercom-same-second": Case("reply_owed 15"),
    "twilio-task-timeout": Case("reply_owed 10.03"),
    "connect-contact-lens": Case("reply_owed 12"),
}
EVERY = OWN | OF_VENDORS
each_case = pytest.mark.parametrize("name", EVERY)


@pytest.fixture
def new_desk():
    return Desk


def preset_of(name):
    return name.partition("-")[0].replace("connect", "amazon-connect")


def file_and_sources(name):
    if name in OWN:
        return CASES / f"{name}.jsonl", SOURCES
    return FOLDER / f"{name}.jsonl", [Source(preset=preset_of(name))]


def events_of(name):
    """On the desk's clock."""
    path, sources = file_and_sources(name)
    decoded = [Decoder(sources).decode(line, math.inf) for line in path.read_bytes().splitlines()]
    assert not any(it.causes or it.ignored for it in decoded)
    return [event._replace(timestamp=event.timestamp - SHIFT) for it in decoded for event in it.events]


def settings_of(name):
    return {"rule": {"timeout_seconds": 600} | EVERY[name].rule} | EVERY[name].settings


def told(signals, shift=0):
    def line(it):
        step = f"#{it['step']}" if (it["step"] or 1) > 1 else ""
        return f"{it['kind']}{step} {round(minutes(it['at']) - shift / 60, 2):g}"

    return ", ".join(line(it) for it in signals if it["kind"] != "expired")


@each_case
def test_each_case_on_a_desk(new_desk, name):
    desk = new_desk(**settings_of(name)).play(*events_of(name)).until(3 * DAY)
    assert told(desk.records("closures")) == EVERY[name].signals


@each_case
def test_each_case_in_a_replay(name):
    path, sources = file_and_sources(name)
    outputs = replay(
        read_log(path, reading=Reading(sources=sources)),
        EngineSettings(**settings_of(name)),
        only=["closures"],
    )
    assert told([it.record for it in outputs], SHIFT) == EVERY[name].signals


@pytest.mark.parametrize("name", ["rating-after-close", "spam-after-close"])
def test_what_needs_no_reply_after_the_close_takes_no_seat_and_is_no_return(new_desk, name):
    desk = new_desk(**settings_of(name)).play(*events_of(name)).until(31).until(32)
    assert desk.score("ida")["concurrency"] == 0
    assert not any(it["risk"]["premature"] for it in desk.records("residuals", kind="fit"))


def test_a_reminder_frees_no_seat(new_desk):
    *before, answer = events_of("seat-of-waiting-customer")
    desk = new_desk(**settings_of("seat-of-waiting-customer")).play(*before).until(15)
    assert desk.score("ida")["concurrency"] == 1
    assert desk.play(answer).until(41).score("ida")["concurrency"] == 0


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("livechat-accepting", "09:00:00 online by ida@example.com"),
        ("connect-next-status", "09:00:00 away by agent/ida"),
        ("intercom-ticket-closed", "431 09:05:00 closed"),
        ("chatwoot-listed-assignee", "66 09:00:30 assigned by 21"),
        ("sunshine-merged", "s15 09:02:00 closed"),
        ("sunshine-merged", "s16 09:02:00 customer #eg1"),
    ],
)
def test_load_and_presence(name, line):
    records = map(json.loads, (FOLDER / f"{name}.jsonl").read_text().splitlines())
    assert line in Preset(preset_of(name)).lines(*records)


def test_the_nudges_rule_reminds_after_its_gap(new_desk):
    desk = new_desk(rule={"name": "nudges", "nudge_gap_seconds": 300}).play(assigned(0), customer(1))
    assert told(desk.until(60).records("closures")) == "reply_owed 6"
