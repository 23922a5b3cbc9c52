"""This module learns each coordinate's scale faster than the covariance matrix would.

It follows the diagonal decoding of Akimoto and Hansen (2020), and multiplies the scales straight into the rows of the
covariance factor. The fast update runs only while selection keeps asking for the same change. Under noise, or where the
problem's axes are oblique, the scales would only wander.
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

_MEMORY, _MEMORY_PER_DIMENSION = 30, 3  # the trend remembers about 30 + 3 n generations
_SIGNIFICANT = 1.5  # learning starts at this many standard deviations, and reaches its full rate at one more


class Trend(NamedTuple):
    """A trend accumulates the changes that selection has asked of the variances, like an evolution path."""

    path: Array  # the exponentially fading sum of the changes
    chance: Array  # the path's expected squared length if the changes were independent

    def significance(self) -> Array:
        """Return by how many standard deviations the path's squared length exceeds what chance would give."""
        excess = jnp.sum(self.path * self.path, axis=0) / (self.chance + jnp.finfo(self.chance.dtype).tiny) - 1
        return excess * (len(self.path) / 2) ** 0.5  # type: ignore[no-any-return]

    def after(self, change: Array) -> "Trend":
        """Return the trend with one more generation's change added."""
        decay = 1 - 1 / (_MEMORY + _MEMORY_PER_DIMENSION * len(change))
        return Trend(decay * self.path + change, decay**2 * self.chance + jnp.sum(change * change, axis=0))


@dataclasses.dataclass(frozen=True)
class Scales(Stage):
    """This stage rescales the coordinates of local searches after each update. Each search holds a `Trend`."""

    name: ClassVar[str] = "scales"
    place: ClassVar[int] = 10

    def begin(self, structure: Structure, state: State) -> State:
        search = self.put(state.search, self.for_new_search(Trend(state.search.mean, state.search.sigma)))
        return self.put(state._replace(search=search), None)

    def for_new_search(self, own: Trend) -> Trend:
        return jax.tree.map(jnp.zeros_like, own)  # type: ignore[no-any-return]

    def forget(self, structure: Structure, state: State) -> State:
        return self.begin(structure, state)

    def numbers(self, structure: Structure) -> tuple[int, int]:
        return 0, structure.dim

    def noted(self, structure: Structure, state: State, values: Values, rank_mu: Any, c: Constants) -> Values:
        """Compute the relative change of each variance from the diagonal of the rank-μ update.

        The path `pc` is left out, because it would mistake an oblique valley for a difference in scales.
        """
        if any(
            stage.has_attracting_points for stage in state.stages
        ):  # constraints and integers already squeeze a search thin
            return values
        change = low_rank.diagonal(rank_mu)
        change = computed_once(change - jnp.mean(change, axis=0))
        trend = self.of(state.search).after(change)
        # A larger population is there for a rugged function, whose apparent scales would mislead.
        is_local = ~activity_of(state).explores & (state.search.popsize == structure.min_popsize)
        rate = jnp.minimum(c.c_mu * (structure.dim + 2) / 2, 1 - c.c_1 - c.c_mu)
        rate = jnp.where(is_local, rate * jnp.clip(trend.significance() - _SIGNIFICANT, 0, 1), 0)
        return self.put(values, (trend, rate * change))

    def confine(
        self, structure: Structure, state: State, values: Values, search: Search, deviations: Array
    ) -> tuple[Search, Array]:
        """Apply the changes that `noted` computed to the covariance."""
        if self not in values.stages:
            return search, deviations
        trend, gain = self.of(values)
        gain /= _damping(deviations / search.covariance.conditional_deviations())
        scale = computed_once(jnp.where(gain > 0, jnp.sqrt(1 + gain), jnp.exp(gain / 2)))
        return self.put(search._replace(covariance=search.covariance.scaled(scale)), trend), scale * deviations


def _damping(ratios: Array) -> Array:
    """Return a divisor for the update that grows with the correlations, which stretching a coordinate would spoil.

    `ratios` are the marginal deviations over the conditional ones. For two correlated coordinates, `aspect` is the
    ratio of the ellipse's axes. That understates the effect with many coordinates, so it is squared.
    """
    ratio = jnp.maximum(jnp.max(ratios, axis=0), 1)
    aspect = ratio + jnp.sqrt(ratio * ratio - 1)
    return jnp.maximum(aspect - 1, 1) ** 2
