"""Standard errors by resampling conversations, which do not assume that the model is true."""

import numpy as np

from ...models.conversations import Conversations
from ...models.errors import EbbtideError
from ...models.likelihood import merged_side, parameters_of, sides_of
from .estimates import Errors, estimates_of
from .fit import Fit
from .search import Solver

MOST_SAMPLES = 100_000
_FEWEST_CONVERSATIONS = 1000


def bootstrap_errors(
    fit: Fit,
    conversations: Conversations,
    samples: int = 400,
    *,
    share: float = 0.1,
    seed: int = 0,
    solver: Solver | None = None,
) -> Errors:
    """The paper's bootstrap: refit `samples` draws, with replacement, of a `share` of the conversations.

    The spread is scaled from the size of a draw to that of all the data. A draw has at least 1,000
    conversations, or as many as there are.
    """
    if not 2 <= samples <= MOST_SAMPLES:
        raise EbbtideError(f"the bootstrap takes 2 to {MOST_SAMPLES:,} samples (got {samples})")
    if not 0 < share <= 1:
        raise EbbtideError(f"a bootstrap sample's share must be above 0 and at most 1 (got {share})")
    model, count, solver = fit.model, len(conversations), solver or Solver()
    sides, starts = list(sides_of(conversations, model.form, model.marks)), list(parameters_of(model))
    if model.form == "uhp":
        sides, starts = [merged_side(sides[0])], [starts[0] * [[2, 0, 1], [0, 0, 1]]]
    size, random = min(count, max(round(share * count), _FEWEST_CONVERSATIONS)), np.random.default_rng(seed)
    draws = []
    for _ in range(samples):
        chosen = np.sort(random.integers(count, size=size))
        ascents = [solver.climb(side, chosen, start) for side, start in zip(sides, starts, strict=True)]
        draws.append(estimates_of([ascent.point.parameters for ascent in ascents]))
    return {
        name: None
        if error is None
        else float(np.std([x[name] for x in draws], ddof=1) * (size / count) ** 0.5)
        for name, error in fit.standard_errors.items()
    }
