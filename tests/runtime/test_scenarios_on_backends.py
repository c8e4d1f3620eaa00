"""The engine's scenarios, unchanged, through the journal, checkpoints and outputs of each backend."""

import logging

import pytest

from ebbtide.streams import Settings
from tests.desk import DAY, Desk, agent, assigned, customer
from tests.engine import test_scenarios as suite
from tests.engine import test_waiting_cases as cases
from tests.runtime.desks import KafkaDesk, LocalDesk
from tests.support import fresh_settings

SHARED = (
    suite.test_an_unanswered_customer_is_owed_a_reply_and_stays_load,
    suite.test_a_last_thanks_needs_no_reply,
    suite.test_a_greeting_that_nobody_answers_expires_and_is_freed,
    suite.test_a_snooze_is_silent_and_waking_starts_a_fresh_wait,
    suite.test_a_goodbye_and_a_survey_reopen_nothing,
    suite.test_a_reply_revokes_a_warning_and_the_next_silence_warns_again,
    suite.test_writing_after_the_close_reopens_with_the_history,
    suite.test_every_event_twice_is_as_once_also_across_a_restart,
    suite.test_a_lost_close_is_released_at_the_idle_limit,
    cases.test_each_case_on_a_desk,
    cases.test_a_reminder_frees_no_seat,
)
globals().update({test.__name__: test for test in SHARED})


@pytest.fixture(params=["sqlite", pytest.param("kafka", marks=pytest.mark.kafka)])
def new_desk(request, monkeypatch, tmp_path):
    usual = {"partitions": 1, "lateness_seconds": 0, "checkpoint_seconds": 0.02, "restart_grace_seconds": 0}
    usual |= {"max_clock_skew_seconds": 60 * DAY, "session_timeout_seconds": 60}
    desks = []

    def make(**changes):
        if desks:
            desks[-1].close()  # there is one clock
        if request.param == "kafka":
            desks.append(
                KafkaDesk(fresh_settings(request.getfixturevalue("kafka"), **usual | changes), monkeypatch)
            )
        else:
            desks.append(LocalDesk(Settings(**usual | changes), monkeypatch, tmp_path / str(len(desks))))
        return desks[-1].restart()

    yield make
    for desk in desks[-1:]:
        desk.close()


@pytest.fixture
def desk(new_desk):
    return new_desk()


def test_a_note_answers_nobody(new_desk):
    suite.test_notes_and_automatic_messages_answer_nobody(new_desk, "note")


def test_events_in_reverse_give_the_state_of_events_in_order(desk):
    events = assigned(0), customer(0), agent(1)
    in_order = Desk().play(*events).until(600)
    desk.arrive(*reversed(events)).until(600)
    assert desk.kinds() == ["close"]
    assert desk.signals() == in_order.signals()
    assert desk.score() | {"version": 0} == in_order.score() | {"version": 0}


@pytest.mark.parametrize("new_desk", [pytest.param("kafka", marks=pytest.mark.kafka)], indirect=True)
def test_a_clock_a_year_ahead_is_a_dead_letter_and_fires_nobodys_timer(desk):
    desk.play(assigned(0), customer(0), agent(1))
    desk.topics.send("presence", [{"agent_id": "B", "timestamp": "2024-11-14T22:13:20Z", "status": "online"}])
    desk.topics.send("messages", [customer(365 * DAY, "other")._asdict()])
    assert desk.until(2).until(3).records("closures") == []
    assert ["clock skew" in it["cause"] for it in desk.topics.collect("dead-letters", 2)] == [True, True]
    assert desk.until(600).records("closures") == desk.signals(kind="close") != []


def busy_half_hour():
    """The bridge dies while 200 conversations are in full swing."""
    for chat in range(200):
        yield assigned(0, f"agent-{chat % 50}", chat := str(chat))
        yield from ((customer if turn % 2 else agent)(turn * 2, chat) for turn in range(15))
        yield from (agent(29.9, chat), customer(30, chat, needs_reply=False))


def test_a_dead_bridge_raises_an_alert_and_closes_nothing_but_a_quiet_night_raises_none(desk, caplog):
    night = [event._replace(pool="night") for event in (assigned(0), customer(0), agent(29))]
    desk.until(30).flood([*busy_half_hour(), *night])
    desk.until(32).until(90)
    assert desk.metric("ebbtide_silence_alarm", pool="default") == 1
    assert desk.records("residuals", kind="fit", pool="default")[-1]["silence"]["alarm"]
    alerts = [(it.levelno, it.pool) for it in caplog.records if it.getMessage() == "silence alarm on"]
    assert alerts == [(logging.WARNING, "default")]
    assert [(it["pool"], it["kind"]) for it in desk.restart().until(91).records("closures")] == [
        ("night", "close")
    ]

    desk.flood(agent(92, str(chat)) for chat in range(100)).until(92.01)
    assert desk.metric("ebbtide_silence_alarm") == 0
    assert desk.records("closures", pool="default") == []
    assert len(desk.until(DAY).records("closures", pool="default", kind="close")) == 200
