"""Routing: how fast a pick and the simulation are, and what each policy and closure rule gains.

python -m benchmarks.routing [speed] [agents] [forms] [closure] [coverage]
"""

import math
import sys
import time

import numpy as np

from ebbtide.engine.inputs.times import parse_time
from ebbtide.engine.routing.ranking import POLICIES, RoutingPolicy
from ebbtide.engine.routing.settings import RoutingSettings
from ebbtide.models import BUILT_IN
from ebbtide.offline.display.tables import aligned
from ebbtide.offline.files import read_log
from ebbtide.offline.history import history_of
from ebbtide.offline.what_if import Grid, Staffing, parse_closing, run_grid, simulated_workload
from ebbtide.offline.what_if.advice import routing_advice
from ebbtide.offline.what_if.comparison import centre_of
from ebbtide.offline.what_if.saving import agents_saved
from ebbtide.offline.what_if.setup import Setup, fitted, staffings_for
from ebbtide.offline.what_if.simulation import simulate
from ebbtide.offline.what_if.tables import runs_text
from ebbtide.offline.what_if.today import Today
from ebbtide.streams.routing import RoutingClient
from tests.offline.what_if.centre_reference import PlainCentre
from tests.routing_records import NOW, score, status
from tests.support import SHARED

MODEL = BUILT_IN["paper-sysbhp"]
TIMEOUT = parse_closing("timeout:1800")
DEFAULT = RoutingSettings()
TIMEOUTS = {"star_woz": 900, "stripe_irc": 900, "ubuntu_irc": 900, "thunderbird_forum": 7 * 86_400}


def cpu_seconds(work):
    started = time.process_time()
    work()
    return time.process_time() - started


def papers_centre(days=8):
    return simulated_workload(MODEL, per_hour=600, days=days, seed=0)


def plain_pick(scores, now):
    """The documented formula, on parsed records."""

    def rank(record):
        age = now - record["at"]
        terms = (term["5min"] * math.exp(-term["decay_per_second"] * age) for term in record["terms"])
        return record["concurrency"], sum(terms)

    return min((s for s in scores if s["status"] == "online" and s["concurrency"] < s["capacity"]), key=rank)


def pick_speed():
    """The worst case: all 1,000 agents tie on load, so every score is evaluated."""
    random, client = np.random.default_rng(0), RoutingClient(clock=lambda: NOW)
    scores = [score(f"a{n}", 3, at=NOW - random.uniform(0, 600)) for n in range(1000)]
    for record in scores:
        terms = random.uniform(0, 1, (4, 2))
        record["terms"] = [
            {"decay_per_second": d / 100, "30s": m, "5min": m, "inf": m} for d, m in terms.tolist()
        ]
    client.consume("status", status())
    per_score = cpu_seconds(lambda: [client.consume("scores", record) for record in scores]) / len(scores)
    parsed = [record | {"at": parse_time(record["at"])} for record in scores]
    assert client.route("first").agent_id == plain_pick(parsed, NOW)["agent_id"]
    client.release("first")
    seconds = []
    for number in range(5000):
        seconds.append(cpu_seconds(lambda number=number: client.route(number, queue="sales")))
        client.release(number)
    plain = cpu_seconds(lambda: [plain_pick(parsed, NOW) for _ in range(100)]) / 100
    median, tail = np.quantile(seconds, [0.5, 0.99])
    print(f"A pick among 1,000 agents: median {median * 1e6:.0f} µs, 99th percentile {tail * 1e6:.0f} µs")
    print(f"  {plain / median:.0f} times as fast as the formula in plain Python ({plain * 1e6:.0f} µs)")
    print(f"Taking in a score: {per_score * 1e6:.0f} µs")


def speed():
    pick_speed()
    small = simulated_workload(MODEL, 30, 0.5, 0), Staffing(7, 5), TIMEOUT, MODEL, RoutingPolicy.LL_HP
    simulate(*small)
    ratio = cpu_seconds(PlainCentre(*small).run) / cpu_seconds(lambda: simulate(*small))
    print(f"The simulation is {ratio:.0f} times as fast as the tests' plain version, on 7 agents")
    workload = papers_centre()
    print(f"CPU-seconds for {len(workload):,} conversations, {len(workload.script):,} messages, 135 agents:")
    for closing in (TIMEOUT, parse_closing("pressure:0.9:0.7")):
        for policy in RoutingPolicy:
            case = workload, Staffing(135, 10), closing, MODEL, policy
            print(f"  {closing} {policy.label}: {cpu_seconds(lambda case=case: simulate(*case)):.1f}")


