"""The planning problems' solutions, as text."""

import math

import numpy as np

from ...models.jit import Floats
from ..display.tables import aligned
from ..display.words import counted, paragraphs, wrapped
from .problems import TOLERANCE, Plan, Problem, TwoTypes, agents_for, best_plan, lightest_load_plan, whole

PURPOSE = (
    "A plan finds how many chats each agent should hold to make the fewest premature closes. It knows "
    "nothing of peaks or waits, so it does not say how many agents a closure rule saves: "
    "`what-if` does."
)

_HEADER = (
    "level",
    "closes/agent/h",
    "success",
    "agents if all here",
    "best: arrivals/h",
    "agents",
    "lightest load: arrivals/h",
    "agents",
)
_KEY = "A level is the number of chats that an agent holds. A close succeeds if no message follows it."
_LIGHTEST_LOAD = "Give each new chat to the agent who holds the fewest, which is called lightest load."


def spread_text(problem: Problem, success_error: Floats | None = None) -> str:
    """The first problem. `success_error` holds standard errors, if the rates are estimates."""
    best, lightest = best_plan(problem), lightest_load_plan(problem)
    if lightest.matches(best):
        best = lightest  # among equally good spreads, show the one that needs no change
    style = _style(problem.success)
    lines = [
        [
            str(level),
            f"{problem.throughput[place]:.4g}",
            f"{problem.success[place]:{style}}",
            str(whole(problem.arrivals_per_hour / problem.throughput[place])),
            *_cells(best, place),
            *_cells(lightest, place),
        ]
        for place, level in enumerate(problem.levels)
    ]
    enough = (
        f"{problem.agents:g} {'agent is' if problem.agents == 1 else 'agents are'} enough for "
        f"{problem.arrivals_per_hour:.5g} conversations an hour. The fewest who can keep up are "
        f"{whole(problem.fewest_agents)}."
    )
    verdict = wrapped(enough, *_verdict(problem, best, lightest, success_error, style))
    return paragraphs(verdict, aligned([_HEADER, *lines]), _KEY)


def _style(shares: Floats) -> str:
    """Two decimals of a percentage, or up to five if the shares would all look alike."""
    spread = float(np.ptp(shares))
    decimals = 2 if spread < TOLERANCE else min(max(math.ceil(-math.log10(spread)) - 1, 2), 5)
    return f".{decimals}%"


def _cells(plan: Plan, place: int) -> list[str]:
    used = plan.arrivals[place] > 1e-9 * plan.arrivals.sum()
    return [f"{plan.arrivals[place]:.4g}", f"{plan.agents[place]:.4g}"] if used else ["-", "-"]


def _verdict(
    problem: Problem, best: Plan, lightest: Plan, success_error: Floats | None, style: str
) -> list[str]:
    if lightest.matches(best):
        return [_LIGHTEST_LOAD, f"Lightest load is optimal: {best.success:{style}} of closes succeed."]
    style = max(style, _style(np.array([lightest.success, best.success])))
    figures = (
        f"Lightest load is not optimal: {lightest.success:{style}} of closes succeed, "
        f"against {best.success:{style}}."
    )
    moved = (best.arrivals - lightest.arrivals) / best.arrivals.sum()
    if success_error is not None and best.success - lightest.success < 2 * np.linalg.norm(
        moved * success_error
    ):
        return [_LIGHTEST_LOAD, figures, "That gap is within the estimates' sampling error."]
    used = np.flatnonzero(best.arrivals > 1e-9 * best.arrivals.sum())
    teams = " and ".join(
        f"{best.agents[it]:.3g} on {counted(int(problem.levels[it]), 'chat')} each" for it in used
    )
    return [f"For the fewest premature closes, put the agents to work so: {teams}.", figures]


def staffing_text(problem: Problem, target: float | None) -> str:
    fastest, style = problem.levels[problem.throughput.argmax()], _style(problem.success)
    parts = [f"{whole(problem.fewest_agents)} to keep up, at level {fastest}"]
    for success in dict.fromkeys([*([] if target is None else [target]), float(problem.success.max())]):
        agents = agents_for(problem, success)
        parts.append(
            f"{'no number is enough' if math.isinf(agents) else whole(agents)} for {success:{style}} success"
        )
    return f"Agents at a steady rate: {'; '.join(parts)}."


def two_types_text(problem: Problem, plans: TwoTypes) -> str:
    def line(name: str, plan: Plan) -> list[str]:
        used = np.flatnonzero(plan.arrivals > 1e-9 * problem.arrivals_per_hour)
        spread = ", ".join(f"{plan.arrivals[place]:.4g} at level {problem.levels[place]}" for place in used)
        return [name, f"{plan.success:{style}}", spread]

    best = plans.ll_hp if plans.ll_hp.matches(plans.best) else plans.best
    style = _style(np.array([plans.lightest_load.success, best.success]))
    lines = [line("lightest load", plans.lightest_load), line("LL+HP", plans.ll_hp), line("best", best)]
    verdict = "LL+HP is optimal." if best is plans.ll_hp else "LL+HP is not optimal."
    table = aligned([("routing", "success", "arrivals/h"), *lines])
    return f"With a safer and a riskier type of close:\n\n{table}\n\n{verdict}"
