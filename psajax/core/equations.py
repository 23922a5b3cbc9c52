"""The places where a variant may depart from the standard equations.

The standard versions return their input, so they compile to nothing.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from psajax.core.constants import Constants
from psajax.core.state import State

# stream -> (z, x), each [n, rows, lanes]
Draw = Callable[[Any], tuple[Array, Array]]


@dataclasses.dataclass(frozen=True)
class Equations:
    # Off: no stop on convergence, and no scale moves between σ and C.
    guarded: bool = True

    def redraw(self, variant: Any, draw: Draw, z: Array, x: Array, live: Array) -> tuple[Array, Array, Array | None]:
        """A tile's final `z` and `x`, and optionally a count per row that reaches `carry` summed."""
        return z, x, None

    def rank_mu(self, state: State, second_moment: Array) -> Array:
        return second_moment

    def fisher_step(self, state: State, mean_part: Array, cov_part: Array) -> tuple[Array, Array]:
        return mean_part, cov_part

    def next_size(self, state: State, size: Array) -> Array:
        return size

    def ratio(self, state: State, mean: Array, sigma: Array, old: Constants, new: Constants) -> tuple[Array, Any]:
        """`r`, given the mean and σ after CSA, and the variant's data for the next generation."""
        return new.rho / old.rho, state.variant

    def carry(self, variant: Any, tally: Array | None) -> Any:
        return variant