def forms():
    models = [BUILT_IN[f"paper-{form}"] for form in ("uhp", "bhp", "sysbhp", "clockbhp")]
    grid = Grid(
        [Staffing(115, 5)],
        [TIMEOUT],
        models,
        ["30s", "5min", "inf"],
        [RoutingPolicy.LL_HP, RoutingPolicy.WORKLOAD],
    )
    print(runs_text(run_grid(papers_centre(), grid)))


def centres():
    """The paper's, and each public set's under a plain timeout."""
    yield (
        "the paper's centre",
        Today(Setup(papers_centre(1), 5, TIMEOUT, []), Staffing(115, 5), MODEL, DEFAULT),
    )
    if not (SHARED / "data").is_dir():
        print("The public sets are not beside the checkout.")
        return
    for name, timeout in TIMEOUTS.items():
        history = history_of(read_log(SHARED / "data" / f"{name}.csv.gz"))
        model = fitted(history, "bhp")[0]
        setup = centre_of(history, model, timeout)
        yield (
            name + " (imagined)" * setup.is_compressed,
            Today(setup, staffings_for(setup)[0][0], model, DEFAULT),
        )


def needed(today, routing):
    saved, low, high = agents_saved(today, lambda agents: today.run(agents=agents, routing=routing))
    agents = today.staffing.agents
    return f"{agents - saved} ({agents - high} to {agents - low})"


def agents():
    """The agents that each policy needs for the waits that the default gives, with 95% intervals."""
    for name, today in centres():
        advice = routing_advice(today)
        chosen = next(it for it in advice.trials if it.routing.quiet_weight)
        lines = [(it, needed(today, RoutingSettings(policy=it))) for it in POLICIES if it != DEFAULT.policy]
        quiet = str(chosen.routing.model_dump(include={"policy", "quiet_weight", "quiet_after_seconds"}))
        lines += [(quiet, needed(today, chosen.routing)), ("  over capacity", f"{chosen.over_capacity:.1%}")]
        print(
            f"\n{name}: {today.staffing}, {today.setup.closing}, a wait of {today.run().waits.mean():.0f} s"
        )
        print(aligned(lines), advice.sentence, sep="\n", flush=True)


def closure():
    """Pressure wins if it has both less waiting and fewer premature closes than a fixed rule."""
    rules = [parse_closing(it) for it in ("zeta:0.9", "zeta:0.85", "zeta:0.8", "pressure:0.9:0.7")]
    for name, today in centres():
        lines = [("closure", "wait for an agent, s", "premature in simulation")]
        for rule in rules:
            run = today.run(closing=rule)
            lines.append(
                (str(rule), f"{run.outer_wait.mean():.1f}", f"{run.premature.sum() / run.closed.sum():.1%}")
            )
        print(f"\n{name}: {today.staffing}", aligned(lines), sep="\n", flush=True)


def coverage(repeats=100):
    """How often one run's interval for LL+HP's change holds the change over all runs."""
    grid = Grid(
        [Staffing(21, 5)],
        [TIMEOUT],
        [MODEL],
        policies=[RoutingPolicy.LL_HP],
        baseline=RoutingPolicy.LIGHTEST_LOAD,
    )
    runs = [run_grid(simulated_workload(MODEL, 100, 4, seed), grid, seed) for seed in range(repeats)]
    for name in ("inner_wait", "outer_wait"):
        baseline, ll_hp = np.mean([[row.measures[name].value for row in rows] for rows in runs], axis=0)
        intervals = [rows[1].changes[name] for rows in runs if not math.isnan(rows[1].changes[name].low)]
        covered = sum(each.low <= ll_hp / baseline - 1 <= each.high for each in intervals)
        print(f"{name}: {covered} of {len(intervals)} intervals hold {ll_hp / baseline - 1:+.1%}")


STUDIES = {study.__name__: study for study in (speed, agents, forms, closure, coverage)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - STUDIES.keys():
        sys.exit(f"unknown: {', '.join(unknown)}\n\n{__doc__}")
    for name in sys.argv[1:] or STUDIES:
        print(f"\n== {name}", flush=True)
        STUDIES[name]()
