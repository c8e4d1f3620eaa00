"""The data in brief, and the model in plain words."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
from scipy.optimize import brentq

from ...engine.times import iso
from ...models.conversations import Conversations
from ...models.forecast import decays_per_second, messages_per_mass, uhp_autocorrelation
from ...models.jit import Floats
from ...models.layout import AGENT, CUSTOMER, LEVEL, SENDER, TIME
from ...models.model import Model
from ..closure import duration
from ..closure.silences import newest
from ..evaluation import Evaluation
from ..evaluation.distances import sample_of
from ..evaluation.tables import NOTHING, Table, best_hawkes, is_outside, span_of
from ..history import History
from ..log import Log
from .recommendation import counted

_DIRECTIONS = (
    "Customer, after customer",
    "Customer, after agent",
    "Agent, after customer",
    "Agent, after agent",
)
_NEGLIGIBLE_RATIO = 0.005
_EVEN_SHARES = (0.45, 0.55)
_LOAD_EDGES = (1, 2, 3, 4, 6, 9, 17, math.inf)
_MOST_TIMED = 20_000
_FEWEST_REPLIES = 30
_USUAL_LOAD_SHARE = 0.02
_SAME_SPEED = (0.87, 1.15)
_CLEAR_LIKELIHOOD = 0.005


class ReplyTime(NamedTuple):
    load: str
    replies: int
    median_seconds: float


def facts_of(log: Log, history: History) -> dict[str, str]:
    it = history.conversations
    durations, gaps = sample_of(it)
    senders = it.rows[:, SENDER]
    agents = {
        agent
        for table in (log.messages, log.assignments)
        for agent in pc.unique(table["agent_id"]).to_pylist()
    }
    length = counted(int(np.median(it.lengths)), "message")
    queues = len(set(zip(history.pools, history.queues, strict=True)))
    return {
        "Conversations": f"{len(it):,}" + f" in {queues:,} queues" * (queues > 1),
        "Messages": f"{len(senders):,}, {np.mean(senders == AGENT):.0%} by agents",
        "Period (UTC)": f"{iso(float(it.first_times[0]))[:10]} to {iso(history.end)[:10]}",
        "Agents named": f"{len(agents - {None}):,}",
        "Median conversation": f"{length}, {duration(float(np.median(durations)))}",
        "Gap: median, 99th percentile": ", ".join(map(duration, np.quantile(gaps, [0.5, 0.99])))
        if len(gaps)
        else NOTHING,
        "Only one message": f"{np.mean(it.lengths == 1):.0%}",
        "Customer wrote last": f"{np.mean(senders[it.starts[1:] - 1] == CUSTOMER):.0%}",
        "Closed by the platform": f"{history.closed.mean():.0%}",
    }


def who_drives(model: Model, history: History) -> str:
    if model.form == "uhp":
        return "The data gave no model that tells the two parties apart."
    cc, ca, ac, aa = model.ratios
    customers, agents = np.bincount(history.conversations.rows[:, SENDER].astype(int), minlength=2)
    if not customers or not agents:
        return f"Only {'customers' if customers else 'agents'} write in this log."
    share = customers * (cc + ac) / max(customers * (cc + ac) + agents * (ca + aa), 1e-12)
    lead = "Neither party drives the conversation more than the other"
    if not _EVEN_SHARES[0] <= share <= _EVEN_SHARES[1]:
        lead = f"The {'customer' if share > 0.5 else 'agent'} drives the conversation"
    sequels = messages_per_mass(model, math.inf).sum(axis=0) @ np.array([[cc, 0], [0, ca], [ac, 0], [0, aa]])
    return (
        f"{lead}: {share:.0%} of responses are to something the customer wrote, and {1 - share:.0%} to the "
        f"agent. Counting responses to responses, a customer's message leads to {sequels[0]:,.1f} more, and "
        f"an agent's to {sequels[1]:,.1f}."
    )


def response_table(model: Model) -> Table:
    rows = [
        [name, f"{ratio:.2f}", duration(math.log(2) / decay) if ratio >= _NEGLIGIBLE_RATIO else NOTHING]
        for name, ratio, decay in zip(_DIRECTIONS, model.ratios, decays_per_second(model), strict=True)
    ]
    caption = "Direct responses to one message" + ", with one chat open" * model.uses_concurrency
    return Table(caption, ["Who writes", "Messages", "Half come within"], rows)


def reply_times(history: History) -> list[ReplyTime]:
    """From a customer's message to the agent's straight after it, by the agent's open chats at the time."""
    waits, loads = _replies(newest(history, _MOST_TIMED).conversations)
    times = []
    for low, high in pairwise(_LOAD_EDGES):
        if len(within := waits[(low <= loads) & (loads < high)]) >= _FEWEST_REPLIES:
            load = (
                f"{low} or more"
                if high == math.inf
                else f"{low} to {high - 1}"
                if high > low + 1
                else f"{low}"
            )
            times.append(ReplyTime(load, len(within), float(np.median(within))))
    return times


