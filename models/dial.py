"""Dial hands: compensator points turned into independent uniform numbers."""

import random
from collections.abc import Sequence


def shuffled_hands(points: Sequence[float], seed: int) -> list[float]:
    """Fractional parts of the points after the first message, shuffled within each unit interval.

    They are uniform under a true univariate model only if the conversation ended by itself.
    """
    draw = random.Random(seed).random
    return [point % 1 for point in sorted(points, key=lambda point: (point // 1, draw()))]
