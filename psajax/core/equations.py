"""The places where a variant may depart from the standard equations.

The standard versions return their input, so they compile to nothing.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from psajax.core.constants import Constants
from psajax.state.run import State


class Drawing(NamedTuple):
    """How a tile came about. `z` and `x` are `[n, rows, lanes]`."""

    draw: Callable[[Any], tuple[Array, Array]]  # stream -> z, x
    whiten: Callable[[Array], Array]  # x -> z
    live: Array


@dataclasses.dataclass(frozen=True)
class Equations:
    moves_scale: bool = True  # between σ and C: sound only where σ² C alone matters
    stops_on_convergence: bool = True

    def redraw(self, variant: Any, drawing: Drawing, z: Array, x: Array) -> tuple[Array, Array, Array | None]:
        """A tile's final `z` and `x`, and optionally a count per row that reaches `carry` summed."""
        return z, x, None

    def rank_mu(self, state: State, second_moment: Any) -> Any:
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
