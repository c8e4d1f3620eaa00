"""Which risk a log can show: every premature close, or only those that a rule adds to today's timeout."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ...engine.closure.calibration import RiskBasis
from ...models.array_layout import CUSTOMER, SENDER
from ..display.durations import duration
from ..history import History
from ..history.cuts import (
    Timer,
    edge_of_gaps,
    is_about,
    is_cut_at,
    is_swept_after,
    may_hide_a_cut,
    share_closed_after,
    share_far_beyond,
    stops_short_of,
    timer_in,
)
from ..history.returns import joined, known_customers, sequels_in, split_at_new_matters, window_for
from .silences import with_natural_ends

Returns = Literal["uncut", "same_id", "customer_id", "estimated", "hidden"]

DEFAULT_RISKS: dict[RiskBasis, float] = {"total": 0.1, "added": 0.02}

_FEWEST_RETURNS, _LEAST_REOPENED = 3, 0.005
_LEAST_IDENTIFIED = 0.9
_SOME_CLOSES, _MOST_CLOSES = 0.05, 0.8
_FAR_BEYOND_THE_GAPS = 3
_NOTABLE_STRAYS = 0.005
_HOW_TO_LINK = "To measure the total, export a customer_id, or leave a holdout open with the timeout off."


@dataclass(frozen=True)
class Basis:
    returns: Returns
    """How the log shows a customer who comes back. They are `estimated` where closes hide some."""
    reason: str
    """The same in words."""
    timeout_seconds: float | None = None
    """The platform's timeout, as given or as the log shows it."""
    is_timeout_inferred: bool = False
    looks_cut_at: float | None = None
    """The longest gap, if the gaps stop as if at a timeout, and the stated one is shorter or missing."""
    return_window_seconds: float | None = None
    linked: int = 0
    """Conversations that were taken as the rest of an earlier one."""
    disputed_timeout_seconds: float | None = None
    """The timeout that was given, if the log shows another."""
    overstatement: str | None = None
    """Why savings against the timeout may be too high, though the risks hold."""
    may_hide_a_timeout: bool = False
    """Whether the log is taken as uncut only for want of evidence."""
    strays: float = 0.0
    """The share of a cut log's conversations that went on long after the timeout."""

    @property
    def name(self) -> RiskBasis:
        return "added" if self.returns == "hidden" else "total"

    @property
    def is_lower_bound(self) -> bool:
        """Whether the risks leave out returns, though they are meant to be totals."""
        return self.looks_cut_at is not None and self.returns != "customer_id"

    @property
    def warning(self) -> str | None:
        too_low = "these risks may be far too low, since customers who came back later are not counted."
        if given := self.disputed_timeout_seconds:
            shown = duration(self.looks_cut_at or self.timeout_seconds or 0)
            found = "'s closes come after" if self.returns == "same_id" else " looks cut at"
            return (
                f"This log{found} about {shown}, which disagrees with the timeout of {duration(given)} that "
                "was given. Check which timeout was in force when it was recorded. Until then "
                + (too_low if self.is_lower_bound else "do not rely on any comparison with today.")
            )
        if self.looks_cut_at is None:
            return None
        return (
            f"This log looks cut by a timeout: its gaps stop abruptly at {duration(self.looks_cut_at)}. If "
            "your platform closes silent conversations, give its timeout with --present-timeout. Until "
            f"then {too_low}"
        )

    @property
    def caution(self) -> str | None:
        if self.strays >= _NOTABLE_STRAYS:
            return (
                f"{self.strays:.1%} of chats went on long after the timeout. They count against every rule, "
                "as if your platform had kept them open. If it had closed them, the added risk is that much "
                "lower."
            )
        if not self.may_hide_a_timeout:
            return None
        return (
            "This log is too small to show whether a timeout cut it. If your platform closes silent "
            "conversations, the true risk is higher: give its timeout with --present-timeout. If it does "
            "not, say so with --natural-ends."
        )

    @property
    def inference(self) -> str | None:
        """Says so if the timeout is not the user's word."""
        if not (self.is_timeout_inferred and self.timeout_seconds):
            return None
        said = f"The timeout of about {duration(self.timeout_seconds)} is inferred from the log"
        if self.disputed_timeout_seconds:
            return f"{said}, and the figures use it in place of the one given."
        return f"{said}'s closes. Give yours with --present-timeout."