def _replies(conversations: Conversations) -> tuple[Floats, Floats]:
    waits, loads = [], []
    for index in range(len(conversations)):
        rows, path = conversations.rows_of(index), conversations.path_of(index)
        asked = np.flatnonzero(rows[1:, SENDER] > rows[:-1, SENDER])
        steps = np.searchsorted(path[:, TIME], rows[asked, TIME], side="right") - 1
        waits.append(rows[asked + 1, TIME] - rows[asked, TIME])
        loads.append(path[np.maximum(steps, 0), LEVEL])
    return np.concatenate(waits), np.concatenate(loads)


def slowdown(times: list[ReplyTime], history: History, evaluation: Evaluation | None) -> Iterator[str]:
    # A rare load comes at odd hours, when conversations differ too.
    times = [it for it in times if it.replies >= _USUAL_LOAD_SHARE * sum(it.replies for it in times)]
    if len(times) < 2:
        yield "The log has too few replies at different loads to show whether a busy agent slows down."
        return
    calm, busy = times[0], times[-1]
    ratio = busy.median_seconds / calm.median_seconds if calm.median_seconds else math.nan
    if math.isnan(ratio):
        yield "Most replies come within one tick of the log's clock, which hides any slowing down."
    elif _SAME_SPEED[0] <= ratio <= _SAME_SPEED[1]:
        yield f"A busy agent replies about as fast with {busy.load} chats open as with {calm.load}."
    else:
        yield (
            f"With {busy.load} chats open, an agent's median reply takes {ratio:.2g} times as long as with "
            f"{calm.load}."
        )
    if evaluation:
        yield from _load_in_the_models(evaluation)
    if not history.closed.any():
        yield "With no closes in the log, the number of open chats is an estimate."


def _load_in_the_models(evaluation: Evaluation) -> Iterator[str]:
    plain, loaded = evaluation.of("bhp"), [it for it in map(evaluation.of, ("sysbhp", "clockbhp")) if it]
    if plain and loaded:
        gain = max(it.log_likelihood for it in loaded) - plain.log_likelihood
        how = (
            "about as well as"
            if abs(gain) < _CLEAR_LIKELIHOOD
            else "better than"
            if gain > 0
            else "worse than"
        )
        yield f"Models in which the agent slows in proportion to load predict later chats {how} one without."


def typical_ages(history: History) -> list[float]:
    """The median and the 90th percentile of the durations that are not zero."""
    durations = history.conversations.last_times - history.conversations.first_times
    positive = durations[durations > 0]
    return sorted(set(np.quantile(positive, [0.5, 0.9]).tolist())) if len(positive) else []


def memory(univariate: Model, age: float) -> str:
    recent = uhp_autocorrelation(univariate, age, age / 10)
    half = brentq(lambda lag: uhp_autocorrelation(univariate, age, lag) - 0.5, 0, age)
    return (
        f"The autocorrelation says how far back a conversation's pace can be traced. At {duration(age)} in, "
        f"the message rate has a correlation of {recent:.2f} with the "
        f"rate {duration(age / 10)} earlier, and of 0.5 with the rate {duration(half)} earlier."
    )


def fit_in_words(evaluation: Evaluation) -> Iterator[str]:
    yield (
        f"Each model was fitted on {counted(evaluation.fitted_on, 'conversation')} and judged on the next "
        f"{evaluation.judged_on:,}. {evaluation.best.label} predicts them best from one message to the next."
    )
    if simulated := [(it.durations.ks, it.label) for it in evaluation.assessments if it.durations]:
        yield f"{min(simulated)[1]} is closest on how long whole conversations last."
    best = best_hawkes(evaluation)
    if best is None or best.residuals is None or (p_value := best.residuals["gaps"]["p_value"]) is None:
        return
    if p_value >= 0.01:
        yield f"Messages come when {best.label} expects them, as far as these data can tell."
        return
    cells = [it for it in best.residuals["gaps"]["bins"] if is_outside(it)]
    if worst := max(cells, key=lambda it: abs(it["observed"] - it["expected"]), default=None):
        yield (
            f"The fit is not exact. Its largest miss is in {worst['sender']} messages after a silence of "
            f"{span_of(worst)}: {best.label} expected {worst['expected']:,.0f} and "
            f"{worst['observed']:,} came."
        )
    yield "The recommended rule does not rest on an exact fit: its threshold is set on what really happened."
