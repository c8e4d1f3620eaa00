"""Quiet chats, weights and the waiting line, from events through a real engine to the router."""

import random

import orjson
import pytest

from ebbtide.engine.events import Assignment, Message, Presence
from ebbtide.engine.routing.seating import next_seating
from ebbtide.engine.settings import EngineSettings
from ebbtide.streams.routing import RoutingClient, RoutingOptions
from tests.service.dashboard.scene import Scene

URGENT = [{"queue": "urgent", "priority": 5}]


class Floor(Scene):
    def __init__(self, capacities, options=None, **settings):
        settings = {"rule": {"timeout_seconds": 1e6, "idle_limit_seconds": 2e6}, **settings}
        settings["silence_expected_messages"] = 0
        self.router = RoutingClient(options, EngineSettings(**settings), clock=lambda: self.now)
        super().__init__(self.router.consume, **settings)
        self.apply(*(Presence(name, self.now, "online", it) for name, it in capacities.items()))

    def arrive(self, *names, queue=None):
        for name in names:
            self.now += 1
            self.write(name, "customer", queue=queue)

    def route(self, name, **wishes):
        return (pick := self.router.route(name, **wishes)) and pick.agent_id

    def next(self, agent):
        return (pick := self.router.next(agent)) and pick.conversation_id

    def line(self):
        return [it.conversation_id for it in self.router.waiting()]

    def seating(self):
        found = self.router.in_pool("default", lambda pool: next_seating(pool, lambda _: True, None))
        return found and found.waiting.conversation_id


@pytest.mark.parametrize(
    ("options", "best"), [(None, "ana"), (RoutingOptions(), "ana"), (RoutingOptions(policy="ll-hp"), "ben")]
)
def test_activity_from_the_settings_discounts_quiet_chats_but_frees_no_capacity(options, best):
    floor = Floor({"ana": 3, "ben": 3}, options, policy="activity")
    floor.open("a1", "ana")
    floor.open("a2", "ana")
    floor.wait(230)
    floor.open("b1", "ben")
    assert floor.router.next_agent().agent_id == "ben"
    floor.wait(10)
    assert floor.route("new") == best
    assert sum(bool(floor.route(n)) for n in range(9)) == 2


def test_quiet_chats_free_capacity_up_to_the_hard_limit_and_take_it_back_when_they_wake():
    floor = Floor({"ana": 2}, quiet_weight=0, quiet_after_seconds=60, max_open_factor=1.5)
    floor.open("c1", "ana")
    floor.open("c2", "ana")
    assert floor.router.next_agent() is None
    floor.wait(60)
    assert floor.router.next_agent() == ("ana", "is the only agent with room")
    floor.now += 20
    assert floor.route("c3") is None, "on stale scores they may have woken"
    floor.write("c1", "customer")
    floor.write("c2", "customer")
    floor.wait(100)
    assert floor.route("c3") is None, "a customer who waits is never quiet"
    floor.write("c1", "agent")
    floor.write("c2", "agent")
    floor.wait(60)
    assert [floor.route("c3"), floor.route("c4")] == ["ana", None]


def test_a_chat_that_outweighs_every_capacity_goes_to_an_idle_agent():
    floor = Floor({"ana": 2, "ben": 2, "cy": 0}, overrides=[{"queue": "call", "weight": 3}])
    floor.open("c1", "ana")
    assert [floor.route("x", queue="call"), floor.route("y", queue="call")] == ["ben", None]


def test_two_chats_lost_without_a_word_count_as_ignoring_for_a_while():
    floor = Floor({"ana": 5, "ben": 5})
    floor.open("b1", "ben")
    for name, standing in (("c1", "ready"), ("c2", "ignoring")):
        floor.open(name, "ana", "customer")
        floor.wait(60)
        floor.apply(Assignment(name, floor.now, "unassigned"))
        assert floor.router.loads()["ana"].standing == standing
    floor.wait(1200)
    assert floor.router.loads()["ana"].standing == "ready"


def test_an_agent_who_is_answering_others_is_not_ignoring():
    floor = Floor({"ana": 5})
    floor.open("c1", "ana", "customer")
    floor.wait(2000)
    floor.open("c2", "ana")
    assert floor.router.loads()["ana"].standing == "ready"
    floor.wait(1200)
    assert floor.router.loads()["ana"].standing == "ignoring"


