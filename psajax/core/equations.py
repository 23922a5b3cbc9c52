"""The places where a variant may depart from the standard equations."""

import dataclasses
from typing import Any

from jax import Array

from psajax.core.constants import Constants
from psajax.state.run import State


@dataclasses.dataclass(frozen=True)
class Equations:
    moves_scale: bool = True  # between σ and C: sound only where σ² C alone matters

    def csa_step(self, step: Array, mu_w: Array) -> Array:
        return step

    def rank_mu(self, state: State, second_moment: Any) -> Any:
        return second_moment

    def fisher_step(self, state: State, mean_part: Array, cov_part: Array) -> tuple[Array, Array]:
        return mean_part, cov_part

    def ratio(self, state: State, mean: Array, sigma: Array, old: Constants, new: Constants) -> Array:
        """`r`, given the mean and σ after CSA."""
        return new.rho / old.rho
