"""`ebbtide plan`: how many chats each agent should hold, from given rates or from a log."""

import argparse
from dataclasses import replace

import numpy as np

from ...models.errors import EbbtideError
from ...models.jit import Floats
from ...models.model import load_model
from ...offline.display.durations import duration
from ...offline.display.words import wrapped
from ...offline.fitting import FORMS
from ...offline.history import history_of
from ...offline.planning.problems import Problem, two_type_plans, whole
from ...offline.planning.rates import HIGHEST_LEVEL, MIN_CLOSES, estimate_rates
from ...offline.planning.text import PURPOSE, spread_text, staffing_text, two_types_text
from ...offline.tuning.policies import check_timeout
from ...offline.what_if.setup import fitted, largest_pool
from ..inputs import add_inputs, has_inputs, log_from, print_notes
from ..options import add_present_timeout, add_terms, settings_from

_GIVEN = ("service_rates", "c0", "c1", "success", "riskier")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = PURPOSE
    parser.epilog = "Example: ebbtide plan --rate 25 --agents 10 --c0 1 --c1 4.5 --success .95 .94 .92 .88 .8"
    add_inputs(parser, optional=True)
    group = parser.add_argument_group("plan")
    group.add_argument("--rate", type=float, metavar="PER_HOUR", help="of arrivals (default: the log's)")
    group.add_argument("--agents", type=float, metavar="S", help="default: the log's, or the fewest")
    group.add_argument(
        "--capacity", type=int, metavar="K", help=f"the highest level (default for a log: {HIGHEST_LEVEL})"
    )
    group.add_argument("--target", type=float, metavar="P", help="find the agents for this success")
    group.add_argument(
        "--model",
        default="sysbhp",
        metavar="M",
        help="judges the log's closes: a form to fit, a name or a file",
    )
    add_terms(group, 1)
    add_present_timeout(group)
    given = parser.add_argument_group(
        "given rates", "In place of a log. Lists have a value per level, from 1."
    )
    given.add_argument("--success", type=float, nargs="+", metavar="P", help="that a close is not premature")
    given.add_argument(
        "--service-rates", type=float, nargs="+", metavar="PER_HOUR", help="closes per agent and hour"
    )
    given.add_argument("--c0", type=float, metavar="PER_HOUR", help="or let them be min(level * c0, c1)")
    given.add_argument("--c1", type=float, metavar="PER_HOUR", help="default: no limit")
    given.add_argument(
        "--riskier",
        type=float,
        nargs="+",
        metavar="P",
        help="a second type's success; --success is the safer's",
    )
    given.add_argument(
        "--safer-share", type=float, default=0.5, metavar="P", help="of conversations (default: 0.5)"
    )


def run(args: argparse.Namespace) -> None:
    if args.target is not None and not 0 <= args.target <= 1:
        raise EbbtideError(f"--target must lie between 0 and 1 (got {args.target})")
    if args.capacity is not None and args.capacity < 1:
        raise EbbtideError(f"--capacity must be at least 1 (got {args.capacity})")
    check_timeout(args.present_timeout)
    texts, notes = _from_log(args) if has_inputs(args) else (_from_flags(args), [])
    print(wrapped(PURPOSE), *texts, sep="\n\n", flush=True)
    print_notes(notes)


def _from_flags(args: argparse.Namespace) -> list[str]:
    if args.rate is None or not args.success or (args.service_rates is None) == (args.c0 is None):
        raise EbbtideError("give MESSAGES, or --rate, --success and one of --service-rates and --c0")
    success = np.array(args.success[: args.capacity])
    problem = Problem(
        args.rate, 1, np.arange(1, len(success) + 1), _service_rates(args)[: args.capacity], success
    )
    problem = replace(problem, agents=whole(problem.fewest_agents) if args.agents is None else args.agents)
    if not args.riskier:
        return [spread_text(problem), staffing_text(problem, args.target)]
    riskier = np.array(args.riskier[: args.capacity])
    plans = two_type_plans(problem, success, riskier, args.safer_share)
    problem = replace(problem, success=riskier + args.safer_share * (success - riskier))
    return [spread_text(problem), staffing_text(problem, args.target), two_types_text(problem, plans)]


def _service_rates(args: argparse.Namespace) -> Floats:
    if args.service_rates:
        return np.array(args.service_rates)
    linear = args.c0 * np.arange(1.0, len(args.success) + 1)
    rates: Floats = np.minimum(linear, np.inf if args.c1 is None else args.c1)
    return rates


def _from_log(args: argparse.Namespace) -> tuple[list[str], list[str]]:
    if given := [name for name in _GIVEN if getattr(args, name) is not None]:
        raise EbbtideError(
            f"--{given[0].replace('_', '-')} gives a rate that MESSAGES would; use one of them"
        )
    model = None if args.model in FORMS else load_model(args.model)
    log = log_from(args)
    stand_in = None if len(log.assignments) else args.present_timeout
    history, notes = largest_pool(history_of(log, release_seconds=stand_in, settings=settings_from(args)))
    if model is None:
        model, caveats = fitted(history, args.model, args.terms)
        notes += caveats
    capacity = args.capacity or HIGHEST_LEVEL
    rates = estimate_rates(history, model, capacity)
    notes.append("The shares that succeed are the model's estimates: a log cannot show what its closes hid.")
    if not history.closed.any() and not stand_in:
        wait = duration(history.release_seconds)
        notes.append(
            f"The log has no closes, so a wait of {wait} stands in. Give yours with --present-timeout."
        )
    notes.append(
        f"Levels above {capacity} or with fewer than {MIN_CLOSES} closes are left out; "
        f"{rates.closes.sum():,} closes remain."
    )
    rate = rates.arrivals_per_hour if args.rate is None else args.rate
    problem = Problem(rate, 1, rates.levels, rates.throughput, rates.success)
    agents = args.agents
    if agents is None:
        agents = whole(max(rates.busy_agents, problem.fewest_agents))
        notes.append(
            f"On average {rates.busy_agents:.3g} agents held a conversation; --agents sets the number."
        )
    problem = replace(problem, agents=agents)
    return [
        spread_text(problem, rates.success_error),
        staffing_text(problem, args.target),
        two_types_text(problem, two_type_plans(problem, rates.safer, rates.riskier)),
    ], notes
