"""A model file: the form, its hourly rates, and the constants of its marks."""

import hashlib
import json
import math
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    field_validator,
    model_validator,
)

from . import array_layout as layout
from .errors import EbbtideError, explain
from .jit import Floats

ONE_TERM_FORMAT, SEVERAL_TERMS_FORMAT, BY_QUEUE_FORMAT = _FORMATS = 1, 2, 3
MAX_FILE_BYTES = 512 * 1024
HOUR = 3600.0
DIRECTIONS = ("cc", "ca", "ac", "aa")
"""Who is excited, then by whom: `ca` is the customer's response to an agent message."""

Form = Literal["uhp", "bhp", "sysbhp", "clockbhp"]
Rate = Annotated[float, Field(ge=0, le=1e12, allow_inf_nan=False, strict=True)]
Positive = Annotated[float, Field(ge=1e-12, le=1e12, allow_inf_nan=False)]
Rates = Annotated[
    tuple[Rate, ...],
    BeforeValidator(lambda rates: rates if isinstance(rates, list | tuple) else (rates,)),
    Field(min_length=1, max_length=layout.MAX_TERMS),
]
"""A rate for each exponential term."""


class PerDirection(BaseModel):
    model_config = ConfigDict(frozen=True)

    cc: Rate
    ca: Rate
    ac: Rate
    aa: Rate

    @classmethod
    def of(cls, values: Floats | list[float]) -> Self:
        return cls(**{name: float(value) for name, value in zip(DIRECTIONS, values, strict=True)})


class TermsPerDirection(BaseModel):
    model_config = ConfigDict(frozen=True)

    cc: Rates
    ca: Rates
    ac: Rates
    aa: Rates


_RATES: TypeAdapter[tuple[float, ...]] = TypeAdapter(Rates)


class Marks(BaseModel):
    """A message's jump is alpha * ((1 - word_share) * S + word_share * W); a missing mark is 1.

    W = words / mean words, and S = (1 - slope * sentiment) / (1 - slope * mean sentiment).
    Pairs are (customer, agent).
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    word_share: PerDirection
    mean_words: tuple[Positive, Positive] = (13.14, 23.0)
    mean_sentiment: tuple[Annotated[float, Field(ge=-1, le=1)], Annotated[float, Field(ge=-1, le=1)]] = (0, 0)
    sentiment_slope: float = Field(0.5, ge=0, lt=1)

    @field_validator("word_share")
    @classmethod
    def _is_a_share(cls, share: PerDirection) -> PerDirection:
        if max(dict(share).values()) > 1:
            raise ValueError("must lie between 0 and 1")
        return share


class QueueName(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    queue: str
    pool: str | None = None
    """Left out, the queue of that name in every pool."""

    def __str__(self) -> str:
        return f"{self.pool}/{self.queue}" if self.pool else self.queue


class QueueModel(BaseModel):
    """A model that some queues use in place of the one that holds it."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    queues: list[QueueName] = Field(min_length=1)
    model: "Model"

    @field_validator("model")
    @classmethod
    def _is_one_model(cls, model: "Model") -> "Model":
        if model.by_queue:
            raise ValueError("a queue's model cannot hold further ones")
        return model


