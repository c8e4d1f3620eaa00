"""Draws wait against risk."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..display.charts import GREEN, GREY, RULE_LINES, SHADE, VERMILION, percent_axis, tidy, time_axis
from ..display.durations import percent
from .frontier import Frontier
from .judgement import Judgement
from .outcomes import Outcome
from .tune import Tuning
from .wording import title_of

_MOST_PANELS = 6
_USUAL_MOST_RISK = 0.25
_SHORTEST_WAIT_SHOWN = 0.01


def frontier_figure(result: Judgement) -> Figure:
    """Each rule's curve, with the chosen or tested rule and today's timeout marked. A panel for each part."""
    parts = result.each_rule[:_MOST_PANELS]
    figure = Figure(figsize=(7.5, 4.5 * len(parts)), layout="constrained")
    for part, axes in zip(parts, figure.subplots(len(parts), squeeze=False)[:, 0], strict=True):
        _draw(axes, part)
        tidy(
            axes,
            f"{part.name if result.parts else 'Wait against risk'}: lower and further left is better".replace(
                "$", r"\$"
            ),
        )
    return figure


def _draw(axes: Axes, result: Judgement) -> None:
    ours, role = result.ours, "chosen" if isinstance(result, Tuning) else "tested"
    marked = [outcome for outcome in (ours, result.present) if outcome and outcome.is_risk_known]
    most_risk = min(max([_USUAL_MOST_RISK, *(1.1 * outcome.risk_high for outcome in marked)]), 1)
    for frontier in result.frontiers:
        _draw_curve(axes, frontier, title_of(frontier.rule, result.is_guarded), most_risk)
    if ours.closes:
        _mark(axes, ours, f"{role}: {ours.title}, {ours.setting}", "o", GREEN)
    if (present := result.present) and present.is_risk_known:
        _mark(axes, present, f"today's {present.title}, {present.setting}", "s", VERMILION)
    elif present:
        label = f"today's timeout, {present.setting}: risk unknown"
        axes.axhline(present.mean_wait_seconds, color=VERMILION, linewidth=1, label=label)
    if isinstance(result, Tuning):
        axes.axvline(result.risk, color=GREY, linewidth=0.8, label=f"target, {percent(result.risk)}")
    axes.axvspan(
        0,
        min(result.support.smallest_risk, most_risk),
        color=SHADE,
        zorder=0,
        label="too rare to measure",
    )
    _label(axes, most_risk)
    if result.risk_basis == "added":
        axes.set_xlabel("Premature closes, added to the present timeout's own")
    axes.legend(loc="upper center", bbox_to_anchor=(0.45, -0.14), ncols=3, frameon=False, fontsize=9)


def _draw_curve(axes: Axes, frontier: Frontier, title: str, most_risk: float) -> None:
    shown = frontier.risks <= most_risk
    if not shown.any():
        axes.plot([], [], " ", label=f"{title}: always above {percent(most_risk)}")
        return
    shown[max(int(shown.argmax()) - 1, 0)] = True
    shown &= frontier.mean_waits > 0
    line = RULE_LINES[frontier.rule]
    axes.plot(frontier.risks[shown], frontier.mean_waits[shown], label=title, **line)


def _mark(axes: Axes, outcome: Outcome, label: str, marker: str, colour: str) -> None:
    errors = [[max(outcome.risk - outcome.risk_low, 0)], [max(outcome.risk_high - outcome.risk, 0)]]
    wait = max(outcome.mean_wait_seconds, _SHORTEST_WAIT_SHOWN)
    axes.errorbar(outcome.risk, wait, xerr=errors, fmt=marker, color=colour, capsize=3, label=label, zorder=3)


def _label(axes: Axes, most_risk: float) -> None:
    axes.set(xlim=(0, most_risk), yscale="log", xlabel="Premature closes", ylabel="Mean idle wait")
    low, high = axes.get_ylim()
    time_axis(axes, low / 1.3, high * 1.3, vertical=True)
    percent_axis(axes.xaxis)
