"""The misfit that a model had on its training data, from which the drift alarm measures change."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from scipy.special import chdtri

from ...models.array_layout import SENDER, TIME
from ...models.batch import Conversations
from ...models.errors import EbbtideError, explain
from ...models.jit import Floats, Ints
from ...models.model import Model
from ...models.residuals.counts import Tally, sum_of, tally_of
from ...models.residuals.summary import STATISTICS, Misfit, misfit_of

MOST_MESSAGES = 32
"""A conversation is watched up to this message, and counted then. Waiting for the longest to finish would
fill the window with their messages for hours after a change."""

_MOST_CONVERSATIONS = 50_000  # far more than a live window, so that a sample adds little error
_STRETCH_CONVERSATIONS = 500
_MOST_STRETCHES = 40
_WANDER_DEVIATIONS = 2.0
_LEAST_GUESSED_WANDER = 0.05
_WANDER_PER_MISFIT = 0.4
_PREMATURE_SHARES = (0.03, 0.15)

_Logarithm = Annotated[float, Field(ge=-1e6, le=1e6)]


class Band(BaseModel):
    """Where a statistic lay: `low` to `high` as watched, and `run_out` as if nothing had been closed."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    low: _Logarithm
    high: _Logarithm
    run_out: _Logarithm
    wander: float = Field(ge=0, le=1e6)
    """How far either strayed over time, beyond chance."""
    error: float = Field(ge=0, le=1e6)


class Baseline(BaseModel):
    """A model file's `drift_baseline`."""

    model_config = ConfigDict(frozen=True)

    format: Literal[1] = 1
    conversations: int = Field(ge=0)
    bands: dict[str, Band]

    @model_validator(mode="after")
    def _has_every_statistic(self) -> Self:
        if set(self.bands) != set(STATISTICS):
            raise ValueError(f"needs a band for each of {', '.join(STATISTICS)}")
        return self

    @classmethod
    def of(cls, conversations: int, misfit: Misfit, also_seen: list[Floats], wander: Floats) -> Self:
        watched = np.array([misfit.watched, *also_seen])
        columns = watched.min(axis=0), watched.max(axis=0), misfit.run_out, wander, misfit.error
        values = np.column_stack(columns).round(5).tolist()
        bands = [Band(**dict(zip(Band.model_fields, row, strict=True))) for row in values]
        return cls(conversations=conversations, bands=dict(zip(STATISTICS, bands, strict=True)))

    def arrays(self) -> Floats:
        """A row per field of `Band`, a column per statistic."""
        return np.array([list(vars(self.bands[name]).values()) for name in STATISTICS]).T


def baseline_of(model: Model) -> Baseline | None:
    """The baseline that a model file carries, if any. A damaged one is refused, also in a queue's model."""
    for part in model.by_queue or ():
        baseline_of(part.model)
    content = (model.model_extra or {}).get("drift_baseline")
    try:
        return None if content is None else Baseline.model_validate(content)
    except ValidationError as error:
        raise EbbtideError(f"the model's drift_baseline: {explain(error)}") from None


def with_baseline(model: Model, training: Conversations) -> Model:
    """`model` with its misfit on `training` recorded. Pass times as recorded, with ties not spread.

    A band covers the misfit as it was, as it would be if a timeout closed many conversations too soon, and
    as it wandered from one stretch of the data to the next.
    """
    spacing = -(-len(training) // _MOST_CONVERSATIONS)
    live = as_the_engine_sees(training.take(np.arange(0, len(training), spacing)))
    stretches = [tally_of(model, live.take(part)) for part in _stretches(live)]
    whole = sum_of(stretches)
    misfit = misfit_of(whole)
    cut_short = [misfit_of(tally_of(model, closed)).watched for closed in _closed_by_timeouts(live)]
    wander = _WANDER_DEVIATIONS * _spread_beyond_chance(stretches)
    baseline = Baseline.of(int(whole["conversations"]), misfit, cut_short, wander)
    return model.with_fields(drift_baseline=baseline.model_dump())


def learned_baseline(window: Tally, earlier: Baseline | None) -> Baseline:
    """A baseline from one live window. How far the misfit wanders is unknown, so the guess is generous."""
    misfit = misfit_of(window)
    wander = _LEAST_GUESSED_WANDER + _WANDER_PER_MISFIT * np.abs(misfit.watched)
    return Baseline.of(
        int(window["conversations"]), misfit, list(earlier.arrays()[:2]) if earlier else [], wander
    )


def as_the_engine_sees(conversations: Conversations) -> Conversations:
    """In a tie the agent comes first, and a long conversation is watched only so far."""
    rows = conversations.rows
    if np.any((np.diff(rows[:, TIME]) == 0) & (np.diff(rows[:, SENDER]) > 0)):
        owners = np.repeat(np.arange(len(conversations)), conversations.lengths)
        rows = rows[np.lexsort((-rows[:, SENDER], rows[:, TIME], owners))]
    until, long = conversations.observed_until.copy(), conversations.lengths >= MOST_MESSAGES
    until[long] = rows[conversations.starts[:-1][long] + MOST_MESSAGES - 1, TIME]
    return replace(conversations, rows=rows, observed_until=until)


def _stretches(conversations: Conversations) -> list[Ints]:
    count = min(max(len(conversations) // _STRETCH_CONVERSATIONS, 1), _MOST_STRETCHES)
    return np.array_split(np.argsort(conversations.first_times, kind="stable"), count)


def _spread_beyond_chance(stretches: list[Tally]) -> Floats:
    if len(stretches) < 2:
        return np.zeros(len(STATISTICS))
    values, _, errors = np.array([misfit_of(tally) for tally in stretches]).transpose(1, 0, 2)
    freedom = len(stretches) - 1
    by_chance = (errors**2).mean(axis=0) * chdtri(freedom, 0.01) / freedom
    spread: Floats = np.sqrt(np.maximum(values.var(axis=0, ddof=1) - by_chance, 0))
    return spread


def _closed_by_timeouts(conversations: Conversations) -> Iterator[Conversations]:
    """The same conversations under timeouts that cut short a few of them, and many."""
    if not (conversations.lengths > 1).any():
        return
    times, firsts = conversations.rows[:, TIME], conversations.starts[:-1]
    gaps = np.diff(times, append=times[-1])
    gaps[conversations.starts[1:] - 1] = 0
    longest = np.maximum.reduceat(gaps, firsts)[conversations.lengths > 1]
    gaps[conversations.starts[1:] - 1] = np.inf
    for timeout in np.quantile(longest, 1 - np.array(_PREMATURE_SHARES)):
        closes = np.minimum.reduceat(np.where(gaps > timeout, times + timeout, np.inf), firsts)
        yield replace(conversations, observed_until=np.minimum(conversations.observed_until, closes))