class Model(BaseModel):
    """A stable model. Fields that it does not know (fit statistics, provenance) are kept as they are."""

    model_config = ConfigDict(frozen=True, extra="allow")

    format: int = ONE_TERM_FORMAT
    """Follows from the content: 3 with `by_queue`, or else 2 if some direction has several terms."""
    name: str | None = Field(None, min_length=1, max_length=256)
    form: Form
    alpha: PerDirection | TermsPerDirection | Rate | Rates
    """Mean jump per hour. UHP's has no direction: it is the jump of both parties' rates together."""
    beta: PerDirection | TermsPerDirection | Rate | Rates
    marks: Marks | None = None
    dial_beta: Positive | None = None
    """Decay of the univariate model that draws the dial, which is defined for UHP alone."""
    closure: dict[str, Any] | None = None
    """A closure rule, as `engine.closure.rule.Rule` reads it."""
    by_queue: list[QueueModel] | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_format(cls, content: Any) -> Any:
        if not isinstance(content, dict):
            return content
        needed = SEVERAL_TERMS_FORMAT if _has_several_terms(content.get("alpha")) else ONE_TERM_FORMAT
        needed = BY_QUEUE_FORMAT if content.get("by_queue") else needed
        if (stated := content.get("format", needed)) not in _FORMATS:
            raise ValueError(f"this release reads model formats 1, 2 and 3 (got {str(stated)[:20]})")
        if stated < needed:
            what = "by_queue" if needed == BY_QUEUE_FORMAT else "several terms"
            raise ValueError(f'a model with {what} needs "format": {needed}')
        return {**content, "format": needed}

    @field_validator("alpha", "beta", mode="before")
    @classmethod
    def _in_simplest_shape(cls, rates: Any) -> Any:
        """Lists of one become numbers, so that a one-term model is always written in the same way."""
        if not isinstance(rates, dict | BaseModel):
            terms = _RATES.validate_python(rates)
            return terms if len(terms) > 1 else terms[0]
        lists = TermsPerDirection.model_validate(dict(rates))
        return lists if _has_several_terms(lists) else PerDirection.of([terms[0] for _, terms in lists])

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.form != "uhp" and not (
            isinstance(self.alpha, BaseModel) and isinstance(self.beta, BaseModel)
        ):
            raise ValueError(f"a {self.form} model needs alpha and beta for each of cc, ca, ac and aa")
        alphas, betas = _by_direction(self.alpha), _by_direction(self.beta)
        for direction, jumps, decays in zip(DIRECTIONS, alphas, betas, strict=True):
            if len(jumps) != len(decays):
                raise ValueError(f"{direction} has {len(jumps)} terms in alpha and {len(decays)} in beta")
        if self.betas.min() < 1e-12:
            raise ValueError("every beta must be positive")
        if self.form == "uhp" and len(set(alphas)) + len(set(betas)) > 2:
            raise ValueError("a uhp model has one alpha and one beta for all directions")
        if (radius := spectral_radius(self.ratios)) >= 1:
            raise ValueError(
                f"the model is unstable: its ratios alpha/beta have spectral radius {radius:.4g}, "
                "and conversations end only below 1"
            )
        return self

    def __repr__(self) -> str:
        return f"<Model {self.label}: {self.form}, {self.terms} term{'s' * (self.terms > 1)}>"

    def __str__(self) -> str:
        return repr(self)

    @property
    def term_counts(self) -> list[int]:
        """How many exponentials each direction has."""
        return [len(terms) for terms in _by_direction(self.beta)]

    @property
    def terms(self) -> int:
        """The most exponentials that a direction has."""
        return max(self.term_counts)

    @property
    def alphas(self) -> Floats:
        """Per slot (see `array_layout`). A direction with fewer terms is filled up with zeros."""
        count, share = self.terms, 1 if isinstance(self.alpha, BaseModel) else 0.5
        filled = [terms + (0.0,) * (count - len(terms)) for terms in _by_direction(self.alpha)]
        return np.ravel(filled, order="F") * share

    @property
    def betas(self) -> Floats:
        """Per slot. A direction with fewer terms repeats its last."""
        count = self.terms
        filled = [terms + terms[-1:] * (count - len(terms)) for terms in _by_direction(self.beta)]
        return np.ravel(filled, order="F")

    @property
    def ratios(self) -> Floats:
        """Mean number of direct responses to one message, per slot."""
        return self.alphas / self.betas

    @property
    def direction_ratios(self) -> Floats:
        """`ratios` summed over each direction's terms."""
        totals: Floats = self.ratios.reshape(-1, 4).sum(axis=0)
        return totals

    @property
    def uses_concurrency(self) -> bool:
        return self.form in ("sysbhp", "clockbhp")

    @cached_property
    def label(self) -> str:
        """What outputs call this model: its name, or else its form and a digest of its content."""
        return self.name or f"{self.form}-{hashlib.sha256(self.to_json().encode()).hexdigest()[:8]}"

    def queue_models(self, pool: str | None) -> dict[str, "Model"]:
        """Those of a pool's queues that have their own."""
        parts = self.by_queue or ()
        return {it.queue: part.model for part in parts for it in part.queues if it.pool in (None, pool)}

    def for_queue(self, pool: str | None, queue: str | None) -> "Model":
        return self.queue_models(pool).get(queue or "", self)

    def packed(self) -> Floats:
        """The parameters as kernels take them; see `array_layout`."""
        values = np.zeros(layout.PACKED_SIZE)
        terms = values[layout.TERMS] = self.terms
        values[layout.RATIO :][: 4 * terms] = self.ratios
        values[layout.DECAY :][: 4 * terms] = self.betas / HOUR
        values[layout.MEAN_WORDS : layout.MEAN_WORDS + 2] = 1
        if marks := self.marks:
            values[layout.WORD_SHARE : layout.WORD_SHARE + 4] = list(dict(marks.word_share).values())
            values[layout.MEAN_WORDS : layout.MEAN_WORDS + 2] = marks.mean_words
            values[layout.MEAN_SENTIMENT : layout.MEAN_SENTIMENT + 2] = marks.mean_sentiment
            values[layout.SENTIMENT_SLOPE] = marks.sentiment_slope
        values[layout.AGEING] = {"sysbhp": layout.REREAD, "clockbhp": layout.SHARED_CLOCK}.get(self.form, 0)
        weights, betas = self._dial_terms()
        values[layout.DIAL_WEIGHT :][:terms], values[layout.DIAL_DECAY :][:terms] = weights, betas / HOUR
        return values

    def _dial_terms(self) -> tuple[Floats, Floats]:
        """The weights and betas of the univariate model that draws the dial: UHP's own, or else one term."""
        ratios, betas, first_alone = self.ratios, self.betas, np.eye(self.terms)[0]
        if not ratios.any():
            return first_alone, betas[::4]
        if self.form == "uhp":
            return ratios[::4] / ratios[::4].sum(), betas[::4]
        return first_alone, np.full(self.terms, self.dial_beta or 1 / np.average(1 / betas, weights=ratios))

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), separators=(",", ":"), allow_nan=False)

    def with_fields(self, **fields: Any) -> "Model":
        return parse_model({**self.to_dict(), "format": BY_QUEUE_FORMAT, **fields})

    def save(self, path: str | Path) -> None:
        save_model(self, Path(path))


