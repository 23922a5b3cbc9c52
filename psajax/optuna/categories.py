"""A distribution for each categorical parameter, learnt from ranks as in Hamano et al.'s CatCMA (arXiv 2405.09962)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Chances = list[list[float]]

_CHANGED_SHARE = 0.2  # of a settled search's trials try another category somewhere
_HIGHEST_RATE = 0.7


def uniform(sizes: Sequence[int]) -> Chances:
    return [[1 / size] * size for size in sizes]


def around(sizes: Sequence[int], choices: Sequence[int]) -> Chances:
    return _with_margin([np.arange(size) == choice for size, choice in zip(sizes, choices, strict=True)])


def _with_margin(chances: Sequence[NDArray[Any]]) -> Chances:
    """No category is ever ruled out."""
    kept = []
    for chance in chances:
        least = _CHANGED_SHARE / (len(chances) * (len(chance) - 1))
        above = np.maximum(chance - least, 0)
        kept.append((least + above * (1 - least * len(chance)) / above.sum()).tolist())
    return kept


def drawn(chances: Chances, random: np.random.Generator) -> list[int]:
    return [int(random.choice(len(chance), p=chance)) for chance in chances]


def updated(chances: Chances, choices: NDArray[Any], standings: Sequence[Any]) -> Chances:
    """`choices [trials, parameters]`; a lower standing is better, and equal ones share their weights."""
    if not chances:
        return chances
    count = len(standings)
    by_rank = np.maximum(np.log((count + 1) / 2 / np.arange(1, count + 1)), 0)
    spans = [(sum(other < own for other in standings), sum(other <= own for other in standings)) for own in standings]
    # Less their mean, so that where all tie nothing drifts.
    weights = np.array([by_rank[first:last].mean() for first, last in spans]) / by_rank.sum() - 1 / count
    selected = by_rank.sum() ** 2 / (by_rank**2).sum()
    rate = min(_HIGHEST_RATE, 1.5 * (selected / (2 + sum(map(len, chances)))) ** 0.5)
    steps = [
        weights @ (column[:, None] == np.arange(len(chance))) for chance, column in zip(chances, choices.T, strict=True)
    ]
    return _with_margin([chance + rate * step for chance, step in zip(chances, steps, strict=True)])
