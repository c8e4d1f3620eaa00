"""Puts a study's sections into the page template."""

import math
import re
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.axes import Axes

from ...engine.closure.rule import rule_of
from ...models.model import Model
from ..display.durations import duration, percent
from ..display.words import counted, sentence
from ..evaluation import Evaluation, plots, tables
from ..evaluation.assessment import LABELS
from ..evaluation.dials import Dial
from ..evaluation.responses import Response, responses_of
from ..fitting import conversations_to_fit
from ..history import History
from ..tuning import Tuning
from ..tuning.basis import DEFAULT_RISKS
from ..tuning.judgement import Grouping
from . import comparisons, measurements, slowdown, statistics
from .charts import Chart, chart, data_url, draw_autocorrelation, draw_frontiers
from .deployment import Deployment
from .recommendation import HOW_RULES_WORK, Recommendation
from .study import Study

_MOST_DIALS = 3
_MOST_NOTES = 20
_PREMATURE_TO_MEASURE = 100  # they fix a rate to about a fifth of itself
_LEADING_FOLDERS = re.compile(r"^(?:[A-Za-z]:)?[^:]*[/\\](?=[^:]*: )")


def render(study: Study, recommendation: Recommendation, deployment: Deployment | None, source: str) -> str:
    """One page that needs no other file and no network. `source` names the log."""
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(duration=duration, percent=percent, sentence=sentence)
    replies = slowdown.replies_in(study.history)
    files = deployment.files if deployment else {}
    return environment.get_template("page.html").render(
        source=source,
        version=version("ebbtide"),
        study=study,
        recommendation=recommendation,
        facts=measurements.facts_of(study.log, study.history),
        reader_notes=[_LEADING_FOLDERS.sub("", note) for note in study.log.notes[:_MOST_NOTES]],
        next_messages=measurements.next_message_table(study.history),
        slowdown=" ".join(slowdown.slowdown_in_words(replies, study.history)),
        replies=slowdown.reply_table(replies),
        model=_model_section(study, study.tuning.model) if study.tuning else None,
        fit=_fit_section(study.evaluation) if study.evaluation else None,
        closure=_closure_section(study.tuning, study.by) if study.tuning else None,
        centre=study.centre,
        deployment=deployment,
        downloads={name: data_url("application/octet-stream", text.encode()) for name, text in files.items()},
    )


def _model_section(study: Study, model: Model) -> dict[str, Any]:
    ages = statistics.typical_ages(study.history)
    section: dict[str, Any] = {
        "form": LABELS[model.form],
        "drives": statistics.who_drives(model, study.history),
        "terms": counted(model.terms, "term"),
        "responses": _response_charts(model, study.history),
        "memory": "The data gave no model from which to work out the autocorrelation.",
        "chart": None,
    }
    univariate = study.evaluation.of("uhp") if study.evaluation else None
    if univariate and isinstance(univariate.model, Model) and ages:
        section["memory"] = statistics.memory(univariate.model, ages[0])
        section["chart"] = chart(
            "The autocorrelation of the message rate falls as the lag grows.",
            partial(draw_autocorrelation, univariate=univariate.model, ages=ages),
            (4.7, 2.9),
        )
    return section


def _response_charts(model: Model, history: History) -> list[Chart]:
    def draw(axes: Axes, response: Response) -> None:
        plots.draw_response(axes, response)
        axes.set(xlabel="Time since the message", ylabel="Responses to one message")
        axes.legend(frameon=False, fontsize=9)

    return [
        chart(
            f"{it.meaning}: the fitted response over the measured one.",
            partial(draw, response=it),
            (4.7, 2.9),
        )
        for it in responses_of(model, conversations_to_fit(history))
    ]


def _fit_section(evaluation: Evaluation) -> dict[str, Any]:
    best = tables.best_hawkes(evaluation)
    fullest = sorted(evaluation.dials, key=lambda dial: -dial.conversations)[:_MOST_DIALS]
    return {
        "summary": " ".join(statistics.fit_in_words(evaluation)),
        "table": tables.fit_table(evaluation),
        "simulations": max(it.simulations for it in evaluation.assessments),
        "charts": [
            chart(
                f"The data's distribution of {quantity} less each model's. The table has the distances.",
                partial(plots.draw_differences, evaluation=evaluation, quantity=quantity),
            )
            for quantity in ("durations", "gaps")
        ],
        "ages": tables.age_table(best.label, best.residuals) if best and best.residuals else None,
        "dials": [_dial_chart(dial) for dial in sorted(fullest, key=lambda dial: dial.messages)],
        "notes": evaluation.notes,
    }


def _dial_chart(dial: Dial) -> Chart:
    words = (
        f"Dial for conversations of {dial.messages} messages: {dial.hands_outside} hands leave the 99% band."
    )
    return chart(words, partial(plots.draw_dial, dial=dial), (3.2, 3.5))


def _closure_section(tuning: Tuning, by: Sequence[Grouping]) -> dict[str, Any]:
    total_risk = tuning.risk if tuning.risk_basis == "total" else max(tuning.risk, DEFAULT_RISKS["total"])
    groupings: list[Grouping] = ["queue"] if sum(len(it.queues) for it in tuning.each_rule) > 1 else []
    tried = dict.fromkeys(it.rule for part in tuning.each_rule for it in part.frontiers)
    words = (
        "Closes that come too soon against the idle time before a close, as each rule is made more cautious."
    )
    return {
        "tuning": tuning,
        "holdout_size": 100 * math.ceil(_PREMATURE_TO_MEASURE / total_risk / 100),
        "rule": rule_of(tuning.model),
        "groups": [comparisons.grouped_table(tuning, it) for it in dict.fromkeys([*groupings, *by])],
        "parts": [
            {
                "name": it.name if tuning.parts else None,
                "table": comparisons.closure_table(it),
                "chart": chart(words, partial(draw_frontiers, tuning=it), (5.2, 4.1)),
            }
            for it in tuning.each_rule
            if it.chosen.closes
        ],
        "meanings": [HOW_RULES_WORK[it] for it in tried],
        "method": [
            *tuning.from_each_part(lambda it: (it.basis.reason, it.verdict)),
            *tuning.support.notes,
            *tuning.on_each_basis(lambda it: [it.agreement]),
        ],
    }
