"""One model file that keeps the promise in each queue."""

from functools import cache

import pytest

import ebbtide
from ebbtide.engine.closure.rule_selection import RuleSelector
from ebbtide.engine.settings import EngineSettings
from ebbtide.models.errors import EbbtideError
from ebbtide.models.model import MAX_FILE_BYTES, load_model, parse_model
from ebbtide.offline.log import log_of
from ebbtide.offline.replay import replay
from ebbtide.offline.tuning import tune, with_natural_ends
from ebbtide.offline.tuning.text import describe_tuning
from tests.chats import chats, history, premature

pytestmark = pytest.mark.slow

QUEUES = {"chat": (900, 1), "web": (500, 1), "email": (900, 60), "fax": (12, 1), "post": (12, 1)}


def mixed(seed, queues=QUEUES):
    return [
        message
        for place, (queue, (count, pace)) in enumerate(queues.items())
        for message in chats(count, seed + place, pace=pace, prefix=queue, queue=queue)
    ]


@cache
def tuning():
    return tune(with_natural_ends(history(mixed(50))), 0.1, terms=1)


def test_queues_of_another_pace_get_their_own_rule_and_the_output_says_who_shares():
    assert [it.queues for it in tuning().parts] == [["chat", "web", "fax", "post"], ["email"]]
    text = " ".join(describe_tuning(tuning()).split())
    assert "too alike to tell apart: chat, web, fax, post." in text
    assert "Any other queue gets the rule of email." in text


def test_the_saved_file_keeps_the_promise_in_each_queue_live_and_in_a_backtest(tmp_path):
    tuning().model.save(tmp_path / "m.json")
    model, later = load_model(tmp_path / "m.json"), log_of(mixed(60))
    assert (model.format, model) == (3, tuning().model)
    closures = [
        it.record
        for it in replay(later, EngineSettings(model=model, rule={"adaptive": False}))
        if it.topic == "closures"
    ]
    tested = ebbtide.backtest(
        later, model=model, natural_ends=True, no_curves=True, no_adaptive=True, by="queue"
    )
    risks = {row["queue"]: row["risk"] for row in tested.tables["by_queue"].to_pylist()}
    for queue in ("chat", "web", "email"):
        live = premature([it for it in closures if it["queue"] == queue]).mean()
        assert live == pytest.approx(risks[queue]) == pytest.approx(0.1, abs=0.04)


def test_a_queues_own_model_gives_way_to_an_override_or_a_published_one_and_comes_back():
    model = tuning().model
    policies = RuleSelector(
        EngineSettings(model=model, overrides=[{"queue": "web", "model": "paper-bhp"}]), "eu", {}
    )
    assert policies.of("chat").model is model.for_queue("eu", "chat") is not policies.of("new").model
    assert policies.of("web").label == "paper-bhp"
    policies.publish("chat", load_model("paper-uhp"))
    assert policies.of("chat").label == "paper-uhp"
    policies.publish("chat", None)
    assert policies.of("chat").model is model.for_queue("eu", "chat")


def test_a_queue_that_is_timed_to_the_minute_gets_a_wait_in_whole_minutes():
    coarse = [it._replace(timestamp=it.timestamp // 60 * 60) for it in mixed(80, {"email": (100, 60)})]
    parts = tune(with_natural_ends(history([*mixed(70, {"chat": (100, 1)}), *coarse])), 0.2, terms=1).parts
    waits = {it.queues[0]: it.chosen.mean_wait_seconds % 60 for it in parts}
    assert waits["email"] == 0 != waits["chat"]


def test_queues_that_are_alike_are_tuned_as_one():
    result = tune(history(mixed(70, dict.fromkeys("abc", (250, 1)))), 0.1, terms=1)
    assert (result.parts, result.model.by_queue, result.chosen.conversations) == ((), None, 750)


def test_many_different_queues_fit_in_one_file():
    result = tune(
        with_natural_ends(history(mixed(80, {f"q{it}": (300, 2**it) for it in range(9)}))), 0.1, terms=1
    )
    assert len(result.parts) >= 6
    assert len(result.model.to_json()) < MAX_FILE_BYTES


def test_damage_in_a_queues_model_is_refused():
    content = tuning().model.to_dict()
    content["by_queue"][0]["model"]["calibration"]["hazard"]["first"]["packed"] = "AAAA"
    with pytest.raises((EbbtideError, ValueError), match="packed weights are damaged"):
        EngineSettings(model=parse_model(content))