def _has_several_terms(rates: object) -> bool:
    """Of `alpha` or `beta`, before or after it is validated."""
    values = dict(rates).values() if isinstance(rates, dict | BaseModel) else [rates]
    return any(isinstance(terms, list | tuple) and len(terms) > 1 for terms in values)


def _by_direction(
    rates: PerDirection | TermsPerDirection | float | tuple[float, ...],
) -> list[tuple[float, ...]]:
    values = [getattr(rates, name) for name in DIRECTIONS] if isinstance(rates, BaseModel) else [rates] * 4
    return [terms if isinstance(terms, tuple) else (terms,) for terms in values]


def spectral_radius(ratios: Floats) -> float:
    """Growth per generation of messages. Below 1 is the paper's stability condition."""
    cc, ca, ac, aa = map(float, np.reshape(ratios, (-1, 4)).sum(axis=0))
    return (cc + aa + math.sqrt((cc - aa) ** 2 + 4 * ca * ac)) / 2


def parse_model(content: object) -> Model:
    if not isinstance(content, dict):
        raise EbbtideError("a model must be a JSON object")
    try:
        return Model.model_validate(content)
    except ValidationError as error:
        raise EbbtideError(explain(error)) from None


def load_model(name_or_path: str | Path) -> Model:
    """A built-in model by name, or a model file by path."""
    if model := BUILT_IN.get(str(name_or_path)):
        return model
    path = Path(name_or_path)
    if not path.is_file():
        raise EbbtideError(f"model {str(path)!r} is neither a file nor built in ({', '.join(BUILT_IN)})")
    if path.stat().st_size > 8 * MAX_FILE_BYTES:
        raise EbbtideError(f"model file {path} is over the limit of {MAX_FILE_BYTES} bytes of content")
    try:
        model = parse_model(json.loads(path.read_bytes()))
        if len(model.to_json()) > MAX_FILE_BYTES:
            raise EbbtideError(f"over the limit of {MAX_FILE_BYTES} bytes of content")
    except EbbtideError as error:
        raise EbbtideError(f"model file {path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise EbbtideError(f"model file {path} is not valid JSON: {error}") from None
    return model


def save_model(model: Model, path: Path) -> None:
    """Write through a temporary file, so that a reader never sees half a model."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    partial.write_text(json.dumps(model.to_dict(), indent=1, allow_nan=False) + "\n", encoding="utf-8")
    partial.replace(path)


def _paper_models() -> dict[str, Model]:
    """Estimates of Daw et al., "The Co-Production of Service", Management Science 71(3), 2025."""
    by_sentiment = np.array([0.667, 14.053, 14.829, 113.650])
    by_words = np.array([0.176, 0.030, 2.273, 0.069])
    system: dict[str, Any] = {
        "alpha": PerDirection.of(by_sentiment + by_words),
        "beta": PerDirection.of([3.640, 38.388, 20.374, 260.100]),
        "marks": Marks(word_share=PerDirection.of(by_words / (by_sentiment + by_words))),
    }
    forms: dict[Form, dict[str, Any]] = {
        "uhp": {"alpha": 7.821, "beta": 8.395},
        "bhp": {
            "alpha": PerDirection.of([0.885, 14.630, 3.678, 20.048]),
            "beta": PerDirection.of([3.710, 38.356, 4.136, 47.559]),
        },
        "sysbhp": system,
        "clockbhp": system,
    }
    return {
        f"paper-{form}": Model(name=f"paper-{form}", form=form, dial_beta=8.395, **rates)
        for form, rates in forms.items()
    }


BUILT_IN = _paper_models()
