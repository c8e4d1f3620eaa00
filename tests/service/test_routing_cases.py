"""Cases from the field, from the platform's events through a real engine to POST /route."""

import json
from contextlib import ExitStack
from pathlib import Path

import pytest

from ebbtide.engine.events import EVENT_TYPES
from ebbtide.engine.inputs.times import parse_time
from ebbtide.service.app import Service
from ebbtide.streams.routing import RoutingClient
from tests.service.calling import Caller, serving
from tests.service.dashboard.scene import Scene


class Case:
    """Plays a file's events, and then stands at the time of the last."""

    def __init__(self, name, stack, **settings):
        service = Service(RoutingClient(clock=lambda: self.scene.now))
        self.scene = Scene(service.consume, **settings)
        for line in (Path(__file__).parent / "cases" / f"{name}.jsonl").read_text().splitlines():
            fields = json.loads(line)
            self.scene.now = fields["timestamp"] = parse_time(fields["timestamp"])
            self.scene.engine.advance(self.scene.now)
            self.scene.apply(EVENT_TYPES[fields.pop("kind")](**fields))
        self._call = Caller(stack.enter_context(serving(service)))

    def route(self, conversation, **fields):
        """The agent, or the status of the refusal."""
        code, body = self._call("/route", {"conversation_id": conversation, **fields})
        return body.get("agent_id", code)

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
