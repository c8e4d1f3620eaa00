"""What goes wrong in real centres, under every model form."""

import itertools

import pytest

from ebbtide.engine.events import ModelUpdate
from ebbtide.models.model import BUILT_IN
from tests.desk import DAY, Desk, action, agent, assigned, customer, minutes, says


@pytest.fixture(params=BUILT_IN)
def new_desk(request):
    return lambda **settings: Desk(model=request.param, **settings)


@pytest.fixture
def desk(new_desk):
    return new_desk()


def test_an_unanswered_customer_is_owed_a_reply_and_stays_load(desk):
    desk.play(assigned(0), customer(0), agent(1), customer(2)).until(600)
    assert desk.kinds() == ["reply_owed"]
    assert (desk.score()["concurrency"], desk.score()["replies_owed"]) == (1, 1)


def test_the_plain_rule_closes_on_the_customers_word_too(new_desk):
    desk = new_desk(rule={"when_reply_owed": "close"}).play(customer(0), agent(1), customer(2)).until(600)
    assert [(it["kind"], it["reply_owed"]) for it in desk.signals()] == [("close", True)]


def test_a_last_thanks_needs_no_reply(desk):
    desk.play(assigned(0), customer(0), agent(1), customer(2, needs_reply=False)).until(600)
    assert desk.kinds() == ["close"]
    assert desk.score()["replies_owed"] == 0


@pytest.mark.parametrize("sender", ["note", "bot", "system"])
def test_notes_and_automatic_messages_answer_nobody(new_desk, sender):
    plain = new_desk().play(assigned(0), customer(0)).until(600)
    noted = new_desk().play(assigned(0), customer(0), says(sender, 1, agent_id="B")).until(600)
    assert noted.kinds() == ["reply_owed"]
    assert noted.outputs == plain.outputs


def test_a_greeting_that_nobody_answers_expires_and_is_freed(desk):
    desk.play(says("bot", 0, agent_id="A")).until(DAY)
    assert desk.kinds() == []
    desk.until(DAY + 1)
    assert [(it["kind"], minutes(it["at"]), it["agent_id"]) for it in desk.signals()] == [
        ("expired", DAY, None)
    ]
    assert desk.records("scores") == []
    assert desk.engine.pools["default"].conversations.open_count == 0
    assert not any(b"conversation" in key for key in desk.until(40 * DAY).table)


def test_a_snooze_is_silent_and_waking_starts_a_fresh_wait(new_desk):
    opening = assigned(0), customer(0), agent(1)
    usual_wait = minutes(new_desk().play(*opening).until(600).signals()[0]["at"]) - 1
    desk = new_desk().play(*opening, action("snoozed", 2)).until(4320)
    assert desk.kinds() == []
    assert desk.score()["concurrency"] == 0
    desk.play(action("woken", 4320))
    assert desk.score()["concurrency"] == 1
    assert minutes(desk.score()["conversations"][0]["closes_at"]) == pytest.approx(4320 + usual_wait)
    assert [minutes(it["at"]) for it in desk.until(5000).signals()] == pytest.approx([4320 + usual_wait])


def test_waking_arms_the_rule_again_after_a_signal(desk):
    desk.play(assigned(0), customer(0), agent(1), action("snoozed", 200), action("woken", 300)).until(600)
    assert desk.kinds() == ["close", "close"]
    assert desk.signals()[0]["id"] != desk.signals()[1]["id"]


def test_a_forgotten_snooze_expires_at_its_own_limit(desk):
    desk.play(customer(0), action("snoozed", 2)).until(90 * DAY)
    assert desk.kinds() == []
    assert desk.until(91 * DAY).kinds() == ["expired"]


def test_back_in_the_queue_gets_no_close_and_the_next_agent_gets_time(desk):
    desk.play(assigned(0), customer(0), agent(1), action("unassigned", 2)).until(500)
    assert (desk.kinds(), desk.score()["concurrency"]) == (["reply_owed"], 0)
    desk.play(assigned(500, "B")).until(510)
    assert desk.kinds() == ["reply_owed"]
    assert [(it["kind"], it["agent_id"]) for it in desk.until(900).signals()[1:]] == [("reply_owed", "B")]


def test_a_goodbye_and_a_survey_reopen_nothing(desk):
    desk.play(
        assigned(0), customer(0), agent(1), action("closed", 200), says("system", 201), says("bot", 202)
    )
    desk.until(60 * DAY).play(says("system", 60 * DAY)).until(70 * DAY)
    assert desk.kinds() == ["close"]
    assert desk.score()["concurrency"] == 0
    assert len(desk.records("residuals", kind="dial")) == 1


