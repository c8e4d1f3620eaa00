"""The fitted model and its fit, in words."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import brentq

from ...models.array_layout import SENDER
from ...models.forecast import uhp_autocorrelation
from ...models.model import Model
from ..display.durations import duration
from ..display.words import counted
from ..evaluation import Evaluation
from ..evaluation.verdict import verdict_of
from ..history import History

_EVEN_SHARES = (0.45, 0.55)
_CLEAR_LIKELIHOOD = 0.005


def who_drives(model: Model, history: History) -> str:
    if model.form == "uhp":
        return "The data gave no model that tells the two parties apart."
    cc, ca, ac, aa = model.direction_ratios
    customers, agents = np.bincount(history.conversations.rows[:, SENDER].astype(int), minlength=2)
    if not customers or not agents:
        return f"Only {'customers' if customers else 'agents'} write in this log."
    share = customers * (cc + ac) / max(customers * (cc + ac) + agents * (ca + aa), 1e-12)
    lead = "Neither party drives the conversation more than the other"
    if not _EVEN_SHARES[0] <= share <= _EVEN_SHARES[1]:
        lead = f"The {'customer' if share > 0.5 else 'agent'} drives the conversation"
    return f"{lead}: the model traces {share:.0%} of responses to the customer's messages."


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
        f"the model's message rate has a correlation of {recent:.2f} with the "
        f"rate {duration(age / 10)} earlier, and of 0.5 with the rate {duration(half)} earlier."
    )


def fit_in_words(evaluation: Evaluation) -> Iterator[str]:
    yield (
        f"Each model was fitted on {counted(evaluation.fitted_on, 'conversation')} and judged on the next "
        f"{evaluation.judged_on:,}."
    )
    yield from verdict_of(evaluation)[:-1]  # the last says to tune, which the report has done
    yield from _load_in_the_models(evaluation)
    yield "The recommended rule does not rest on an exact fit: its threshold is set on what really happened."


def _load_in_the_models(evaluation: Evaluation) -> Iterator[str]:
    plain, loaded = evaluation.of("bhp"), [it for it in map(evaluation.of, ("sysbhp", "clockbhp")) if it]
    if plain and loaded:
        gain = max(it.log_likelihood for it in loaded) - plain.log_likelihood
        how = "better than" if gain > 0 else "worse than"
        if abs(gain) < _CLEAR_LIKELIHOOD:
            how = "about as well as"
        yield f"Models in which the agent slows in proportion to load predict later chats {how} one without."
