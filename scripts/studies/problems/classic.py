"""A classic problem: what an optimiser is told about it, and what counts as solving it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Vector = NDArray[np.float64]
Function = Callable[[Vector], Any]


@dataclasses.dataclass(frozen=True)
class Problem:
    name: str
    function: Function
    minimum: float  # as published
    target: float
    solution: Vector  # near enough for a local method to finish
    box: tuple[Vector, Vector]
    start: Vector | None = None  # None: anywhere in the box, which then binds every optimiser

    @property
    def dim(self) -> int:
        return len(self.solution)

    @property
    def sigma(self) -> Vector:
        return (self.box[1] - self.box[0]) / 4 if self.start is None else guessed_sigma(self.start)

    def __call__(self, x: Vector) -> float:
        """Return the value at x, which is infinite where the formula has none."""
        with np.errstate(all="ignore"):
            value = float(self.function(np.asarray(x, float)))
        return np.inf if np.isnan(value) else value


def guessed_sigma(start: Vector) -> Vector:
    """Return the σ₀ that a user might guess from a start: half its magnitude, or 1 where it is 0."""
    return np.where(start == 0, 1, np.abs(start) / 2)


def sum_of_squares(
    name: str, residuals: Function, start: ArrayLike, solution: ArrayLike, minimum: float = 0
) -> Problem:
    """Return a problem without bounds. A method that needs a box gets one around the start and the solution."""
    ends = np.array([start, solution], float)
    margin = 2 * guessed_sigma(ends[0])
    box = ends.min(axis=0) - margin, ends.max(axis=0) + margin
    target = minimum * (1 + 1e-4) if minimum else 1e-8
    return Problem(name, lambda x: np.sum(np.square(residuals(x))), minimum, target, ends[1], box, ends[0])


def bounded(
    name: str, function: Function, lower: ArrayLike, upper: ArrayLike, solution: ArrayLike, minimum: float = 0
) -> Problem:
    """Return a problem whose runs start anywhere in a box."""
    low, high, near = np.array(np.broadcast_arrays(lower, upper, solution), float)
    return Problem(name, function, minimum, minimum + 1e-6 * max(abs(minimum), 1), near, (low, high))
