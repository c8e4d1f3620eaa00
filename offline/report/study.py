"""Runs the analyses behind a report. One that the data cannot support leaves its reason instead."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ...engine.settings import EngineSettings
from ...models.errors import EbbtideError
from ..evaluation import Evaluation, evaluate
from ..fitting import Terms
from ..fitting.choice import check_terms
from ..history import History, history_of
from ..log import Log
from ..tuning import Tuning, tune, with_natural_ends
from ..tuning.judgement import Grouping
from ..tuning.policies import check_timeout
from ..tuning.silences import newest
from ..tuning.tune import check_risk
from ..what_if import CentreComparison, Staffing, quick_comparison

_MOST_EVALUATED = 20_000
_SIMULATIONS = 20_000
_STEPS = {"tuning": "tuning", "evaluation": "testing the model's fit", "centre": "simulating the centre"}

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Question:
    """What the user tells the report about their centre. What is None is taken from the log."""

    risk: float | None = None
    present_timeout_seconds: float | None = None
    natural_ends: bool = False
    close_on_thanks: bool = False
    terms: Terms = "auto"
    agents: int | None = None
    capacity: int | None = None
    by: tuple[Grouping, ...] = ()
    until: float = math.inf
    """The conversations that began before this are judged. The rest of the log shows who came back."""

    def __post_init__(self) -> None:
        check_risk(self.risk)
        check_timeout(self.present_timeout_seconds)
        check_terms(self.terms)
        Staffing(*(1 if it is None else it for it in (self.agents, self.capacity)))


@dataclass(frozen=True)
class Study:
    log: Log
    history: History
    tuning: Tuning | None
    evaluation: Evaluation | None
    centre: CentreComparison | None
    missing: dict[str, str]
    """Why `tuning`, `evaluation` or `centre` is None."""
    by: tuple[Grouping, ...] = ()


def study(
    log: Log,
    question: Question | None = None,
    settings: EngineSettings | None = None,
    on_step: Callable[[str], object] = lambda _: None,
) -> Study:
    asked, missing = question or Question(), dict[str, str]()
    on_step("putting the conversations together")
    history = history_of(log, settings=settings or EngineSettings()).begun_before(asked.until)
    judged = with_natural_ends(history) if asked.natural_ends else history

    def attempt(name: str, analysis: Callable[[], _Result]) -> _Result | None:
        on_step(_STEPS[name])
        try:
            return analysis()
        except EbbtideError as error:
            missing[name] = str(error)
            return None

    def tune_rules() -> Tuning:
        timeout, thanks = asked.present_timeout_seconds, asked.close_on_thanks
        return tune(judged, asked.risk, timeout, terms=asked.terms, close_on_thanks=thanks, on_step=on_step)

    def evaluate_forms() -> Evaluation:
        terms = tuning.model.terms if tuning else 1
        return evaluate(newest(judged.judged, _MOST_EVALUATED), simulations=_SIMULATIONS, terms=terms)

    def simulate_centre() -> CentreComparison:
        if tuning is None:
            raise EbbtideError("there is no model to score agents with")
        present = asked.present_timeout_seconds
        return quick_comparison(judged, tuning.model, present, agents=asked.agents, capacity=asked.capacity)

    tuning = attempt("tuning", tune_rules)
    evaluation = attempt("evaluation", evaluate_forms)
    centre = attempt("centre", simulate_centre)
    return Study(log, history.judged, tuning, evaluation, centre, missing, asked.by)
