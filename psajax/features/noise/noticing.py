"""Whether an objective has noise of its own: the first generation holds its first candidate twice."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_MATTERS = 0.01  # of the values' median deviation; less may be the rounding of a sum in another order


def with_repeat(x: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate([x[:-1], x[:1]])


def shows_noise(values: NDArray[Any]) -> bool:
    """`values` may have further columns, of constraints. A failed evaluation shows none."""
    values = values.reshape(len(values), -1)[:, 0]
    if not np.isfinite(values[[0, -1]]).all():
        return False
    finite = values[np.isfinite(values)]
    with np.errstate(over="ignore"):
        return bool(abs(values[0] - values[-1]) > _MATTERS * np.median(np.abs(finite - np.median(finite))))


def without_repeat(values: NDArray[Any]) -> NDArray[Any]:
    """The candidate that made way counts as failed. Learning from a changed one would take a program of its own."""
    return np.concatenate([values[:-1], np.full_like(values[:1], np.nan)])
