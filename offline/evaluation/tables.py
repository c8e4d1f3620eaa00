"""An evaluation as tables, as text and as JSON."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from ...models.model import Model
from ..display.durations import duration
from ..display.tables import NOTHING, Table
from ..display.words import wrapped
from .assessment import Assessment, Evaluation
from .distances import Distance
from .verdict import verdict_of

FORMAT = 1

_MEASURES: dict[str, tuple[Callable[[Assessment], float | None], Callable[[float], str]]] = {
    "Duration KS": (lambda it: it.durations.ks if it.durations else None, "{:.3f}".format),
    "Duration W1": (lambda it: it.durations.w1_seconds if it.durations else None, duration),
    "Gap KS": (lambda it: it.gaps.ks if it.gaps else None, "{:.3f}".format),
    "Gap W1": (lambda it: it.gaps.w1_seconds if it.gaps else None, duration),
    "Log-likelihood": (lambda it: -it.log_likelihood, lambda loss: f"{-loss:,.3f}"),
}
"""Each is smallest for the best model."""


def fit_table(evaluation: Evaluation) -> Table:
    rows, marked = [[it.label] for it in evaluation.assessments], set()
    for column, (measure, show) in enumerate(_MEASURES.values(), 1):
        values = [measure(it) for it in evaluation.assessments]
        best = min((value for value in values if value is not None), default=math.nan)
        for row, value in enumerate(values):
            rows[row].append(NOTHING if value is None else show(value))
            if rows[row][-1] == (None if math.isnan(best) else show(best)):
                marked.add((row, column))
    durations, gaps = (NOTHING if ks is None else f"{ks:.3f}" for ks in evaluation.chance)
    rows.append(["Chance alone", durations, "", gaps, "", ""])
    caption = "Distances from the data, and log-likelihood per message (* the best of these, fit or not)"
    return Table(caption, ["Model", *_MEASURES], rows, frozenset(marked))


def residual_table(evaluation: Evaluation) -> Table:
    judged = [(it.label, it.residuals) for it in evaluation.assessments if it.residuals]
    rows = [
        [
            label,
            *map(_ratio, it["senders"].values()),
            *(_p_value(it[split]["p_value"]) for split in ("gaps", "dial")),
        ]
        for label, it in judged
    ]
    marked = {
        (row, column)
        for row, (_, it) in enumerate(judged)
        for column, cell in enumerate(it["senders"].values(), 1)
        if is_outside(cell)
    }
    header = ["Model", "Customer", "Agent", "p, by age of gap", "p, by dial fraction"]
    return Table("Messages observed ÷ expected (* outside the 99% band)", header, rows, frozenset(marked))


def age_table(label: str, residuals: dict[str, Any]) -> Table:
    customer, agent = cells_by_sender(residuals)
    rows: list[list[str]] = []
    marked = set()
    for pair in zip(customer, agent, strict=True):
        if any(cell["observed"] or cell["expected"] >= 0.5 for cell in pair):
            marked |= {(len(rows), 3 + 3 * k) for k, cell in enumerate(pair) if is_outside(cell)}
            texts = [(f"{cell['observed']:,}", f"{cell['expected']:,.0f}", _ratio(cell)) for cell in pair]
            rows.append([span_of(pair[0]), *texts[0], *texts[1]])
    header = ["Age of the gap", "Customer", "Expected", "Ratio", "Agent", "Expected", "Ratio"]
    return Table(f"{label} by the age of the gap (* outside the 99% band)", header, rows, frozenset(marked))


def dial_table(evaluation: Evaluation) -> Table:
    rows = [
        [str(it.messages), f"{it.conversations:,}", f"{it.hands_outside} of {it.messages - 1}"]
        for it in evaluation.dials
    ]
    return Table("UHP dials", ["Messages", "Conversations", "Hands outside the 99% band"], rows)


def cells_by_sender(residuals: dict[str, Any]) -> list[list[dict[str, Any]]]:
    return [
        [it for it in residuals["gaps"]["bins"] if it["sender"] == sender] for sender in residuals["senders"]
    ]


def is_outside(cell: dict[str, Any]) -> bool:
    return not cell["low"] <= cell["observed"] <= cell["high"]


def span_of(cell: dict[str, Any]) -> str:
    start, end = cell["from_seconds"], cell["to_seconds"]
    if end is None:
        return f"over {duration(start)}"
    return f"{duration(start)} to {duration(end)}" if start else f"under {duration(end)}"


def _ratio(cell: dict[str, Any]) -> str:
    ratio = cell["ratio"]
    if ratio is None:
        return "> 100" if cell["observed"] else NOTHING
    return "> 100" if ratio > 100 else f"{ratio:.2f}"


def _p_value(p: float | None) -> str:
    return NOTHING if p is None else "< 0.001" if p < 0.001 else f"{p:.3f}"


def best_hawkes(evaluation: Evaluation) -> Assessment | None:
    """Of the models that have residuals, the one with the highest held-out likelihood."""
    judged = [it for it in evaluation.assessments if it.residuals]
    return max(judged, key=lambda it: it.log_likelihood, default=None)


def as_text(evaluation: Evaluation) -> str:
    tables = [fit_table(evaluation), residual_table(evaluation)]
    if (best := best_hawkes(evaluation)) and best.residuals:
        tables.append(age_table(best.label, best.residuals))
    simulations = max(it.simulations for it in evaluation.assessments)
    opening = (
        f"Fitted on the first {evaluation.fitted_on:,} conversations, and judged on the last "
        f"{evaluation.judged_on:,} against {simulations:,} simulated."
    )
    shown = [str(table) for table in (*tables, dial_table(evaluation)) if table.rows]
    return "\n\n".join(
        [wrapped(*verdict_of(evaluation)), opening, *shown, *(f"Note: {note}" for note in evaluation.notes)]
    )


def as_json(evaluation: Evaluation) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "fitted_on": evaluation.fitted_on,
        "judged_on": evaluation.judged_on,
        "verdict": " ".join(verdict_of(evaluation)),
        "best": evaluation.best.name,
        "ks_by_chance": evaluation.chance._asdict(),
        "models": {it.name: _assessment_json(it) for it in evaluation.assessments},
        "dials": [
            {
                "messages": it.messages,
                "conversations": it.conversations,
                "band": it.band,
                "distances": it.distances.tolist(),
            }
            for it in evaluation.dials
        ],
        "notes": evaluation.notes,
    }


def _assessment_json(it: Assessment) -> dict[str, Any]:
    def distances(distance: Distance | None) -> dict[str, float] | None:
        return {"ks": distance.ks, "w1_seconds": distance.w1_seconds} if distance else None

    return {
        "log_likelihood_per_message": it.log_likelihood if math.isfinite(it.log_likelihood) else None,
        "simulations": it.simulations,
        "durations": distances(it.durations),
        "gaps": distances(it.gaps),
        "residuals": it.residuals,
        "model": it.model.to_dict() if isinstance(it.model, Model) else asdict(it.model),
    }
