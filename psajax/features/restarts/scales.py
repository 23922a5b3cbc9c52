"""Learn each coordinate's scale faster than a matrix would: diagonal decoding (Akimoto and Hansen, 2020).

The scales go straight into the factor's rows, so they need no state.
"""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from psajax.core.constants import Constants
from psajax.features.restarts.state import progress_of
from psajax.generation.selection import Values
from psajax.generation.stage import Stage, activity_of
from psajax.generation.structure import Structure
from psajax.kernels import low_rank
from psajax.kernels.hints import computed_once
from psajax.state.run import State
from psajax.state.search import Search


@dataclasses.dataclass(frozen=True)
class Scales(Stage):
    name: ClassVar[str] = "scales"
    place: ClassVar[int] = 10

    def noted(self, structure: Structure, state: State, values: Values, rank_mu: Any, c: Constants) -> Values:
        """The relative change of each variance. `pc` has no say: it would take an oblique valley for scales."""
        if any(stage.makes_corners for stage in state.stages):  # they press a search thin by themselves
            return values
        # On a rugged or noisy function the scales would only wander.
        is_local = ~activity_of(state).explores & (state.search.popsize == structure.min_popsize)
        rate = jnp.minimum(c.c_mu * (structure.dim + 2) / 2, 1 - c.c_1 - c.c_mu)
        rate = jnp.where(is_local & (progress_of(state.search).stale == 0), rate, 0)
        return self.put(values, rate * (low_rank.diagonal(rank_mu) - structure.weight_sum(c)))

    def confine(
        self, structure: Structure, state: State, values: Values, search: Search, deviations: Array
    ) -> tuple[Search, Array]:
        if self not in values.stages:
            return search, deviations
        gain = self.of(values) / _damping(deviations / search.covariance.conditional_deviations())
        scale = computed_once(jnp.where(gain > 0, jnp.sqrt(1 + gain), jnp.exp(gain / 2)))
        return search._replace(covariance=search.covariance.scaled(scale)), scale * deviations


def _damping(ratios: Array) -> Array:
    """Stretching one coordinate spoils the correlations that have been learnt.

    The axes of two correlated coordinates differ by `aspect`. That understates the case of many, hence the square.
    """
    ratio = jnp.maximum(jnp.max(ratios, axis=0), 1)
    aspect = ratio + jnp.sqrt(ratio * ratio - 1)
    return jnp.maximum(aspect - 1, 1) ** 2