def test_the_line_holds_only_those_who_need_an_agent():
    floor = Floor({"ana": 9})
    floor.arrive("new", "requeued", "taken", "left", "snoozed", "with bot", "bot answers", "handed over")
    floor.now += 1
    for name in ("requeued", "taken"):
        floor.apply(Assignment(name, floor.now, "assigned", "ana"))
    for name in ("bot answers", "handed over"):
        floor.write(name, "bot", answers=True)
    floor.now += 1
    moves = {"requeued": "unassigned", "left": "closed", "snoozed": "snoozed", "with bot": "automated"}
    floor.apply(*(Assignment(name, floor.now, it) for name, it in moves.items()))
    floor.apply(Assignment("handed over", floor.now, "unassigned"))
    floor.arrive("new", "snoozed", "with bot", "bot answers")
    assert floor.line() == ["new", "requeued", "handed over"]
    assert [floor.next("ana") for _ in range(4)] == ["new", "handed over", "requeued", None], (
        "she lost that one"
    )


def test_overdue_customers_get_every_second_seat():
    floor = Floor({"ana": 9}, overrides=URGENT)
    floor.arrive("old1", "old2", queue="sales")
    floor.wait(1790)
    floor.arrive("u1", "u2", "u3", queue="urgent")
    floor.arrive("new", queue="sales")
    assert floor.line() == ["u1", "u2", "u3", "old1", "old2", "new"]
    floor.wait(10)
    assert floor.line() == [floor.next("ana") for _ in range(6)] == ["old1", "u1", "old2", "u2", "u3", "new"]


def test_light_chats_do_not_keep_a_heavy_one_out_for_ever():
    floor = Floor({"ana": 1}, overrides=[{"queue": "email", "weight": 0.25}])
    floor.open("e1", "ana", queue="email")
    floor.arrive("chat")
    floor.arrive("e2", queue="email")
    assert floor.seating() == "e2"
    floor.wait(1800)
    assert (floor.seating(), floor.next("ana")) == (None, None)
    floor.close("e1")
    assert floor.seating() == floor.next("ana") == "chat"


def test_next_keeps_the_gap_only_while_a_colleague_can_take_the_chat():
    floor = Floor({"ana": 5, "ben": 1}, pick_gap_seconds=60)
    floor.arrive("c1", "c2", "c3")
    assert [floor.next(it) for it in ("ana", "ana", "ben", "ana")] == ["c1", None, "c2", "c3"]


def test_a_long_queue_hides_no_other_and_the_status_stays_small():
    floor = Floor({"ana": 2}, overrides=URGENT)
    floor.apply(*(Message(f"{n:0250}", floor.now - n / 10, "customer", queue="sales") for n in range(3000)))
    floor.arrive("smoke", queue="urgent")
    assert [floor.next("ana"), floor.next("ana")] == ["smoke", f"{2999:0250}"]
    assert len(orjson.dumps(floor.engine.pool_statuses())) < 210_000


@pytest.mark.parametrize("seed", range(3))
def test_no_pick_passes_the_capacity_or_the_hard_limit(seed):
    chance, weights, capacities = random.Random(seed), {"email": 0.3, "chat": 1}, {"ana": 2, "ben": 3}
    overrides = [{"queue": queue, "weight": it} for queue, it in weights.items()]
    floor = Floor(
        capacities, overrides=overrides, quiet_weight=0.2, quiet_after_seconds=50, max_open_factor=1.5
    )
    held, quiet_since = {}, {}

    def fits(agent, queue):
        own = [(weights[its], quiet_since[name]) for name, (by, its) in held.items() if by == agent]
        used = sum(weight * (0.2 if floor.now - since >= 50 else 1) for weight, since in own)
        spare = min(capacities[agent] - used, 1.5 * capacities[agent] - sum(weight for weight, _ in own))
        return weights[queue] <= spare + 1e-9

    for name in map(str, range(150)):
        floor.wait(chance.choice([1, 10, 30]))
        queue = chance.choice(sorted(weights))
        agent = floor.route(name, queue=queue)
        assert agent in ({it for it in capacities if fits(it, queue)} or {None})
        if agent:
            floor.open(name, agent, queue=queue)
            held[name], quiet_since[name] = (agent, queue), floor.now
        if held and chance.random() < 0.4:
            floor.close(closed := chance.choice(sorted(held)))
            del held[closed]
