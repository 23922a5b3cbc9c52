"""The mean's step, where candidates share their noise: what CSA makes of it, and how much of it is taken."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from psajax.core.constants import expected_norm
from psajax.core.equations import Equations
from psajax.kernels.lanes import squared_norm, where_or
from psajax.state.search import Search


@dataclasses.dataclass(frozen=True)
class ByDirection(Equations):
    lengthens: bool = True

    def csa_step(self, step: Array, mu_w: Array) -> Array:
        """At the length of a random one. A long step shows only that this episode has a slope, and σ would diverge."""
        squared = mu_w * squared_norm(step)
        factor = where_or(squared > 0, expected_norm(len(step)) * lax.rsqrt(squared), 0)
        return (factor if self.lengthens else jnp.minimum(factor, 1)) * step


def strided(old: Search, new: Search, stride: Array | float) -> Search:
    return new._replace(mean=old.mean + stride * (new.mean - old.mean))
