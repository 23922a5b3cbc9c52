"""This module adjusts the mean's step, and what CSA sees of it, for candidates that share their noise."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from psajax.core.constants import expected_norm
from psajax.core.equations import Equations
from psajax.kernels.lanes import squared_norm, where_or
from psajax.state.search import Search


@dataclasses.dataclass(frozen=True)
class ByDirection(Equations):
    """These equations rescale the mean's step before CSA sees it, so that it is no longer than a random step."""

    lengthens: bool = True  # short steps are scaled up to that length too

    def csa_step(self, step: Array, mu_w: Array) -> Array:
        """Rescale the step to the expected length of a random one.

        Every episode has a slope of its own, so steps are long even at the optimum, and σ would diverge.
        """
        squared = mu_w * squared_norm(step)
        factor = where_or(squared > 0, expected_norm(len(step)) * lax.rsqrt(squared), 0)
        return (factor if self.lengthens else jnp.minimum(factor, 1)) * step


def strided(old: Search, new: Search, stride: Array | float) -> Search:
    """Return the `new` search with the mean's step from `old` multiplied by `stride`."""
    return new._replace(mean=old.mean + stride * (new.mean - old.mean))
