"""What a backtest and a tuning have in common: one rule beside today's, and beside a guarded timeout."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any, Literal, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from ...engine.closure.calibration import RiskBasis
from .basis import Basis
from .comparisons import Comparison, Comparisons
from .frontier import Frontier
from .outcomes import Closes, Outcome, combined
from .support import Support

Grouping = Literal["queue", "month"]
NO_QUEUE = "(no queue)"

_NAMES_SHOWN = 6


@dataclass(frozen=True, kw_only=True)
class Judgement(ABC):
    basis: Basis
    is_guarded: bool
    """Whether the rules hold back while a reply is owed."""
    timeout: Outcome
    """The guarded timeout of the same risk."""
    plain: Outcome
    """A timeout as long as that one, but with no guard."""
    present: Outcome | None
    """Today's timeout if it is known, or else the log's own closes if they can be judged."""
    comparisons: Comparisons
    frontiers: list[Frontier]
    support: Support
    verdict: str
    """Whether the rule beats the guarded timeout."""
    queues: list[str] = field(default_factory=list)
    """Those that a part covers, the largest first."""
    parts: Sequence["Judgement"] = ()
    """If queues have different rules: one for each rule, the largest first, whose `frontiers` these are."""

    @property
    @abstractmethod
    def ours(self) -> Outcome:
        """Of the tested or the chosen rule."""

    @property
    def risk_basis(self) -> RiskBasis:
        return self.basis.name

    @property
    def mixes_bases(self) -> bool:
        """Whether some queues' risk is added and others' is total, so that no one figure covers them."""
        return len({it.risk_basis for it in self.each_rule}) > 1

    @property
    def each_rule(self) -> Sequence[Self]:
        return cast(Sequence[Self], self.parts) or [self]

    @property
    def name(self) -> str:
        return listed(self.queues)

    @property
    def warnings(self) -> list[str]:
        return self.from_each_part(
            lambda it: (
                it.basis.warning,
                it.basis.caution,
                it.shortfall,
                it._unlikely_timeout,
                it.support.hidden_returns,
                it.support.drift,
            )
        )

    @property
    def shortfall(self) -> str | None:
        """Why the risk that was asked for cannot be promised."""
        return None

    @property
    def _unlikely_timeout(self) -> str | None:
        if not (self.present and self.present.risk > 0.5 and self.basis.returns == "uncut"):
            return None
        return (
            f"Today's timeout would close {self.present.risk:.0%} too soon, so it can hardly be in force "
            "here. Do not rely on the comparison with today."
        )

    def on_each_basis(self, say: Callable[[Self], Iterable[str]]) -> list[str]:
        """Of all queues together, unless their risks do not add up."""
        return self.from_each_part(say) if self.mixes_bases else list(say(self))

    def from_each_part(self, say: Callable[[Self], Iterable[str | None]]) -> list[str]:
        """A sentence that does not hold for all parts begins with the queues that it holds for."""
        parts, said = self.each_rule, dict[str, list[Self]]()
        for part in parts:
            for text in filter(None, say(part)):
                said.setdefault(text, []).append(part)
        return [
            text if len(its) == len(parts) else f"{listed([q for it in its for q in it.queues])}: {text}"
            for text, its in said.items()
        ]


_Judgement = TypeVar("_Judgement", bound=Judgement)


def joined(parts: Sequence[_Judgement], **outcomes: Any) -> _Judgement:
    """The judgement of all queues. `outcomes` are a subclass's own fields."""
    ours, present = combined([it.ours for it in parts]), all_of(it.present for it in parts)
    equal = sum(it.ours.closes * it.comparisons.equal_risk.timeout_seconds for it in parts if it.ours.closes)
    todays_risk = present.risk if present and present.is_risk_known else None
    today = Comparison.of(ours, present.mean_wait_seconds, todays_risk) if present else None
    whole = replace(parts[0], queues=[], parts=parts)
    notes = whole.from_each_part(lambda it: it.support.notes)
    closed = sum(it.support.closed for it in parts)
    return replace(
        whole,
        basis=max((it.basis for it in parts), key=lambda it: (it.is_lower_bound, it.name == "added")),
        timeout=combined([it.timeout for it in parts]),
        plain=combined([it.plain for it in parts]),
        present=present,
        comparisons=Comparisons(Comparison.of(ours, equal / max(ours.closes, 1), ours.risk), today, None),
        support=replace(whole.support, conversations=ours.conversations, closed=closed, notes=notes),
        verdict=" ".join(whole.from_each_part(lambda it: [it.verdict])),
        **outcomes,
    )


def all_of(outcomes: Iterable[Outcome | None]) -> Outcome | None:
    """None unless every part has one."""
    each = list(outcomes)
    return combined(list(filter(None, each))) if all(each) else None


def labels_of(closes: Closes, by: Grouping) -> NDArray[Any]:
    """Each conversation's queue, or the month in UTC in which it began."""
    if by == "month":
        return closes.began_at.astype("datetime64[s]").astype("datetime64[M]").astype(str)
    has_pools = len(set(closes.pools)) > 1
    return np.array(list(map(queue_label, closes.pools, closes.queues, repeat(has_pools))), dtype=object)


def queue_label(pool: str, queue: str | None, has_pools: bool) -> str:
    return f"{pool}/" * has_pools + (queue or NO_QUEUE)


def grouped(outcome: Outcome, by: Grouping) -> dict[str, Outcome]:
    """Months in order, and queues by size."""
    names, places, counts = np.unique(labels_of(outcome.each, by), return_inverse=True, return_counts=True)
    order = np.argsort(-counts, kind="stable") if by == "queue" else range(len(names))
    return {str(names[place]): outcome.among(places == place) for place in order}


def listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + f" and {more:,} more" * (more > 0)
