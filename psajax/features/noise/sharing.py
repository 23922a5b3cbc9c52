"""Shared noise. A generation sees one episode or minibatch however large it is, and the next one sees another."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from psajax.core.constants import expected_norm
from psajax.core.equations import Equations
from psajax.features.pacing import GENERATIONS, Pacing
from psajax.generation.selection import Values
from psajax.generation.stage import stage_named
from psajax.generation.structure import Structure
from psajax.kernels.lanes import keep, squared_norm
from psajax.state.run import State
from psajax.state.search import Search

_MORE_GENERATIONS = 4  # times as many
_STRIDE = 0.5  # of the mean's step; whole ones would follow each episode


@dataclasses.dataclass(frozen=True)
class ByDirection(Equations):
    lengthens: bool = True

    def csa_step(self, step: Array, mu_w: Array) -> Array:
        """At the length of a random one. A long step shows only that this episode has a slope, and σ would diverge."""
        squared = mu_w * squared_norm(step)
        factor = keep(squared > 0, expected_norm(len(step)) * lax.rsqrt(squared), 0)
        return (factor if self.lengthens else jnp.minimum(factor, 1)) * step


@dataclasses.dataclass(frozen=True)
class ShortSteps(Pacing):
    generations: ClassVar[int] = _MORE_GENERATIONS * GENERATIONS

    def confine(
        self, structure: Structure, state: State, values: Values, search: Search, deviations: Array
    ) -> tuple[Search, Array]:
        old = state.search.mean
        return search._replace(mean=old + _STRIDE * (search.mean - old)), deviations


def with_shared_noise(structure: Structure) -> Structure:
    # Shortening alone makes σ drift down, and a large-scale form's fast CSA would collapse.
    # With a matrix λ passes n. Then pσ has no memory, and only a short step can shrink σ.
    structure = dataclasses.replace(structure, equations=ByDirection(lengthens=structure.form.is_large_scale))
    if stage_named(structure, Pacing.name) is None:
        return structure
    return dataclasses.replace(structure.adding(ShortSteps()), damping=_MORE_GENERATIONS * structure.damping)
