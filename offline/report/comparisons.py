"""The closure rules as tables. Each figure is written as it is on the first screen."""

from collections.abc import Iterator

from ..display.durations import duration, rate
from ..display.tables import NOTHING, Table
from ..display.words import capitalised
from ..tuning import Outcome, Tuning
from ..tuning.judgement import Grouping, grouped

_MOST_GROUPS = 120


def decision_table(tuning: Tuning) -> Table:
    """Today's rule, the guarded timeout and the best other rule, for each group of queues."""
    rows = [
        [
            f"{part.name}: {name}" if tuning.parts else capitalised(name),
            duration(it.mean_wait_seconds),
            _risk(it, part)
            + " more" * (tuning.mixes_bases and part.risk_basis == "added" and it.is_risk_known),
            f"{it.reply_owed:.0%}" if it.reply_owed >= 0.01 else "under 1%" if it.reply_owed else "none",
        ]
        for part in tuning.each_rule
        for name, it in _compared(part)
    ]
    header = ["Rule", "Idle before a close", _too_soon(tuning), "Closed on a waiting customer"]
    guarded = ". A guarded timeout never closes while a customer waits" * tuning.is_guarded
    return Table(f"Each rule on the same {tuning.chosen.conversations:,} chats{guarded}", header, rows)


def _compared(tuning: Tuning) -> Iterator[tuple[str, Outcome]]:
    if tuning.present:
        inferred = " (inferred)" * tuning.basis.is_timeout_inferred
        yield f"today's {tuning.present.title}{inferred}", tuning.present
    elif tuning.is_guarded:
        yield "plain timeout (yours is not known)", tuning.plain
    others = [it for it in tuning.candidates if it.rule != "timeout"]
    for it in (tuning.timeout, *sorted(others, key=lambda it: it.mean_wait_seconds)[:1]):
        yield it.title + " (chosen)" * (it is tuning.chosen), it


def closure_table(tuning: Tuning) -> Table:
    """Every rule that was tried for one group of queues."""
    named = dict(_compared(tuning))
    named |= {it.title: it for it in tuning.candidates if it not in named.values()}
    rows = [
        [
            capitalised(name),
            f"{it.closes:,}",
            *map(duration, (it.mean_wait_seconds, it.wait_quantiles[0.9])),
            _risk(it, tuning),
            _range(it),
        ]
        for name, it in named.items()
    ]
    header = [
        "Rule",
        "Chats closed",
        "Idle before a close",
        "9 in 10 within",
        _too_soon(tuning),
        "Likely range",
    ]
    return Table("Every rule that was tried", header, rows)


def grouped_table(tuning: Tuning, by: Grouping) -> Table:
    groups = list(grouped(tuning.throughout, by).items())
    rows = [
        [
            name,
            f"{it.conversations:,}",
            f"{it.closes:,}",
            duration(it.mean_wait_seconds),
            _risk(it, tuning),
            _range(it),
        ]
        for name, it in groups[:_MOST_GROUPS]
    ]
    header = [
        by.capitalize(),
        "Chats",
        "Chats closed",
        "Idle before a close",
        _too_soon(tuning),
        "Likely range",
    ]
    shown = f" ({len(rows)} of {len(groups):,})" * (len(groups) > len(rows))
    return Table(f"The chosen rule by {by}{shown}", header, rows)


def _too_soon(tuning: Tuning) -> str:
    return "Closed too soon" + ", more than today" * all(it.risk_basis == "added" for it in tuning.each_rule)


def _risk(it: Outcome, tuning: Tuning) -> str:
    return "at least " * (tuning.basis.is_lower_bound and it.is_risk_known) + (
        rate(it.risk) if it.risk else "0%"
    )


def _range(it: Outcome) -> str:
    return f"{it.risk_low:.1%} to {it.risk_high:.1%}" if it.is_risk_known else NOTHING
