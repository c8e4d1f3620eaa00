"""A backtest's first closes are those that `replay` sends, through a centre's whole week."""

import numpy as np
import pytest

from ebbtide.engine.closure.rule import Rule
from ebbtide.engine.closure.rule_selection import RuleSelector
from ebbtide.engine.events import Assignment, Message
from ebbtide.engine.inputs.cues import Cue
from ebbtide.engine.settings import EngineSettings
from ebbtide.models import BUILT_IN
from ebbtide.models.concurrency import MAX_CONCURRENCY
from ebbtide.offline.history import history_of
from ebbtide.offline.log import log_of
from ebbtide.offline.replay import replay
from ebbtide.offline.traffic import simulate_centre
from ebbtide.offline.tuning import backtest, with_natural_ends
from ebbtide.offline.tuning.signals import first_closes as backtested_closes
from ebbtide.offline.tuning.silences import silences_of
from ebbtide.offline.tuning.steering import steered_closes
from tests.chats import chats, first_closes, history, tuned, tuned_on_text, with_cues
from tests.desk import START, action, agent, assigned, customer, says

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri")
OFFICE = {"timezone": "America/Chicago", "open": dict.fromkeys(WEEKDAYS, ("08:00-12:00", "13:00-17:00"))}
NIGHTS = {
    "timezone": "Asia/Tokyo",
    "holidays": ["2023-11-16"],
    "open": {"thu": ["22:00-06:00"], "sat": ["22:00-06:00"]},
}
HOURS = {"hours": OFFICE, "overrides": [{"queue": "night", "hours": NIGHTS}]}


def assert_agrees(events, **settings):
    """On which conversations are closed, after what wait, and whether that was premature."""
    log, settings = log_of(events), EngineSettings(**settings)
    records = [record for topic, _, record in replay(log, settings) if topic == "closures"]
    sent, revoked = first_closes(records), {it.get("revokes") for it in records}
    past, policy = history_of(log, settings=settings), RuleSelector(settings, "default", {}).of(None)
    silences = silences_of(past)
    if policy.rule.adaptive:
        rows, waits = steered_closes(past, silences, policy)
    else:
        (rows,), (waits,) = backtested_closes(silences, policy, np.array([policy.threshold]))
    assert sent.keys() == set(past.ids[rows >= 0])
    for name, hours, row, wait in zip(past.ids, past.hours, rows, waits, strict=True):
        if row < 0:
            continue
        signal, sent_at = sent[name], silences.conversations.rows[row, 0]
        due = hours.after(sent_at, wait) if hours else sent_at + wait
        assert signal["idle_seconds"] == pytest.approx(due - sent_at, abs=1e-3)
        if signal["kind"] != "expired":
            assert (signal["id"] in revoked) == np.isfinite(silences.gaps[row])
    return list(sent.values())


def through_the_week(pace=20):
    """Chats of two queues, which begin an hour apart at all hours."""
    return [
        it._replace(
            timestamp=it.timestamp + 3600 * index, queue="night" if index % 3 else "day", agent_id=None
        )
        for it in chats(120, seed=41, pace=pace)
        for index in [int(it.conversation_id[1:])]
    ]


@pytest.mark.parametrize(
    "rule",
    [
        {"timeout_seconds": 3000},
        {"name": "zeta"},
        {"name": "learned"},
        {"nudges": 1, "nudge_gap_seconds": 900},
    ],
    ids=["timeout", "zeta", "learned", "nudges"],
)
@pytest.mark.slow
def test_waits_and_limits_count_each_queues_open_time(rule):
    sent = assert_agrees(through_the_week(), model=tuned(), rule=rule | {"adaptive": False}, **HOURS)
    assert max(it["idle_seconds"] for it in sent) > 86_400


@pytest.mark.parametrize("form", ["sysbhp", "clockbhp"])
def test_changes_of_load_are_moved_to_open_time_too(form):
    events = through_the_week()
    firsts = {it.conversation_id: it for it in reversed(events)}
    for name, first in firsts.items():
        events.append(Assignment(name, first.timestamp, "assigned", f"A{int(name[1:]) % 7}"))
        events.append(Assignment(name, first.timestamp + 6.1 * 86_400, "closed"))
    events = [it._replace(queue=None) for it in events]
    assert_agrees(events, model=BUILT_IN["paper-sysbhp"].with_fields(form=form), hours=OFFICE)


def test_k_is_capped():
    names = [f"c{index}" for index in range(MAX_CONCURRENCY + 20)]
    events = [
        event
        for index, name in enumerate(names)
        for event in (customer(index / 60, name), agent(2, name, agent_id="A"), action("closed", 1400, name))
    ]
    assert_agrees(events, rule={"confidence": 0.5})
    assert history(events).conversations.steps[:, 1].max() == MAX_CONCURRENCY