class _Timeout(NamedTuple):
    seconds: float | None
    is_cut: bool
    """Whether it split the log's conversations."""
    later_edge: float | None = None
    """Where the gaps stop instead, if they run past the timeout that was given."""


def basis_of(
    history: History, timeout_seconds: float | None = None, window_seconds: float | None = None
) -> tuple[Basis, History]:
    """The basis, and the history to judge rules on: with returns linked, and harmless closes left out.

    The return window is that of the history's settings, else `window_seconds`, else the log's own.
    """
    basis, linked = _basis_of(history, timeout_seconds, window_seconds)
    return basis, linked.judged


def _basis_of(
    history: History, timeout_seconds: float | None, window_seconds: float | None
) -> tuple[Basis, History]:
    timer = timer_in(history)
    timeout, is_cut, later_edge = _timeout(history, timer, timeout_seconds)
    is_inferred = timeout != timeout_seconds
    disputed = timeout_seconds if is_inferred or later_edge else None
    basis = Basis("uncut", "", timeout, is_inferred, later_edge, disputed_timeout_seconds=disputed)
    if timeout and not disputed:
        basis = replace(basis, overstatement=_overstatement(history, timeout))
    window = history.settings.return_window_seconds or window_seconds
    linked = _link(history, basis, is_cut, window)
    if not isinstance(linked, str):
        return linked
    if is_cut and timeout:
        reason = (
            f"The log {'seems to have been' if is_inferred else 'was'} recorded under a timeout of "
            f"{duration(timeout)}, and {linked}, so it hides whoever came back later. "
            "The risk here is what a rule adds to the timeout's own, which is unknown. " + _HOW_TO_LINK
        )
        basis = replace(basis, returns="hidden", reason=reason, strays=share_far_beyond(history, timeout))
        return basis, with_natural_ends(history)
    if _is_often_reopened(history) or timer:
        return _under_old_ids(history, basis, window, timer)
    edge, is_told = edge_of_gaps(history), timeout or np.isinf(history.conversations.observed_until).all()
    basis = replace(
        basis, looks_cut_at=edge, may_hide_a_timeout=not (edge or is_told) and may_hide_a_cut(history)
    )
    if history.closed.any():
        reason = "The closes show no fixed timeout. The returns that they hide are estimated."
        return replace(basis, returns="estimated", reason=reason), history
    if basis.looks_cut_at:
        return replace(basis, reason="Only the returns that the log shows are counted."), history
    return replace(basis, reason="The log is taken as uncut, so that every return shows in it."), history


def _timeout(history: History, timer: Timer | None, given: float | None) -> _Timeout:
    """Today's timeout: the given one, unless the log shows that another was in force."""
    shown = _timeout_of_closes(timer) if timer else None
    if not given:
        return shown or _Timeout(None, False)
    if shown and is_about(history, shown.seconds or 0, given):
        return _Timeout(given, shown.is_cut or is_cut_at(history, given))
    edge, is_cut = edge_of_gaps(history), is_cut_at(history, given)
    if is_cut and edge and is_about(history, edge, given):
        return _Timeout(given, True)
    if timer and shown and not (is_cut and _outlasts(history, given, timer)):
        return shown
    if is_cut:
        return _Timeout(edge if edge and stops_short_of(history, edge, given) else given, True)
    if is_swept_after(history, given):
        return _Timeout(given, True)
    # The log may be cut by something else, such as a day's limit on reopening, so the given timeout stands.
    return _Timeout(given, False, None if _is_often_reopened(history) or timer else edge)


def _outlasts(history: History, given: float, timer: Timer) -> bool:
    """Whether the timer closes only some conversations, such as one queue's, and others wait for longer."""
    if given <= timer.latest_seconds:
        return False
    goes_on = is_cut_at(timer.history, timer.latest_seconds) and not is_cut_at(history, timer.latest_seconds)
    return goes_on or (share_closed_after(history, given) or 0) >= _SOME_CLOSES


