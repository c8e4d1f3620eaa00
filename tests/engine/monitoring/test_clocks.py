"""Wrong clocks and refused records must not close a chat whose customer may be waiting."""

import pytest

from ebbtide.engine.events import RefusedRecord
from ebbtide.engine.inputs.decoding import Decoder
from ebbtide.engine.inputs.mapping import Source
from tests.desk import DAY, START, Desk, agent, assigned, customer, presence, seconds

SECOND = 1 / 60


class ReadingDesk(Desk):
    """Events come with the time at which they were read, and the engine restarts after each."""

    def read(self, at, *events):
        self.until(at)
        for event in events:
            take = self.engine.note_refusal if isinstance(event, RefusedRecord) else self.engine.apply
            take(event, seconds(at))
        return self.arrive().restart()

    def error(self):
        return self.engine.pool_statuses()["default"]["clock_error"]

    def closed(self):
        return {it["conversation_id"] for it in self.records("closures", kind="close")}


def desk_with(timeout_seconds=20, **settings):
    return ReadingDesk(rule={"timeout_seconds": timeout_seconds}, **settings)


def busy_pool(desk, odd):
    for minute in range(3):
        desk.read(minute, *((customer if minute % 2 else agent)(minute, str(chat)) for chat in range(60)))
    return desk.read(2.01, odd)


def test_a_message_dated_ahead_does_not_blind_the_silence_guard():
    desk = busy_pool(desk_with(240), agent(6, "ahead"))
    for minute in range(3, 12):
        desk.until(minute)
    assert (desk.closed(), desk.engine.totals()["held_pools"]) == (set(), 1)


def test_a_message_from_1970_prolongs_no_hold():
    desk = busy_pool(desk_with(240), agent(-START / 60, "ancient"))
    for minute in range(3, 30):
        desk.until(minute)
    assert desk.closed() >= set(map(str, range(60)))


def test_an_online_dated_ahead_gives_way_to_a_true_offline():
    desk = desk_with().read(0, presence(4.1, status="online"), presence(4, status="away"))
    assert desk.score()["status"] == "online"
    assert desk.read(1, presence(1, status="offline")).score()["status"] == "offline"


def test_an_answer_dated_ahead_answers_no_later_question():
    desk = desk_with().read(0, customer(0)).read(0.1, agent(4)).read(0.2, customer(0.2))
    assert desk.until(60).kinds() == ["reply_owed"]


@pytest.mark.parametrize("gap", [0.05, 5])
def test_customers_whose_clock_is_slow_are_not_closed_on_even_after_it_is_mended(gap):
    desk = desk_with(1800)
    for chat in range(10):
        at, name = chat * gap, str(chat)
        desk.read(at, customer(at - 10, name)).read(at + SECOND, agent(at + SECOND, name))
        desk.read(at + 2 * SECOND, customer(at + 2 * SECOND - 10, name))
    assert desk.error() == "a producer's clock is wrong: customers' messages are dated 600 s behind"
    assert desk.records("residuals", kind="fit")[-1]["clock_error"] == desk.error()
    desk.read(50, customer(50, "0")).read(51, agent(51, "0")).until(600)
    assert (desk.closed(), desk.error()) == ({"0"}, None)
    assert {it["conversation_id"] for it in desk.records("closures", kind="reply_owed")} >= set("123456789")


def test_with_every_producer_slow_closes_are_held_until_the_clock_is_mended():
    desk, names = desk_with(lateness_seconds=1, silence_expected_messages=0), list(map(str, range(12)))
    for turn in range(30):
        at = 3 * SECOND * turn
        desk.read(at, *((agent if turn % 2 else customer)(at - 10, name) for name in names))
        desk.until(at + 2.9 * SECOND)
    assert (desk.closed(), "600 s behind" in desk.error()) == (set(), True)
    desk.read(1.6, agent(1.6, "0")).until(1.7)
    assert (desk.closed(), desk.error()) == (set(names[1:]), None)
    assert desk.records("residuals", kind="fit")[-1]["clock_error"] is None


def test_a_batch_of_old_messages_raises_no_alarm_and_a_late_one_or_two_change_nothing():
    events = [it for chat in range(30) for it in (agent(-20, str(chat)), customer(-21, str(chat)))]
    desk = desk_with().read(0, *events, agent(0, "x"), customer(-1, "x"), agent(0, "y"), customer(-1, "y"))
    assert (desk.error(), len(desk.until(1).closed())) == (None, 32)


def refused(at, conversation="c", **fields):
    return RefusedRecord(conversation, came_at=seconds(at), **fields)


def test_customers_whose_clock_is_too_fast_to_believe_get_a_reminder_and_raise_the_alarm():
    desk = desk_with().read(0, *(agent(0, str(chat)) for chat in range(10)), agent(0, "other"))
    desk.read(
        0.1, *(refused(0.1, str(chat), timestamp=seconds(10.1), sender="customer") for chat in range(10))
    )
    assert desk.until(1).closed() == set()
    assert desk.error().endswith("customers' messages are dated 600 s ahead")
    assert (desk.until(5).closed(), len(desk.records("closures", kind="reply_owed"))) == ({"other"}, 10)


def test_a_refused_record_takes_back_a_close_until_an_agent_writes_again():
    desk = desk_with().read(0, assigned(0), agent(0)).read(1, refused(1)).until(DAY / 2)
    assert (desk.kinds(), desk.score()["replies_owed"]) == (["close", "revoked", "reply_owed"], 1)
    assert desk.read(DAY, agent(DAY)).until(DAY + 1).kinds()[-1] == "close"


@pytest.mark.parametrize(
    ("known", "mended", "last"),
    [({"id": "m"}, {"id": "m"}, "close"), ({}, {}, "close"), ({"id": "m"}, {"id": "another"}, "reply_owed")],
)
def test_the_doubt_ends_when_the_record_comes_again_mended(known, mended, last):
    desk = desk_with().read(0, agent(0)).read(0.2, refused(0.2, timestamp=seconds(0.1), **known))
    assert desk.read(5, agent(0.1, **mended)).until(10).kinds()[-1] == last


def test_a_refusal_may_come_before_its_conversation_but_makes_none():
    desk = desk_with().read(1, refused(1), refused(1, "never")).read(1, agent(0.9)).until(30 * DAY)
    assert {it["conversation_id"] for it in desk.records("closures")} == {"c"}
    assert (desk.kinds()[0], desk.engine.pools["default"].clock.awaited) == ("reply_owed", {})


@pytest.mark.parametrize(
    "raw",
    [
        b'{"chat": 81, "site": "north", "timestamp": 1, "sender": "martian"}',
        b'{"chat": "81", "site": "north", "timestamp": NaN, "sender": "customer"}',
        b'{"chat": "81", "site": "north", "text": "%b"}' % (b"x" * 600_000),
        b'{"site": "north", "chat": 81, "text": "cut sh',
    ],
    ids=["a wrong field", "not JSON", "too large", "cut short"],
)
def test_a_refused_record_names_its_conversation_however_it_is_broken(raw):
    source = Source(kind="messages", fields={"conversation_id": "chat", "pool": "site"})
    assert [it[:2] for it in Decoder([source]).decode(raw, 1e10).refused] == [("81", "north")]
