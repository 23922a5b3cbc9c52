"""Learn each coordinate's scale faster than a matrix would: diagonal decoding (Akimoto and Hansen, 2020).

The scales go straight into the factor's rows. They hurry only while selection keeps asking for the same change:
under noise, or where the axes are oblique, they would only wander.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from psajax.core.constants import Constants
from psajax.generation.records import Values
from psajax.generation.stage import Stage, activity_of
from psajax.generation.structure import Structure
from psajax.kernels import low_rank
from psajax.kernels.hints import computed_once
from psajax.state.run import State
from psajax.state.search import Search

_MEMORY, _MEMORY_PER_DIMENSION = 30, 3  # generations
_SIGNIFICANT = 1.5  # standard deviations; at one more the scales learn at their full rate


class Trend(NamedTuple):
    """Of the changes that selection has asked of the variances."""

    path: Array  # their fading sum
    chance: Array  # its expected squared length, if they are independent

    def significance(self) -> Array:
        excess = jnp.sum(self.path * self.path, axis=0) / (self.chance + jnp.finfo(self.chance.dtype).tiny) - 1
        return excess * (len(self.path) / 2) ** 0.5  # type: ignore[no-any-return]

    def after(self, change: Array) -> "Trend":
        kept = 1 - 1 / (_MEMORY + _MEMORY_PER_DIMENSION * len(change))
        return Trend(kept * self.path + change, kept**2 * self.chance + jnp.sum(change * change, axis=0))


@dataclasses.dataclass(frozen=True)
class Scales(Stage):
    name: ClassVar[str] = "scales"
    place: ClassVar[int] = 10

    def begin(self, structure: Structure, state: State) -> State:
        search = self.put(state.search, self.afresh(Trend(state.search.mean, state.search.sigma)))
        return self.put(state._replace(search=search), None)

    def afresh(self, own: Trend) -> Trend:
        return jax.tree.map(jnp.zeros_like, own)  # type: ignore[no-any-return]

    def forget(self, structure: Structure, state: State) -> State:
        return self.begin(structure, state)

    def numbers(self, structure: Structure) -> tuple[int, int]:
        return 0, structure.dim

    def noted(self, structure: Structure, state: State, values: Values, rank_mu: Any, c: Constants) -> Values:
        """The relative change of each variance. `pc` has no say: it would take an oblique valley for scales."""
        if any(stage.makes_corners for stage in state.stages):  # they press a search thin by themselves
            return values
        change = low_rank.diagonal(rank_mu)
        change = computed_once(change - jnp.mean(change, axis=0))
        trend = self.of(state.search).after(change)
        # A larger population is there for a rugged function, whose scales would mislead.
        is_local = ~activity_of(state).explores & (state.search.popsize == structure.min_popsize)
        rate = jnp.minimum(c.c_mu * (structure.dim + 2) / 2, 1 - c.c_1 - c.c_mu)
        rate = jnp.where(is_local, rate * jnp.clip(trend.significance() - _SIGNIFICANT, 0, 1), 0)
        return self.put(values, (trend, rate * change))

    def confine(
        self, structure: Structure, state: State, values: Values, search: Search, deviations: Array
    ) -> tuple[Search, Array]:
        if self not in values.stages:
            return search, deviations
        trend, gain = self.of(values)
        gain /= _damping(deviations / search.covariance.conditional_deviations())
        scale = computed_once(jnp.where(gain > 0, jnp.sqrt(1 + gain), jnp.exp(gain / 2)))
        return self.put(search._replace(covariance=search.covariance.scaled(scale)), trend), scale * deviations


def _damping(ratios: Array) -> Array:
    """Stretching one coordinate spoils the correlations that have been learnt.

    The axes of two correlated coordinates differ by `aspect`. That understates the case of many, hence the square.
    """
    ratio = jnp.maximum(jnp.max(ratios, axis=0), 1)
    aspect = ratio + jnp.sqrt(ratio * ratio - 1)
    return jnp.maximum(aspect - 1, 1) ** 2
