"""How a model file's rule, the settings and the flags combine, and what each rule promises."""

import math

import numpy as np
import pytest

from ebbtide.engine.closure.calibration import Curve
from ebbtide.engine.closure.deadlines import ClosurePolicy
from ebbtide.engine.closure.rule import Rule, check_applies, rule_of
from ebbtide.engine.events import ModelUpdate
from ebbtide.engine.settings import EngineSettings
from ebbtide.models import BUILT_IN
from ebbtide.models.errors import EbbtideError
from tests.chats import tuned
from tests.desk import DAY, Desk, agent, customer

PAPER = BUILT_IN["paper-bhp"]
TUNED = Rule(name="learned", price_seconds=900, risk=0.1, adaptive=True, idle_limit_seconds=1000)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ({}, {"name": "learned", "risk": 0.1, "adaptive": True}),
        ({"shadow": True}, {"name": "learned", "price_seconds": 900, "adaptive": True, "shadow": True}),
        ({"confidence": 0.8}, {"name": "zeta", "risk": None, "adaptive": False}),
        ({"name": "zeta"}, {"name": "zeta", "risk": 0.1, "adaptive": True}),
        ({"timeout_seconds": 60}, {"name": "timeout", "risk": None, "idle_limit_seconds": 1000}),
        ({"timeout_seconds": 5000}, {"name": "timeout", "idle_limit_seconds": None}),
        ({"timeout_seconds": 60, "risk": 0.2, "adaptive": True}, {"risk": 0.2, "adaptive": True}),
    ],
)
def test_flags_override_a_tuned_rule(flags, expected):
    assert TUNED.overridden_by(Rule(**flags)).model_dump(include=set(expected)) == expected


@pytest.mark.parametrize("name", ["learned", "zeta", "timeout"])
def test_a_lower_risk_makes_any_tuned_rule_more_patient(name):
    rules = (rule_of(tuned()).overridden_by(Rule(name=name, risk=risk)) for risk in (0.2, 0.1, 0.03))
    bold, usual, wary = (ClosurePolicy(tuned(), rule).threshold for rule in rules)
    assert bold < usual < wary


def test_with_no_tuning_a_risk_is_the_zeta_rules_confidence():
    assert ClosurePolicy(PAPER, Rule(risk=0.05)).threshold == pytest.approx(-1 / math.log(0.95))


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (Rule(name="learned"), "holds no learned rule"),
        (Rule(name="timeout", risk=0.1), "was not tuned for timeout"),
        (Rule(name="timeout", adaptive=True), "needs a `risk`"),
    ],
)
def test_a_rule_that_needs_tuning_says_so(rule, cause):
    with pytest.raises(EbbtideError, match=cause):
        check_applies(rule, PAPER)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"closure": {"nmae": "zeta"}}, "closure rule: nmae"),
        ({"calibration": {"format": 2}}, "run `ebbtide tune` again"),
        ({"calibration": {"curves": {"zeta": {"patience": [1, 2], "risk": [0.1, 0.2]}}}}, "risk fall"),
    ],
)
def test_a_damaged_model_file_is_refused(fields, cause):
    with pytest.raises(EbbtideError, match=cause):
        rule_of(PAPER.with_fields(**fields))


def test_a_curve_is_its_own_inverse_within_and_beyond_its_points():
    curve = Curve(thresholds=[10, 100, 1000], risk=[0.5, 0.1, 0.02])
    assert curve.risk_at(100) == pytest.approx(0.1)
    for threshold in np.geomspace(0.1, 1e6, 15):
        assert curve.threshold_at(curve.risk_at(threshold)) == pytest.approx(threshold)


def test_the_learned_rule_closes_soon_after_a_goodbye_and_warns_first_otherwise():
    desk = Desk(model=tuned(), rule={"warn_confidence": 0.4}, silence_expected_messages=0)
    desk.play(customer(0, "bye", words=12), customer(0, "more", words=12))
    desk.play(agent(0.1, "bye", words=2), agent(0.1, "more", words=20)).until(60)
    (bye,), (warning, more) = desk.signals("bye"), desk.signals("more")
    assert (bye["kind"], warning["kind"], more["kind"], more["rule"]) == ("close", "warn", "close", "learned")
    assert bye["idle_seconds"] < 20 < 100 < more["idle_seconds"]
    assert 0.4 <= warning["p_done"] < more["p_done"]


def test_an_untuned_model_published_under_a_learned_rule_falls_back_to_zeta():
    desk = Desk(model=tuned(), rule={"name": "learned"}, silence_expected_messages=0)
    desk.arrive(ModelUpdate(model=PAPER.to_dict())).play(customer(0), agent(1)).until(DAY / 2)
    assert [(it["kind"], it["rule"]) for it in desk.signals()] == [("close", "zeta")]


@pytest.mark.parametrize(
    "settings",
    [
        {"overrides": [{"queue": "q", "rule": {"name": "learned"}}]},
        {"overrides": [{"pool": "p", "rule": {"name": "timeout", "risk": 0.1}}]},
        {
            "overrides": [
                {"pool": "p", "rule": {"name": "nudges"}},
                {"queue": "q", "rule": {"adaptive": True}},
            ]
        },
    ],
)
def test_an_overrides_rule_is_checked_against_its_model_but_stored_settings_still_open(settings):
    with pytest.raises((EbbtideError, ValueError), match="overrides for"):
        EngineSettings(**settings)
    assert EngineSettings.from_stored(settings).overrides
