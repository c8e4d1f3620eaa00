"""Why a log may not support a recommendation."""

import math
from typing import NamedTuple

from ..display.durations import duration, percent
from ..display.words import counted
from ..history import History
from ..tuning import Tuning

TOO_FEW = "The data are too few for a firm recommendation"

_FEWEST_CONVERSATIONS, _FEWEST_WITH_GAPS, _FEWEST_PREMATURE = 500, 200, 20
_UNSURE = "The data do not support a firm recommendation"
_LOOKS_CUT = "This log looks cut by a timeout: run the report again with yours"
_DISPUTED = "This log disagrees with the timeout given: check it, and run the report again"


class Doubt(NamedTuple):
    headline: str
    reason: str


def doubt_about(history: History, tuning: Tuning | None) -> Doubt | None:
    """Of the whole log. A doubt that only holds for the rule of some smaller queues is left to that rule."""
    parts = tuning.each_rule if tuning else []
    if cut := next((it for it in parts if it.basis.warning), None):
        return doubt_about_rule(cut)
    return _too_small(history) or (doubt_about_rule(parts[0]) if parts else None)


def doubt_about_rule(tuning: Tuning) -> Doubt | None:
    chosen, basis = tuning.chosen, tuning.basis
    if basis.warning:
        return Doubt(_DISPUTED if basis.disputed_timeout_seconds else _LOOKS_CUT, basis.warning)
    if chosen.closes < (needed := math.ceil(_FEWEST_PREMATURE / tuning.risk)):
        aim = f"today's {percent(tuning.risk)}" if tuning.aims_at_today else percent(tuning.risk)
        return Doubt(
            TOO_FEW,
            f"The log has {counted(chosen.closes, 'chat')} that Ebbtide would close. It takes about "
            f"{needed:,} to compare rules that close {aim} too soon, so export a longer period, or allow "
            "more with --risk.",
        )
    if tuning.shortfall:
        return Doubt("Keep closing as you do today: no rule can promise the target", tuning.shortfall)
    if len(tuning.frontiers) == 1:
        return Doubt(_UNSURE, tuning.verdict)
    if tuning.support.hidden_returns:
        return Doubt(_UNSURE, tuning.support.hidden_returns)
    if chosen.risk_high - chosen.risk_low > tuning.risk or chosen.risk_low > tuning.risk:
        return Doubt(
            _UNSURE,
            f"Under the best rule, anywhere from {chosen.risk_low:.1%} to {chosen.risk_high:.1%} of closes "
            f"could come too soon, against a target of {percent(tuning.risk)}.",
        )
    if chosen.mean_wait_seconds > (watched := tuning.support.watched_seconds or math.inf):
        return Doubt(
            _UNSURE, f"The best rule waits longer than most silent chats stayed open ({duration(watched)})."
        )
    return None


def _too_small(history: History) -> Doubt | None:
    """Only a conversation with a gap in it can show that a close came too soon."""
    it = history.conversations
    if len(it) < _FEWEST_CONVERSATIONS:
        return Doubt(
            TOO_FEW,
            f"The log has {counted(len(it), 'chat')}. It takes at least {_FEWEST_CONVERSATIONS} to compare "
            "rules, so export a longer period.",
        )
    if (with_gaps := int((it.last_times > it.first_times).sum())) < _FEWEST_WITH_GAPS:
        return Doubt(
            TOO_FEW, f"The log has only {counted(with_gaps, 'chat')} with messages at more than one time."
        )
    return None
