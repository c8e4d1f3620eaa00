"""The report's charts. Each is one narrow panel, so that it can be read on a phone."""

import base64
import io
from collections.abc import Callable
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...models.forecast import uhp_autocorrelation
from ...models.model import Model
from ..display.charts import BLUE, ORANGE, RULE_LINES, VERMILION, percent_axis, tidy, time_axis
from ..display.durations import duration
from ..display.words import capitalised
from ..tuning import Tuning
from ..tuning.wording import title_of

_LEAST_RISK_SHOWN = 0.002


class Chart(NamedTuple):
    source: str
    description: str


def data_url(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def chart(description: str, draw: Callable[[Axes], None], size: tuple[float, float] = (4.7, 3.6)) -> Chart:
    figure, picture = Figure(figsize=size, layout="constrained"), io.BytesIO()
    draw(figure.add_subplot())
    with mpl.rc_context({"svg.hashsalt": "ebbtide", "svg.fonttype": "path"}):
        figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    return Chart(data_url("image/svg+xml", picture.getvalue()), description)


def draw_frontiers(axes: Axes, tuning: Tuning) -> None:
    tidy(axes, "Lower and further left is better")
    marked = [(tuning.chosen, "Chosen", "o", "black"), (tuning.present, "Today", "D", VERMILION)]
    points = [
        (outcome, label, marker, colour)
        for outcome, label, marker, colour in marked
        if outcome and outcome.is_risk_known
    ]
    top = min(max([3 * tuning.risk, *(1.15 * outcome.risk for outcome, *_ in points)]), 1.0)
    waits = [outcome.mean_wait_seconds for outcome, *_ in points]
    lines = []
    for it in tuning.frontiers:
        label = capitalised(title_of(it.rule, tuning.is_guarded))
        lines += axes.plot(it.mean_waits.clip(1e-3), it.risks, label=label, **RULE_LINES[it.rule])
        if it.rule in ("timeout", tuning.chosen.rule):
            waits += [it.wait_at(top), it.wait_at(max(tuning.risk / 5, _LEAST_RISK_SHOWN))]
    for outcome, label, marker, colour in points:
        axes.plot(outcome.mean_wait_seconds, outcome.risk, marker, color=colour, label=label, clip_on=False)
    if tuning.present and not tuning.present.is_risk_known:
        waits.append(tuning.present.mean_wait_seconds)
        axes.axvline(waits[-1], color=VERMILION, linewidth=1, label="Today's timeout")
    axes.axhline(tuning.risk, color="black", linewidth=0.6, linestyle=(0, (1, 3)))
    time_axis(axes, max(min(waits), 1e-2) / 1.4, max(*waits, 1e-2) * 1.4)
    for it, line in zip(tuning.frontiers, lines, strict=True):
        if it.wait_at(top) > axes.get_xlim()[1]:
            line.set_label(f"{line.get_label()} (off the chart)")
    risk = "Closed too soon" + ", more than today" * (tuning.risk_basis == "added")
    axes.set(ylim=(0, top), xlabel="Idle before a close", ylabel=risk)
    percent_axis(axes.yaxis)
    axes.legend(frameon=False, fontsize=9, ncols=3, loc="upper center", bbox_to_anchor=(0.45, -0.17))


def draw_autocorrelation(axes: Axes, univariate: Model, ages: list[float]) -> None:
    tidy(axes, "Autocorrelation of the message rate")
    for age, (colour, dashes) in zip(ages, ((BLUE, "-"), (ORANGE, "--")), strict=False):
        lags = np.geomspace(ages[0] / 100, age, 200)
        values = [uhp_autocorrelation(univariate, age, min(lag, age)) for lag in lags]
        axes.plot(lags, values, color=colour, linestyle=dashes, label=f"{duration(age)} in")
    time_axis(axes, ages[0] / 100, 1.2 * ages[-1])
    axes.set(ylim=(0, 1.02), xlabel="Lag")
    axes.legend(frameon=False, fontsize=9, loc="lower left")
