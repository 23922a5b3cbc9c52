"""This module learns a probability distribution for each categorical parameter from the ranks of the trials.

The approach follows Hamano et al.'s CatCMA, arXiv 2405.09962.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Chances = list[list[float]]  # for each parameter, the probability of each of its categories

_CHANGED_SHARE = 0.2  # once a search has settled, about this share of its trials still try another category
_HIGHEST_RATE = 0.7  # caps the learning rate, which otherwise grows with the population


def uniform(sizes: Sequence[int]) -> Chances:
    return [[1 / size] * size for size in sizes]


def around(sizes: Sequence[int], choices: Sequence[int]) -> Chances:
    """Return probabilities that are concentrated on `choices`, as far as the margin allows."""
    return _with_margin([np.arange(size) == choice for size, choice in zip(sizes, choices, strict=True)])


def _with_margin(chances: Sequence[NDArray[Any]]) -> Chances:
    """Raise every probability to a floor and renormalise, so that no category is ever ruled out."""
    floored = []
    for chance in chances:
        least = _CHANGED_SHARE / (len(chances) * (len(chance) - 1))
        above = np.maximum(chance - least, 0)
        floored.append((least + above * (1 - least * len(chance)) / above.sum()).tolist())
    return floored


def drawn(chances: Chances, random: np.random.Generator) -> list[int]:
    """Draw the index of a category for each parameter."""
    return [int(random.choice(len(chance), p=chance)) for chance in chances]


def updated(chances: Chances, choices: NDArray[Any], rank_keys: Sequence[Any]) -> Chances:
    """Move the probabilities towards the categories of a generation's better trials.

    `choices` has the shape `[trials, parameters]`. A lower rank key is better, and tied trials share their weights.
    """
    if not chances:
        return chances
    count = len(rank_keys)
    by_rank = np.maximum(np.log((count + 1) / 2 / np.arange(1, count + 1)), 0)
    spans = [(sum(other < own for other in rank_keys), sum(other <= own for other in rank_keys)) for own in rank_keys]
    # The mean weight is subtracted, so that the probabilities do not drift when all trials tie.
    weights = np.array([by_rank[first:last].mean() for first, last in spans]) / by_rank.sum() - 1 / count
    selected = by_rank.sum() ** 2 / (by_rank**2).sum()
    rate = min(_HIGHEST_RATE, 1.5 * (selected / (2 + sum(map(len, chances)))) ** 0.5)
    steps = [
        weights @ (column[:, None] == np.arange(len(chance))) for chance, column in zip(chances, choices.T, strict=True)
    ]
    return _with_margin([chance + rate * step for chance, step in zip(chances, steps, strict=True)])
