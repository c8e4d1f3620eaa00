"""Tunes a rule for each group of queues, and puts them all in one model file."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ....engine.closure.rule import Rule
from ....models.errors import EbbtideError
from ....models.hazard.file import packed
from ....models.model import BY_QUEUE_FORMAT, Form, Model
from ....runtime.settings import RuntimeSettings
from ...fitting import Terms
from ...fitting.choice import check_terms
from ...history import History
from ..judgement import joined, listed
from ..outcomes import combined
from ..policies import GUARD_FIELDS, check_timeout
from ..tune import Request, Tuning, check_risk, tune_one_rule
from .grouping import MOST_RULES, Queues, grouped_by_pace, queues_of, split_by_risk

_MOST_LEARNED = 6
"""A model file has room for no more networks."""

_Tuned = list[tuple[Queues, Tuning]]


def tune(
    history: History,
    risk: float | None = None,
    present_timeout_seconds: float | None = None,
    form: Form | None = None,
    *,
    terms: Terms = "auto",
    adaptive: bool = True,
    close_on_thanks: bool = False,
    by_queue: bool = True,
    on_step: Callable[[str], object] = lambda _: None,
) -> Tuning:
    """`risk` defaults to today's, or else to 10% in total, or to 2 points added where a timeout cut the log.

    `form` defaults to clockbhp if the history shows the agents' load, and else to bhp. The history's settings
    say in which silences a rule may close.
    """
    check_terms(terms)
    check_risk(risk)
    check_timeout(present_timeout_seconds)
    stated = history.settings.rule.model_dump(include=GUARD_FIELDS)
    rule = Rule(adaptive=adaptive, **stated | ({"close_on_thanks": True} if close_on_thanks else {}))
    asked = Request(risk, present_timeout_seconds, form, terms, rule)
    groups = grouped_by_pace(history, rule) if by_queue else [queues_of(history)]
    tuned, notes = _tune_groups(history, groups, asked, MOST_RULES if by_queue else 1, on_step)
    whole = tuned[0][1] if len(tuned) == 1 else _joined(tuned)
    return replace(
        whole,
        model=_with_cue_words(whole.model, history),
        support=replace(whole.support, notes=[*whole.support.notes, *notes]),
    )


def _tune_groups(
    history: History, pending: list[Queues], asked: Request, most: int, on_step: Callable[[str], object]
) -> tuple[_Tuned, list[str]]:
    """The largest first. A group is split and tuned again if its rule misses the risk in some of it."""
    tuned: _Tuned = []
    failures: list[tuple[Queues, EbbtideError]] = []
    while pending:
        pending.sort(key=lambda it: len(it.conversations))
        group = pending.pop()
        try:
            tuning = _tune_group(history, group, asked, len(tuned) < _MOST_LEARNED, on_step)
        except EbbtideError as error:
            failures.append((group, error))
            continue
        parts = split_by_risk(group, tuning.chosen.each, most - len(tuned) - len(pending))
        if len(parts) > 1:
            pending += parts
        else:
            tuned.append((group, tuning))
    if not tuned:
        raise failures[0][1]
    left_out = "{} got no rule of its own, and is left out of these figures: {}."
    return tuned, [left_out.format(listed(group.names), error) for group, error in failures]


def _tune_group(
    history: History, group: Queues, asked: Request, may_learn: bool, on_step: Callable[[str], object]
) -> Tuning:
    is_all = len(group.conversations) == len(history)
    own, where = (history, "") if is_all else (history.apart(group.conversations), f"{listed(group.names)}: ")
    return replace(
        tune_one_rule(own, asked, may_learn, lambda step: on_step(where + step)), queues=group.names
    )


def _joined(tuned: _Tuned) -> Tuning:
    """A queue that the log lacks gets the rule of the conversations with no queue, or else the slowest."""
    parts = sorted((it for _, it in tuned), key=lambda it: -it.fitted_on)
    chosen = combined([it.chosen for it in parts])
    risks = {it.risk for it in parts}
    _, rest = max(tuned, key=lambda it: (None in it[0].members, it[1].chosen.mean_wait_seconds))
    return joined(
        parts,
        model=_one_file(tuned, rest),
        other_queues=rest.name,
        risk=risks.pop()
        if len(risks) == 1
        else round(sum(it.risk * it.chosen.closes for it in parts) / max(chosen.closes, 1), 3),
        aims_at_today=all(it.aims_at_today for it in parts),
        chosen=chosen,
        candidates=[chosen],
        throughout=combined([it.throughout for it in parts]),
        replayed=combined([it.replayed for it in parts]),
        fitted_on=sum(it.fitted_on for it in parts),
        judged_on=sum(it.judged_on for it in parts),
    )


def _one_file(tuned: _Tuned, rest: Tuning) -> Model:
    own = [
        {"queues": [name.model_dump() for name in group.members if name], "model": _compact(it.model)}
        for group, it in tuned
        if it is not rest
    ]
    return rest.model.with_fields(**_compact(rest.model) | {"format": BY_QUEUE_FORMAT, "by_queue": own})


def _compact(model: Model) -> dict[str, Any]:
    content = model.to_dict()
    if hazard := content["calibration"].get("hazard"):
        content["calibration"]["hazard"] = packed(hazard)
    return content


def _with_cue_words(model: Model, history: History) -> Model:
    """Cues decide when a reply is owed, and the learned rule may read them. Other lists change the risk."""
    if not (history.message_cues >= 0).any():
        return model
    settings = history.settings if isinstance(history.settings, RuntimeSettings) else RuntimeSettings()
    return model.with_fields(cue_words={name: sorted(phrases) for name, phrases in settings.cues})
