"""What a grid of runs comes to, in plain words: how long customers wait, and what would shorten that."""

from collections.abc import Sequence

from ...engine.routing.ranking import RoutingPolicy
from ..display.durations import duration, durations
from ..display.words import counted
from .estimates import is_clear
from .experiment import Row
from .workload import Workload

POLICY_TITLES = {
    RoutingPolicy.LIGHTEST_LOAD: "lightest load",
    RoutingPolicy.LONGEST_IDLE: "lightest load, then longest idle",
    RoutingPolicy.ACTIVITY: "recent activity",
    RoutingPolicy.LL_HP: "lightest load, then predicted work",
    RoutingPolicy.WORKLOAD: "predicted work alone",
}
WAITS = {"inner_wait": "for each reply", "outer_wait": "for an agent"}

_OVERLOADED = 0.9
# A routing gain must be this share of the wait, and of the usual gap between messages, to be worth a change.
_LEAST_GAIN = 0.01


def is_overloaded(row: Row) -> bool:
    return row.measures["p_outer_wait"].value > _OVERLOADED


def waits_in_words(row: Row) -> str:
    staffing = row.case.staffing
    centre = (
        f"With {counted(staffing.agents, 'agent')} on up to {counted(staffing.capacity, 'chat')} each, "
        f"and closing {row.case.closing.title}"
    )
    if is_overloaded(row):
        return f"{centre}, the centre is overloaded: the queue for an agent hardly ever empties."
    for_reply, for_agent = (duration(round(row.measures[name].value, 1)) for name in WAITS)
    return f"{centre}, a customer waits {for_agent} for an agent and {for_reply} for each reply, on average."


def closing_in_words(row: Row, baseline: Row) -> str:
    """Both rows have the same staffing and routing."""
    after, before = (round(it.measures["outer_wait"].value, 1) for it in (row, baseline))
    if is_overloaded(row):
        effect = "leaves the centre overloaded" if is_overloaded(baseline) else "overloads the centre"
    elif is_overloaded(baseline):
        effect = f"ends the overload, with a wait of {duration(after)} for an agent"
    elif len(set(durations(after, before))) == 1:
        effect = "does not change the wait for an agent"
    elif is_clear(row.closing_changes["outer_wait"]):
        change = "from {} to {}".format(*durations(before, after))
        effect = f"{'shortens' if after < before else 'lengthens'} the wait for an agent {change}"
    else:
        effect = "gives {} for an agent against {}, which may be chance".format(*durations(after, before))
    model = f" under {row.case.model}" * (row.case.closing == baseline.case.closing)
    return f"Closing {row.case.closing.title}{model} {effect}."


def best_routing(group: Sequence[Row], workload: Workload) -> tuple[Row, list[str]]:
    """Of a baseline and its rivals, the row to route by, and the waits that it usefully shortens."""
    baseline, *rivals = group
    # `activity` stands for other vendors' routing. Ebbtide cannot run it live.
    live = (row for row in rivals if row.case.policy != RoutingPolicy.ACTIVITY)
    gains = [(row, _shortened(row, baseline, workload.usual_gap_seconds)) for row in live]
    return min([(baseline, []), *gains], key=lambda it: sum(it[0].changes[wait].value for wait in it[1]))


def routing_in_words(group: Sequence[Row], workload: Workload) -> str:
    baseline, (row, waits) = group[0], best_routing(group, workload)
    today = POLICY_TITLES[baseline.case.policy]
    if not waits:
        return f"No other routing shows a clear, useful gain over {today}."
    has_variants = sum(it.case.policy == row.case.policy for it in group) > 1
    name = row.case.variant if has_variants else row.case.policy.label
    gains = (
        "{:.1%} less {} ({} against {})".format(
            -row.changes[it].value, WAITS[it], *durations(row.measures[it].value, baseline.measures[it].value)
        )
        for it in waits
    )
    ranges = (f"{-row.changes[it].high:.0%} to {-row.changes[it].low:.0%}" for it in waits)
    return (
        f"Route by {POLICY_TITLES[row.case.policy]} ({name}). In simulation, customers wait "
        f"{' and '.join(gains)} than under {today}. The gain is likely {', and '.join(ranges)}."
    )


def _shortened(row: Row, baseline: Row, usual_gap_seconds: float) -> list[str]:
    """The waits that a policy shortens clearly and noticeably. None if it clearly lengthens one."""
    changes = {wait: row.changes[wait].value for wait in WAITS if is_clear(row.changes[wait])}
    if any(change > 0 for change in changes.values()):
        return []
    return [
        wait
        for wait, change in changes.items()
        if -change * min(baseline.measures[wait].value / usual_gap_seconds, 1) >= _LEAST_GAIN
    ]