def test_a_reply_revokes_a_warning_and_the_next_silence_warns_again(new_desk):
    desk = new_desk(rule={"warn_confidence": 0.6, "confidence": 0.999})
    desk.play(assigned(0), customer(0), agent(1)).until(30)
    assert desk.kinds() == ["warn"]
    before = list(desk.outputs)
    assert desk.play(says("bot", 30)).outputs == before
    desk.play(customer(31, needs_reply=False)).until(600)
    warning, revocation, again, close = desk.signals()
    assert desk.kinds() == ["warn", "revoked", "warn", "close"]
    assert (revocation["revokes"], minutes(revocation["at"])) == (warning["id"], 31)
    assert (again["p_done"], close["p_done"]) == pytest.approx((0.6, 0.999))
    assert len({signal["id"] for signal in desk.signals()}) == 4


def test_writing_after_the_close_reopens_with_the_history(new_desk):
    opening = assigned(0), customer(0), agent(1)
    never_closed = new_desk().play(*opening, customer(140)).until(141)
    desk = new_desk().play(*opening, action("closed", 20), customer(140)).until(141)
    assert desk.score()["concurrency"] == 1
    assert desk.records("residuals", kind="points") == never_closed.records("residuals", kind="points")
    assert desk.records("residuals", kind="fit")[-1]["risk"]["reopened"] == 1
    assert desk.until(600).kinds()[-1] == "reply_owed"


@pytest.mark.parametrize("reopening", list(itertools.permutations([assigned(300, "B"), customer(300)])))
def test_a_close_that_was_signalled_and_then_reopened_is_revoked(desk, reopening):
    desk.play(assigned(0), customer(0), agent(1), action("closed", 200), *reopening)
    assert desk.kinds() == ["close", "revoked"]
    assert (desk.score("A")["concurrency"], desk.score("B")["concurrency"]) == (0, 1)


def test_each_queue_has_its_own_model_threshold_and_diagnostics():
    slow = {"form": "uhp", "alpha": 0.5, "beta": 1.0, "name": "slow", "closure": {"confidence": 0.95}}
    desk = Desk(model="paper-bhp", overrides=[{"queue": "chat", "rule": {"confidence": 0.8}}])
    desk.arrive(ModelUpdate(slow, "email"))
    for name in ("chat", "email"):
        desk.arrive(assigned(0, "A", name, queue=name), customer(0, name), agent(1, name))
    assert {term["model"] for term in desk.score()["terms"]} == {"paper-bhp", "slow"}
    for minute in range(0, 600, 1):
        desk.until(minute)
    (chat,), (email,) = desk.signals("chat"), desk.signals("email")
    assert (chat["model"], email["model"]) == ("paper-bhp", "slow")
    assert (chat["p_done"], email["p_done"]) == pytest.approx((0.8, 0.95))
    fits = {(fit["queue"], fit["model"]) for fit in desk.records("residuals", kind="fit")}
    assert fits == {("chat", "paper-bhp"), ("email", "slow")}


def test_every_event_twice_is_as_once_also_across_a_restart(new_desk):
    events = [assigned(0), customer(0, id="1"), agent(1, id="2"), assigned(2, "B"), action("closed", 300)]
    once = new_desk().play(*events).until(DAY)
    twice = new_desk()
    for event in events:
        twice.play(event).restart().play(event)
    assert twice.until(DAY).restart().arrive(*events).until(2 * DAY).outputs == once.outputs


def test_a_lost_close_is_released_at_the_idle_limit(new_desk):
    desk = new_desk(rule={"idle_limit_seconds": 6 * 3600}).play(assigned(0), customer(0), agent(1)).until(360)
    assert desk.score()["concurrency"] == 1
    assert [it["kind"] for it in desk.until(362).signals()] == ["close", "expired"]
    assert (desk.signals()[-1]["idle_seconds"], desk.score()["concurrency"]) == (6 * 3600, 0)


def test_release_on_signal_lifts_the_load_until_the_next_message(new_desk):
    desk = new_desk(release="on_signal").play(customer(0), agent(1, agent_id="A")).until(200)
    assert desk.score()["concurrency"] == 0
    assert desk.play(customer(201)).score()["concurrency"] == 1


def test_authors_assign_only_where_there_are_no_assignment_events(desk):
    desk.play(customer(0), agent(1, agent_id="A"), agent(2, agent_id="B"))
    assert (desk.score("A")["concurrency"], desk.score("B")["concurrency"]) == (0, 1)
    desk.play(assigned(3, "A"), agent(4, agent_id="B"))
    assert (desk.score("A")["concurrency"], desk.score("B")["concurrency"]) == (1, 0)


def test_pools_share_neither_conversations_nor_agents(desk):
    desk.play(assigned(0), assigned(0, pool="other"), customer(0), agent(1, pool="other")).until(600)
    assert {(it["pool"], it["kind"]) for it in desk.signals()} == {
        ("default", "reply_owed"),
        ("other", "close"),
    }
    assert {score["concurrency"] for score in desk.records("scores")} == {1}
