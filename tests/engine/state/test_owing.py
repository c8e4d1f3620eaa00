"""Who owes whom, in any order of arrival, and when the reminders come."""

import itertools

import pytest
from pydantic import ValidationError

from ebbtide.engine.closure.rule import Rule
from ebbtide.engine.inputs.cues import Cue, CueFinder, CueWords
from ebbtide.engine.state.turns import MAX_TURNS
from tests.desk import DAY, Desk, action, agent, assigned, customer, minutes, says

WAIT = Cue.WAIT.value
ANSWERED = assigned(0), customer(0), agent(1, agent_id="A", id="m")


def new_desk(settings=(), **rule):
    return Desk(rule={"timeout_seconds": 600} | rule, **dict(settings))


def told(desk):
    return [(it["kind"], it["step"], round(minutes(it["at"]), 6)) for it in desk.signals()]


def bot(at, **fields):
    return says("bot", at, answers=True, **fields)


@pytest.mark.parametrize(
    ("events", "kinds"),
    [
        ([agent(1), agent(2, cues=WAIT), customer(3, needs_reply=False)], ["reply_owed"]),
        ([agent(1, cues=WAIT), agent(2)], ["close"]),
        ([agent(1, cues=WAIT, answers=True)], ["close"]),
        ([agent(1), agent(2, answers=False)], ["close"]),
        ([bot(1, cues=WAIT)], ["reply_owed"]),
        # A bot, and the way back to it
        ([agent(1), customer(2), bot(3)], ["reply_owed"]),
        ([assigned(1), action("automated", 2), bot(3)], ["close"]),
        ([assigned(1), assigned(2, "Bot"), bot(3, agent_id="Bot")], ["close"]),
        ([assigned(1), action("closed", 2), customer(3), bot(4)], ["close"]),
        # Parting words, and whoever takes it from the queue
        ([agent(1, agent_id="A"), action("unassigned", 1)], ["reply_owed"]),
        ([agent(1, agent_id="A"), action("unassigned", 2), agent(2.5, agent_id="A")], ["reply_owed"]),
        ([agent(1, agent_id="A"), assigned(2, "B"), agent(3, agent_id="A")], ["reply_owed"]),
        ([agent(1), action("unassigned", 1), assigned(2, "B")], ["reply_owed"]),
        ([action("unassigned", 1), agent(1.5)], ["reply_owed"]),
        ([agent(1, agent_id="A"), action("unassigned", 2), agent(2.5, agent_id="B")], ["close"]),
        ([agent(1, agent_id="A"), action("unassigned", 2), agent(5, agent_id="A")], ["close"]),
        ([assigned(1), agent(2, agent_id="colleague")], ["close"]),
        # Deliveries
        ([agent(1, id="m"), action("undelivered", 0.5, message_id="m")], ["reply_owed"]),
        ([agent(1, id="m"), action("undelivered", 2)], ["reply_owed"]),
        ([agent(1, id="m"), agent(2, id="n"), action("undelivered", 3, message_id="m")], ["close"]),
        ([agent(1, id="m"), action("undelivered", 3, message_id="a warning")], ["close"]),
        # Closes
        ([agent(1), action("closed", 2), action("unassigned", 3)], []),
        ([agent(1), action("closed", 2), action("reopened", 2)], ["reply_owed"]),
        ([action("closed", 2), action("reopened", 3), agent(3)], ["close"]),
        ([agent(1), action("snoozed", 2), action("reopened", 3)], ["close"]),
        ([agent(1), action("closed", 2.01), customer(2)], ["reply_owed"]),
        ([agent(1), action("closed", 2.01), customer(2.005)], []),
        ([agent(1), action("unassigned", 2), action("closed", 3), assigned(4, "B")], ["reply_owed"]),
        ([action("snoozed", 1), action("woken", 20)], ["reply_owed"]),
    ],
)
def test_what_follows_a_question(events, kinds):
    for order in itertools.permutations([customer(0), *events]):
        assert new_desk().arrive(*order).restart().until(60).kinds() == kinds