def test_a_bots_answer_starts_the_wait_and_a_goodbye_after_the_close_is_no_return():
    events = [
        *(customer(0, "answered"), says("bot", 1, "answered", answers=True, agent_id="B")),
        *(customer(0, "greeted"), says("bot", 1, "greeted")),
        *(customer(0, "bye"), agent(1, "bye"), action("closed", 12, "bye"), agent(13, "bye")),
        *(customer(0, "late"), agent(1, "late"), action("closed", 12, "late"), agent(14, "late")),
        *(customer(0, "back"), agent(1, "back"), action("closed", 12, "back"), customer(12.5, "back")),
    ]
    assert_agrees(events, rule={"timeout_seconds": 600})
    past = history(events)
    assert dict(zip(past.ids, past.conversations.lengths, strict=True)) == {
        "answered": 2,
        "greeted": 1,
        "bye": 2,
        "late": 3,
        "back": 3,
    }


@pytest.mark.parametrize("tick", [0.001, 60])
def test_cues_move_the_learned_wait_and_thanks_close(tick):
    events, rule = with_cues(chats(150, seed=42, goodbyes=0, tick=tick)), {"adaptive": False}
    plain, thanked = (
        assert_agrees(events, model=tuned_on_text().model, rule=rule | {"close_on_thanks": it})
        for it in (False, True)
    )
    assert len(thanked) > len(plain) + 10


@pytest.mark.parametrize("remind_on_wait", [True, False])
def test_both_know_what_settles_no_reply(remind_on_wait):
    wait, thanks = Cue.WAIT.value, Cue.THANKS.value
    endings = {
        "promise": [agent(1, cues=wait)],
        "promise kept": [agent(1, cues=wait), agent(2)],
        "promise, thanks": [agent(1, cues=wait), customer(2, cues=thanks)],
        "stated answer": [agent(1, cues=wait, answers=True)],
        "aside": [agent(1, answers=False)],
        "reaction": [customer(1, needs_reply=False)],
        "undelivered": [agent(1, id="m"), action("undelivered", 1, message_id="m")],
        "bot too late": [assigned(0.5), says("bot", 1, answers=True)],
        "bot again": [assigned(0.2), action("automated", 0.5), says("bot", 1, answers=True)],
        "rating": [agent(1), action("closed", 12), customer(14, needs_reply=False)],
        "same second": [action("closed", 0)],
    }
    events = [
        it._replace(conversation_id=name) for name, end in endings.items() for it in (customer(0), *end)
    ]
    rule = {"timeout_seconds": 600, "close_on_thanks": True, "remind_on_wait": remind_on_wait}
    closed = {it["conversation_id"] for it in assert_agrees(events, rule=rule) if it["kind"] == "close"}
    assert closed - {"promise"} == {"promise kept", "stated answer", "bot again", "rating"}
    assert ("promise" in closed) != remind_on_wait


def test_thanks_do_not_settle_a_question():
    def chat(name, *cues):
        said = (customer(2 + place, name, cues=it) for place, it in enumerate(cues))
        return [customer(0, name, cues=0), agent(1, name, cues=0), *said]

    thanks, question = Cue.THANKS.value, Cue.QUESTION.value
    events = [
        *chat("thanks", thanks),
        *chat("and asks", thanks | question),
        *chat("asked first", question, thanks),
        *chat("no text first", None, thanks),
        Message("unanswered", START, "customer", cues=thanks),
    ]
    rule = Rule(name="timeout", timeout_seconds=600, close_on_thanks=True)
    assert [it["conversation_id"] for it in assert_agrees(events, rule=rule) if it["kind"] == "close"] == [
        "thanks"
    ]
    result = backtest(with_natural_ends(history(events)), tuned(), rule, 1200, curves=False)
    assert result.outcome.closing_share == 0.2


def test_the_adaptive_threshold_is_the_engines():
    sent = assert_agrees(chats(500, seed=43, pace=2), model=tuned(), rule={"name": "timeout"})
    waits = [it["idle_seconds"] for it in sent]
    assert waits[-1] > 1.3 * waits[0]


def test_the_adaptive_row_has_the_fixed_rows_load():
    model = BUILT_IN["paper-clockbhp"]
    past = with_natural_ends(history_of(simulate_centre(model, 300, seed=1)))
    result = backtest(past, model, Rule(adaptive=True), curves=False)
    assert past.conversations.steps[:, 1].mean() > 3
    assert result.steered.mean_wait_seconds == pytest.approx(result.outcome.mean_wait_seconds, rel=0.02)
