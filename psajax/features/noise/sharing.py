"""This module implements `noisy="shared"`, in which a whole generation shares one episode or minibatch.

A generation sees only one episode however large it is, so many small generations are better than a few large ones.
"""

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

_MORE_GENERATIONS = 4  # the budget is spread over this many times as many generations
_STRIDE = 0.5  # a factor on the mean's step, since whole steps would chase each episode


@dataclasses.dataclass(frozen=True)
class ShortSteps(Pacing):
    """This stage paces the run for more and smaller generations, and takes only part of each step of the mean."""

    generations: ClassVar[int] = _MORE_GENERATIONS * GENERATIONS

    def confine(
        self, structure: Structure, state: State, values: Values, search: Search, deviations: Array
    ) -> tuple[Search, Array]:
        return strided(state.search, search, _STRIDE), deviations


def with_shared_noise(structure: Structure) -> Structure:
    """Return the structure with the CSA for shared noise and, if the run is paced, with shorter steps."""
    # Only shortening the steps that CSA sees makes σ drift down, and the fast CSA of a large-scale form would collapse.
    # So that form lengthens short steps too. With a full matrix λ can pass n, where pσ has no memory and only a short
    # step can shrink σ, so short steps stay short.
    structure = dataclasses.replace(structure, equations=ByDirection(lengthens=structure.form.is_large_scale))
    if stage_named(structure, Pacing.name) is None:
        return structure
    return dataclasses.replace(structure.adding(ShortSteps()), damping=_MORE_GENERATIONS * structure.damping)
