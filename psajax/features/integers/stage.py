"""This module holds the stage that adds integer coordinates to a generation."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from psajax.core.constants import default_popsize
from psajax.features.integers import lattice, moves, neighbours
from psajax.features.integers.convergence import Settling
from psajax.features.integers.lattice import Lattice
from psajax.features.integers.neighbours import Check
from psajax.generation.records import Activity, Quartiles, Sampler, Tile, Values
from psajax.generation.stage import Generation, Stage
from psajax.generation.structure import Structure
from psajax.kernels.hints import where_rare
from psajax.kernels.lanes import where_or
from psajax.state.run import State
from psajax.state.search import Search


@dataclasses.dataclass(frozen=True)
class Integers(Stage):
    """This stage keeps integers from freezing, and runs the `Check` of neighbours. The run's space is a `Lattice`."""

    name: ClassVar[str] = "integers"
    place: ClassVar[int] = 40
    has_attracting_points: ClassVar[bool] = True

    mask: tuple[bool, ...]

    @property
    def count(self) -> int:
        return sum(self.mask)

    def begin(self, structure: Structure, state: State) -> State:
        zero = jnp.zeros_like(state.generation)
        return self.put(state, Check(zero, zero > 0, zero > 0, zero))

    def forget(self, structure: Structure, state: State) -> State:
        return self.begin(structure, state)

    def named(self, own: Check) -> dict[str, Any]:
        arrays = {"neighbours.left": own.left, "neighbours.gained": own.gained}
        return arrays | {"neighbours.claimed": own.claimed, "neighbours.idle": own.idle}

    def activity(self, state: State, activity: Activity) -> Activity:
        """Make the search wait while neighbours are being checked."""
        return activity._replace(searches=activity.searches & (self.of(state).left == 0))

    def for_sampling(self, state: State) -> tuple[Array, Array, Array]:
        return self.of(state).left > 0, state.best_x, state.evaluations

    def propose(self, sampler: Sampler, rows: Array, tile: Tile) -> Tile:
        """Replace the candidates with the best point's neighbours during a check."""
        is_due, centre, first_turn = self.of(sampler)
        x = where_rare(is_due, lambda: moves.neighbours(_lattice(sampler), centre, first_turn + rows), tile.x)
        return tile._replace(x=x)

    @property
    def quartiles(self) -> Quartiles:
        return Quartiles.LOWER_AND_MEDIAN

    def confine(
        self, structure: Structure, state: State, values: Values, search: Search, deviations: Array
    ) -> tuple[Search, Array]:
        """Widen the integers that are too narrow to change, and pull the narrow ones towards the best candidate."""
        space, widths = _lattice(state), search.sigma * deviations
        scale = where_or(space.whole, jnp.maximum(1, lattice.least_deviation(self.count) / widths), 1)
        # Pull a large population less: its mean wanders less, and under noise its best candidate says less.
        share = jnp.minimum(default_popsize(structure.dim) / state.search.size, 1)
        mean = lattice.centred(space, self.count, search.mean, widths, values.best_x, share)
        return search._replace(mean=mean, covariance=search.covariance.scaled(scale)), deviations * scale

    def conclude(self, generation: Generation) -> Generation:
        before = generation.before
        check, generation = neighbours.advance(self.of(before), generation, _lattice(before), self.count)
        return generation._replace(after=self.put(generation.after, check))


def _lattice(holder: State | Sampler) -> Lattice:
    assert isinstance(holder.space, Lattice)
    return holder.space


def with_integers(structure: Structure, mask: tuple[bool, ...]) -> Structure:
    """Return the structure with the stage and the stopping tests for the integers in `mask`, if there are any."""
    if not any(mask):
        return structure
    return dataclasses.replace(structure.adding(Integers(mask)), convergence=Settling(sum(mask)))
