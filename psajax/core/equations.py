"""This module defines the places where a variant of the algorithm may depart from the standard equations."""

import dataclasses
from typing import Any

from jax import Array

from psajax.core.constants import Constants
from psajax.state.run import State


@dataclasses.dataclass(frozen=True)
class Equations:
    """Equations gives the standard choice at each such place. A variant overrides some of the methods."""

    # Whether scale may be moved between σ and C. That is sound only if the equations depend on σ² C alone.
    moves_scale: bool = True

    def csa_step(self, step: Array, mu_w: Array) -> Array:
        """Return the step that enters the step-size path, given the whitened step of the mean."""
        return step

    def rank_mu(self, state: State, second_moment: Any) -> Any:
        """Return the rank-μ term of the covariance update, given `Σ w z zᵀ`."""
        return second_moment

    def fisher_step(self, state: State, mean_part: Array, cov_part: Array) -> tuple[Array, Array]:
        """Return the two parts of the step that enters the parameter path pθ, given the standard `u` and `U`."""
        return mean_part, cov_part

    def ratio(self, state: State, mean: Array, sigma: Array, old: Constants, new: Constants) -> Array:
        """Return r, the factor of the original correction. `mean` and `sigma` are the values after CSA."""
        return new.rho / old.rho
