"""Cases from the field, from the platform's events through a real engine to POST /route."""

import json
from contextlib import ExitStack
from pathlib import Path

import pytest

from ebbtide.engine.events import EVENT_TYPES
from ebbtide.engine.inputs.times import parse_time
from ebbtide.engine.routing.ranking import POLICIES
from ebbtide.engine.settings import EngineSettings
from ebbtide.service.app import Service
from ebbtide.streams.routing import RoutingClient
from tests.service.calling import Caller, serving
from tests.service.dashboard.scene import Scene


class Case:
    """Plays a file's events, and then stands at the time of the last."""

    def __init__(self, name, stack, **settings):
        service = Service(RoutingClient(settings=EngineSettings(**settings), clock=lambda: self.scene.now))
        self.client = service.client
        self.scene = Scene(service.consume, **settings)
        for line in (Path(__file__).parent / "cases" / f"{name}.jsonl").read_text().splitlines():
            fields = json.loads(line)
            self.scene.now = fields["timestamp"] = parse_time(fields["timestamp"])
            fields.pop("text", None)
            self.scene.engine.advance(self.scene.now)
            self.scene.apply(EVENT_TYPES[fields.pop("kind")](**fields))
        self._call = Caller(stack.enter_context(serving(service)))

    def route(self, conversation, **fields):
        """The agent, or the status of the refusal."""
        code, body = self._call("/route", {"conversation_id": conversation, **fields})
        return body.get("agent_id", code)

    def next(self, agent):
        """The conversation, or the code of the refusal."""
        _, body = self._call("/next", {"agent_id": agent})
        return body.get("conversation_id") or body["error"]

    def state(self, agent, status, **fields):
        self.scene.now += 1
        self.scene.apply(EVENT_TYPES["presence"](agent, self.scene.now, status, **fields))


@pytest.fixture
def case():
    with ExitStack() as stack:
        yield lambda name, **settings: Case(name, stack, **settings)


def test_an_agent_unseen_for_two_months_gets_nothing(case):
    centre = case("absent-agent")
    assert [centre.route(f"new-{n}") for n in range(4)] == ["ida"] * 4


def test_a_conversation_does_not_go_back_to_the_agent_who_let_it_lapse(case):
    centre = case("no-answer-reroute")
    assert [centre.route("c1"), centre.route("c1"), centre.route("another")] == ["omar", "omar", "ida"]
    centre.state("omar", "away")
    assert centre.route("c1") == "ida"


def test_a_returning_customer_gets_the_preferred_agent_if_she_is_eligible(case):
    centre = case("returning-customer")
    assert centre.route("c2", prefer="ida") == "ida"
    centre.state("ida", "away")
    assert centre.route("c2", prefer="ida") == "omar"


def test_a_queues_limit_refuses_a_third_chat_but_not_an_email(case):
    centre = case("queue-limit", overrides=[{"queue": "chat", "max_per_agent": 2}])
    assert [centre.route("c3", queue="chat"), centre.route("e1", queue="email")] == [409, "ida"]


@pytest.mark.parametrize(
    ("status", "capacity", "best"), [("online", 2, "ida"), ("away", 2, "omar"), ("online", 1, "omar")]
)
def test_a_reopened_conversation_stays_with_its_agent_unless_she_is_away_or_full(
    case, status, capacity, best
):
    centre = case("returning-customer")
    centre.scene.open("c2", "ida", "agent")
    centre.state("ida", status, capacity=capacity)
    centre.scene.write("c1", "customer")
    assert (centre.route("c1"), centre.route("c2")) == (best, "ida")


@pytest.mark.parametrize("policy", POLICIES)
def test_an_agent_who_ignores_her_chats_comes_last_until_she_writes(case, policy):
    centre = case("ignoring-agent", policy=policy)
    assert centre.client.loads()["ida"].standing == "ignoring"
    assert [centre.route(n, prefer="ida") for n in range(5)] == ["omar"] * 3 + ["ida"] * 2
    centre.scene.write("c3", "agent", agent_id="ida")
    assert centre.client.loads()["ida"].standing == "ready"


def test_the_gap_spreads_a_burst_and_gives_way_when_everybody_is_in_it(case):
    centre = case("pick-gap", pick_gap_seconds=60)
    assert [centre.route(n) for n in range(3)] == ["ida", "omar", "ida"]
    centre = case("pick-gap")
    assert [centre.route(n) for n in range(3)] == ["ida"] * 3


@pytest.mark.parametrize(("overrides", "first"), [([], "c2"), ([{"queue": "urgent", "priority": 1}], "c4")])
def test_next_gives_the_highest_priority_and_then_the_longest_wait(case, overrides, first):
    centre = case("next-waiting", overrides=overrides)
    assert [centre.next("ida"), centre.next("ida"), centre.next("nobody")] == [first, "no_room", "no_room"]
    assert centre.route(first) == "ida"
    centre.state("omar", "online", queues=["billing"])
    assert centre.next("omar") == "nobody_waits"


def test_a_light_queue_leaves_room(case):
    centre = case("queue-weight", overrides=[{"queue": "email", "weight": 0.25}])
    assert {name: it.load for name, it in centre.client.loads().items()} == {"ida": 1, "omar": 2}
    agents = [centre.route(n, queue="chat") for n in range(6)]
    assert (agents[0], sorted(agents[:5]), agents[5]) == ("ida", ["ida"] * 3 + ["omar"] * 2, 409)
