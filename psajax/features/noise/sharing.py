"""Shared noise. A generation sees one episode or minibatch however large it is, and the next one sees another."""

import dataclasses
from typing import ClassVar

from jax import Array

from psajax.features.noise.steps import ByDirection, strided
from psajax.features.pacing import GENERATIONS, Pacing
from psajax.generation.records import Values
from psajax.generation.stage import stage_named
from psajax.generation.structure import Structure
from psajax.state.run import State
from psajax.state.search import Search

_MORE_GENERATIONS = 4  # times as many
_STRIDE = 0.5  # of the mean's step; whole ones would follow each episode


@dataclasses.dataclass(frozen=True)
class ShortSteps(Pacing):
    generations: ClassVar[int] = _MORE_GENERATIONS * GENERATIONS

    def confine(
        self, structure: Structure, state: State, values: Values, search: Search, deviations: Array
    ) -> tuple[Search, Array]:
        return strided(state.search, search, _STRIDE), deviations


def with_shared_noise(structure: Structure) -> Structure:
    # Shortening alone makes σ drift down, and a large-scale form's fast CSA would collapse.
    # With a matrix λ passes n. Then pσ has no memory, and only a short step can shrink σ.
    structure = dataclasses.replace(structure, equations=ByDirection(lengthens=structure.form.is_large_scale))
    if stage_named(structure, Pacing.name) is None:
        return structure
    return dataclasses.replace(structure.adding(ShortSteps()), damping=_MORE_GENERATIONS * structure.damping)
