"""A grid's results as figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from ..display.charts import BLUE, DARK_GREY, GREEN, GREY, LIGHT_GREY, ORANGE, SHADE, percent_axis
from .estimates import Estimate
from .experiment import Row, by_conditions

MAX_PLOTTED = 240

_CHANGES = {
    "inner_wait": "Wait for each reply",
    "outer_wait": "Wait for an agent",
    "p_outer_wait": "Customers who queue",
}
_LEVELS = {
    "inner_wait": "Wait for each reply (s)",
    "outer_wait": "Wait for an agent (s)",
    "total_wait": "Wait in all (s)",
    "p_outer_wait": "Customers who queue",
    "premature": "Premature closes",
}
_COLOURS = (DARK_GREY, GREY, ORANGE, BLUE, GREEN)  # by policy
_KEY = "Lines are 95% intervals; a hollow point has too few episodes of waiting for one."
_WIDE_RANGE = 50


def changes_figure(rows: Sequence[Row]) -> Figure:
    """Each policy's change from its baseline, with 95% intervals."""
    figure, panels, places = _frame([row for row in rows if row.changes], list(_CHANGES.values()))
    for axes, name in zip(panels, _CHANGES, strict=True):
        axes.axvline(0, color="black", linewidth=0.8)
        percent_axis(axes.xaxis)
        for place, row in places:
            _mark(axes, place, row, row.changes[name])
        left, right = axes.get_xlim()
        axes.set_xlim(min(left, -0.01), min(max(right, 0.01), max(2.0, -left)))
    baseline = rows[0].case.policy.label
    caption = f"Change against {baseline}; left is better. {_KEY}"
    figure.supxlabel(caption if places else f"No policy but {baseline} was run.", size=10)
    return figure


def levels_figure(rows: Sequence[Row]) -> Figure:
    """The measures themselves, to compare staffings and closure rules."""
    figure, panels, places = _frame(rows, list(_LEVELS.values()))
    for axes, name in zip(panels, _LEVELS, strict=True):
        for place, row in places:
            _mark(axes, place, row, row.measures[name])
        if name in ("p_outer_wait", "premature"):
            percent_axis(axes.xaxis)
        else:
            _scale_seconds(axes, [row.measures[name].value for _, row in places])
        axes.set_xlim(0, max(axes.get_xlim()[1], 0.01))
    figure.supxlabel(_KEY, size=10)
    return figure


def _scale_seconds(axes: Axes, values: list[float]) -> None:
    """On a linear scale, one overloaded centre would flatten all the others."""
    if max(values) > _WIDE_RANGE * max(min(values), 10):
        axes.set_xscale("symlog", linthresh=10)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _frame(rows: Sequence[Row], titles: list[str]) -> tuple[Figure, list[Axes], list[tuple[int, Row]]]:
    """Panels side by side, with a line for each row under a heading for its conditions."""
    labels: list[str] = []
    places, headings = [], []
    for conditions, group in by_conditions(rows[:MAX_PLOTTED]).items():
        headings.append(len(labels))
        labels.append(conditions)
        places += list(enumerate(group, len(labels)))
        labels += [row.case.variant for row in group]
    figure = Figure(
        figsize=(3.5 + min(2.2 * len(titles), 11), 1.2 + 0.24 * len(labels)), layout="constrained"
    )
    panels = list(figure.subplots(1, len(titles), sharey=True))
    panels[0].set_yticks(range(len(labels)), labels, size=9, parse_math=False)
    panels[0].set_ylim(max(len(labels), 1) - 0.4, -0.6)
    for place in headings:
        panels[0].get_yticklabels()[place].set_fontweight("bold")
    for axes, title in zip(panels, titles, strict=True):
        _style(axes, title, headings)
    return figure, panels, places


def _style(axes: Axes, title: str, headings: list[int]) -> None:
    axes.set_title(title, size=10)
    axes.grid(axis="x", color=SHADE)
    axes.set_axisbelow(True)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", labelsize=9)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    for place in headings[1:]:
        axes.axhline(place - 0.5, color=LIGHT_GREY, linewidth=0.6)


def _mark(axes: Axes, place: int, row: Row, estimate: Estimate) -> None:
    colour = _COLOURS[row.case.policy]
    axes.plot([estimate.low, estimate.high], np.full(2, place), color=colour, linewidth=1.5)
    fill = "white" if np.isnan(estimate.low) else colour
    is_zero = estimate.value == 0  # it sits on the frame, which would cut it in half
    axes.plot(estimate.value, place, "o", color=colour, mfc=fill, markersize=5, clip_on=not is_zero)