@pytest.mark.parametrize(
    ("text", "rule", "kind"),
    [
        ("Let me check that for you.", {}, "reply_owed"),
        ("Let me check that for you.", {"remind_on_wait": False}, "close"),
        ("Let me know if you need anything", {}, "close"),
    ],
)
def test_a_promise_is_told_by_its_words(text, rule, kind):
    said = agent(1, cues=CueFinder(CueWords()).find(text))
    assert new_desk(**rule).play(customer(0), said).until(60).kinds() == [kind]


def test_no_number_of_reactions_buries_a_question():
    reactions = [customer(2 + it / 60, needs_reply=False) for it in range(1, MAX_TURNS + 2)]
    assert new_desk().play(*ANSWERED, customer(2), *reactions).until(60).kinds() == ["reply_owed"]


def test_a_failure_after_the_close_signal_revokes_it_and_takes_the_seat_back():
    desk = new_desk({"release": "on_signal"}).play(*ANSWERED, action("undelivered", 15, message_id="m"))
    assert told(desk.until(60)) == [("close", None, 11), ("revoked", None, 15), ("reply_owed", 1, 25)]
    assert desk.score()["concurrency"] == 1


def test_a_rating_under_a_new_id_is_no_return():
    desk = new_desk().play(customer(0, customer_id="k"), agent(1), action("closed", 12))
    for at, needs_reply in ((13, False), (20, True)):
        desk.play(customer(at, "new", customer_id="k", needs_reply=needs_reply)).until(at + 1)
        assert desk.records("residuals", kind="fit")[-1]["risk"]["premature"] == needs_reply


@pytest.mark.parametrize(
    ("rule", "at"), [({}, 10), ({"reply_within_seconds": 60}, 1), ({"name": "nudges", "nudges": 1}, 5)]
)
def test_a_chat_that_is_only_known_to_be_queued_is_reminded(rule, at):
    desk = new_desk(**rule).play(action("unassigned", 0)).restart().until(2 * DAY)
    assert told(desk) == [("reply_owed", 1, at)]


@pytest.mark.parametrize("rule", [{}, {"reply_within_seconds": 600}])
@pytest.mark.parametrize(("transferred_at", "reminded_at"), [(1, 10), (9.9, 19.9)])
def test_a_new_agent_has_at_least_half_the_wait_to_read(rule, transferred_at, reminded_at):
    desk = new_desk(**rule).play(assigned(0), customer(0), assigned(transferred_at, "B")).until(60)
    assert (told(desk), desk.signals()[0]["agent_id"]) == ([("reply_owed", 1, reminded_at)], "B")


def test_writing_again_puts_off_no_step_and_a_new_agent_starts_from_the_first():
    desk = new_desk(reply_within_seconds=[120, 240, 480]).play(assigned(0), customer(0), customer(3))
    assert told(desk.restart().play(assigned(5, "B")).until(60)) == [
        ("reply_owed", 1, 2),
        ("revoked", None, 3),
        ("reply_owed", 2, 4),
        *(("reply_owed", step, at) for step, at in enumerate((7, 9, 13), 1)),
    ]


def test_warnings_start_again_after_a_message_and_none_comes_after_the_close():
    desk = new_desk(warn_after_seconds=[60, 120, 900]).play(*ANSWERED, agent(2.5)).restart().until(60)
    assert told(desk) == [
        ("warn", 1, 2),
        ("revoked", None, 2.5),
        ("warn", 1, 3.5),
        ("warn", 2, 4.5),
        ("close", None, 12.5),
    ]


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([agent(30, cues=WAIT)], [("reply_owed", 1, 54)]),
        ([action("snoozed", 1)], [("reply_owed", 1, 54)]),
        ([customer(30)], [("reply_owed", 1, 84)]),
        ([agent(30)], []),
    ],
)
def test_only_the_customer_extends_the_window(events, expected):
    desk = new_desk(timeout_seconds=36_000, window_seconds=3600).play(customer(0), *events).restart()
    assert told(desk.until(500)) == expected


@pytest.mark.parametrize("steps", [[], [60, 60], [120, 60], [0], "soon"])
def test_steps_must_rise(steps):
    with pytest.raises(ValidationError, match="reply_within_seconds"):
        Rule(reply_within_seconds=steps)
