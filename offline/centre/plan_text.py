"""The planning problems' solutions, as text."""

import math

import numpy as np

from ...models.jit import Floats
from ...models.planning import Plan, Problem, TwoTypes, agents_for, best_plan, lightest_load_plan, whole
from .tables import aligned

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


def spread_text(problem: Problem, success_error: Floats | None = None) -> str:
    """The first problem. `success_error` holds standard errors, if the rates are estimates."""
    best, lightest = best_plan(problem), lightest_load_plan(problem)
    if lightest.matches(best):
        best = lightest  # among equally good spreads, show the one that needs no change
    lines = [
        [
            str(level),
            f"{problem.throughput[place]:.4g}",
            f"{problem.success[place]:.2%}",
            str(whole(problem.arrivals_per_hour / problem.throughput[place])),
            *_cells(best, place),
            *_cells(lightest, place),
        ]
        for place, level in enumerate(problem.levels)
    ]
    title = f"{problem.arrivals_per_hour:.5g} conversations an hour, {problem.agents:g} agents"
    return f"{title}\n\n{aligned([_HEADER, *lines])}\n\n{_verdict(best, lightest, success_error)}"


def _cells(plan: Plan, place: int) -> list[str]:
    used = plan.arrivals[place] > 1e-9 * plan.arrivals.sum()
    return [f"{plan.arrivals[place]:.4g}", f"{plan.agents[place]:.4g}"] if used else ["-", "-"]


def _verdict(best: Plan, lightest: Plan, success_error: Floats | None) -> str:
    if lightest.matches(best):
        return f"Lightest load is optimal: {best.success:.2%} of closes succeed."
    verdict = (
        f"Lightest load is not optimal: {lightest.success:.3%} of closes succeed, against {best.success:.3%}."
    )
    if success_error is not None:
        moved = (best.arrivals - lightest.arrivals) / best.arrivals.sum()
        if best.success - lightest.success < 2 * np.linalg.norm(moved * success_error):
            verdict += " The gap is within the estimates' sampling error."
    return verdict


def staffing_text(problem: Problem, target: float | None) -> str:
    parts = [f"{whole(problem.fewest_agents)} to keep up"]
    for success in dict.fromkeys([*([] if target is None else [target]), float(problem.success.max())]):
        agents = agents_for(problem, success)
        parts.append(
            f"{'no number is enough' if math.isinf(agents) else whole(agents)} for {success:.2%} success"
        )
    return f"Agents needed: {'; '.join(parts)}."


def two_types_text(problem: Problem, plans: TwoTypes) -> str:
    def line(name: str, plan: Plan) -> list[str]:
        used = np.flatnonzero(plan.arrivals > 1e-9 * problem.arrivals_per_hour)
        spread = ", ".join(f"{plan.arrivals[place]:.4g} at level {problem.levels[place]}" for place in used)
        return [name, f"{plan.success:.2%}", spread]

    best = plans.ll_hp if plans.ll_hp.matches(plans.best) else plans.best
    lines = [line("lightest load", plans.lightest_load), line("LL+HP", plans.ll_hp), line("best", best)]
    verdict = "LL+HP is optimal." if best is plans.ll_hp else "LL+HP is not optimal."
    table = aligned([("routing", "success", "arrivals/h"), *lines])
    return f"With a safer and a riskier type of close:\n\n{table}\n\n{verdict}"