def _overstatement(history: History, timeout: float) -> str | None:
    share = share_closed_after(history, timeout)
    if share is not None and share < _MOST_CLOSES:
        return (
            f"{1 - share:.0%} of the log's closes came sooner than the timeout of {duration(timeout)}. "
            "Savings against it assume that every chat waits it out, so the real ones will be smaller."
        )
    longest = history.gaps[np.isfinite(history.gaps)].max(initial=0)
    if share is None and timeout > _FAR_BEYOND_THE_GAPS * longest and not history.closed.any():
        return (
            f"The log's longest gap is {duration(longest)}, so it cannot confirm a timeout of "
            f"{duration(timeout)}. Savings against it hold only if chats really stay open that long."
        )
    return None


def _timeout_of_closes(timer: Timer) -> _Timeout | None:
    timed = timer.history
    if is_cut_at(timed, timer.latest_seconds):
        return _Timeout(timer.seconds, True)
    # A fixed wait before the last close is a timeout only if longer gaps were closed too.
    longer = timed.any_row(np.isfinite(timed.gaps) & (timed.gaps > timer.latest_seconds))
    were_closed = (timed.first_closes < timed.conversations.last_times)[longer].mean() > 0.5
    return _Timeout(timer.seconds, False) if were_closed else None


def _link(history: History, basis: Basis, is_cut: bool, window: float | None) -> tuple[Basis, History] | str:
    """The basis and the history with returns linked, or why they cannot be."""
    known, cut_at = known_customers(history), basis.timeout_seconds if is_cut else None
    if not len(known):
        return "has no customer_id"
    wrote = history.any_row(history.conversations.rows[:, SENDER] == CUSTOMER)
    if (share := wrote[known].sum() / max(wrote.sum(), 1)) < _LEAST_IDENTIFIED:
        return f"only {share:.0%} of its conversations have a customer_id of their own"
    silences = sequels_in(history, cut_at).silences
    if len(silences) < (1 if window else _FEWEST_RETURNS):
        return "hardly any customer_id comes up in a later conversation"
    if (window := window or window_for(history, silences, cut_at)) is None:
        return "its returns cannot be told from new matters without --return-window"
    history = split_at_new_matters(history, window)
    sequels = sequels_in(history, cut_at)
    soon = sequels.delays <= window
    reason = (
        f"A customer's next conversation within {duration(window)} of the close counts as a return: "
        f"{soon.sum():,} do, and {(~soon).sum():,} later ones count as new matters. Customers who gave up "
        "do not show."
    )
    linked = replace(
        basis, returns="customer_id", reason=reason, return_window_seconds=window, linked=int(soon.sum())
    )
    return linked, _without_closes(joined(history, sequels.earlier[soon], sequels.later[soon]))


def _under_old_ids(
    history: History, basis: Basis, window: float | None, timer: Timer | None
) -> tuple[Basis, History]:
    reason = "Customers who come back keep their conversation's id, so the closes hide nothing."
    if timer and basis.timeout_seconds is None:
        reason += (
            f" Closes come about {duration(timer.seconds)} after the last message, but longer silences were "
            "left open, so that is not taken as a timeout."
        )
    window = window or window_for(history, np.empty(0), basis.timeout_seconds)
    parts = split_at_new_matters(history, window) if window else history
    if window and len(parts) > len(history):
        reason += (
            f" {len(parts) - len(history):,} came more than {duration(window)} after a close, and count as "
            "new conversations."
        )
    return replace(basis, returns="same_id", reason=reason, return_window_seconds=window), _without_closes(
        parts
    )


def _is_often_reopened(history: History) -> bool:
    """Whether conversations go on well after a close."""
    needed = max(_FEWEST_RETURNS, _LEAST_REOPENED * np.isfinite(history.first_closes).sum())
    return bool(history.reopened.sum() >= needed)


def _without_closes(history: History) -> History:
    """Each conversation is watched to the end of the log."""
    until = np.where(history.closed, history.end, history.conversations.observed_until)
    return replace(
        history,
        conversations=replace(history.conversations, observed_until=until),
        closed=np.zeros(len(history), dtype=np.bool_),
        first_closes=np.full(len(history), np.inf),
        todays_closes=history.first_closes if history.closed.mean() > 0.5 else None,
    )
