"""A grid's results as text and as CSV."""

import csv
import math
import re
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from ...models.model import HOUR
from ..display.durations import UNKNOWN, duration, rate
from ..display.tables import NOTHING, aligned
from ..display.words import bulleted, capitalised, counted, paragraphs
from .estimates import MEASURES, Estimate
from .experiment import Row, by_conditions
from .setup import Setup
from .today import OVERLOADED

_WAITS = {"outer_wait": "For an agent", "inner_wait": "Each reply", "total_wait": "In all"}
_WAITING = (
    "Waits are means. A customer waits for an agent with room, and then for each reply while the agent is "
    'busy with other chats. "In all" is both, over one conversation.'
)
_PREMATURE = "Premature: of the conversations that got a close, the share in which somebody wrote afterwards."
_GUARD = (
    "Only a plain timeout closes while a reply is owed. The other rules send a reminder, and the chat keeps "
    "its seat until the reply. If none ever comes, it keeps it for as long as it does today."
)


def closings_text(rows: Sequence[Row], setup: Setup) -> str:
    """Each closure rule under the baseline's routing, for each staffing."""
    baselines, workload = [group[0] for group in by_conditions(rows).values()], setup.workload
    traffic = f"Simulated: {len(workload):,} conversations, over {workload.span_seconds / HOUR:,.1f} hours."
    has_models = len({row.case.model for row in baselines if row.case.closing.uses_model}) > 1
    header, blocks = ["Closing", *_WAITS.values(), "Who queue", "Premature", "Reminded"], []
    for staffing, its in groupby(baselines, lambda row: row.case.staffing):
        title = (
            f"With {counted(staffing.agents, 'agent')} on up to {counted(staffing.capacity, 'chat')} each:"
        )
        lines = [[_name(row, setup, has_models), *_waits(row), *_closes(row)] for row in its]
        blocks.append(f"{title}\n{aligned([header, *lines])}")
    return paragraphs(traffic, *blocks, bulleted(_key(baselines, setup)))


def runs_text(rows: Sequence[Row]) -> str:
    """Every policy, model and horizon that was run."""
    header = ["Routing", *_WAITS.values(), "Who queue", "Over capacity"]
    return paragraphs(
        *(
            f"{conditions}:\n"
            + aligned(
                [header, *([it.case.variant, *_waits(it), _share(it, "over_capacity")] for it in group)]
            )
            for conditions, group in by_conditions(rows).items()
        )
    )


def _name(row: Row, setup: Setup, has_models: bool) -> str:
    closing = row.case.closing
    name = capitalised(re.sub("^by (a |the )?", "", closing.title))
    name += f" under {row.case.model}" * (has_models and closing.uses_model)
    return name + (" (today)" if setup.is_closing_known else " (stand-in)") * (closing == setup.closing)


def _waits(row: Row) -> list[str]:
    return [*(duration(round(row.measures[name].value, 1)) for name in _WAITS), _share(row, "p_outer_wait")]


def _share(row: Row, name: str) -> str:
    return f"{row.measures[name].value:.1%}"


def _closes(row: Row) -> list[str]:
    reminds = row.backtest and row.backtest.reminded
    return [rate(row.measures["premature"].value), rate(reminds) if reminds else NOTHING]


def _key(rows: Sequence[Row], setup: Setup) -> list[str]:
    basis, closings = setup.basis, [row.case.closing for row in rows]
    is_unknown = any(math.isnan(row.measures["premature"].value) for row in rows)
    lines = {
        _WAITING: True,
        _PREMATURE + " It is the backtest's figure, on the whole log." * bool(setup.log): True,
        "Today's timeout hides who came back after it, so a rule's figure is only what it adds.": (
            basis and basis.name == "added"
        ),
        f"It is {UNKNOWN} where the log cannot show what followed such a close.": is_unknown,
        "No backtest can replay `pressure`, so its figure is counted in the simulation.": (
            setup.log and any(it.floor for it in closings)
        ),
        _GUARD: setup.workload.source.history.settings.rule.when_reply_owed == "signal"
        and any(it.uses_model for it in closings),
        "Where nearly all queue, the centre is overloaded and waits keep growing. Add --agents.": any(
            row.measures["p_outer_wait"].value > OVERLOADED for row in rows
        ),
    }
    return [line for line, applies in lines.items() if applies]


def write_csv(rows: Sequence[Row], path: Path) -> None:
    """Every measure and every change, each with the ends of its interval."""
    names = [f"{name}{kind}" for name in MEASURES for kind in ("", "_change")]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        numbers = [f"{name}{end}" for name in names for end in ("", "_low", "_high")]
        writer.writerow(["agents", "capacity", "closure", "policy", "model", "horizon", *numbers])
        writer.writerows(map(_record, rows))


def _record(row: Row) -> list[object]:
    case, missing = row.case, Estimate(math.nan, math.nan, math.nan)
    numbers = [x for name in MEASURES for x in (*row.measures[name], *row.changes.get(name, missing))]
    model = case.model or ""
    return [
        case.staffing.agents,
        case.staffing.capacity,
        case.closing,
        case.policy.label,
        "'" + model if model.startswith(tuple("=+-@\t\r")) else model,  # or a spreadsheet would run it
        case.horizon,
        *("" if math.isnan(number) else f"{number:.6g}" for number in numbers),
    ]
