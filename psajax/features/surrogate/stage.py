"""This module holds the stage that replaces a generation's selection with one that a surrogate model assists."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from psajax.batch.exchange import Asked, where_defined
from psajax.features.surrogate import blocks, screening, trust
from psajax.features.surrogate.trust import Memory
from psajax.generation import foreign
from psajax.generation.records import Offers, Selection, Update
from psajax.generation.sampling import sampler_of
from psajax.generation.stage import Generation, Stage
from psajax.generation.structure import Structure
from psajax.kernels.lanes import choose
from psajax.state.run import State

_PAYS_UP_TO, _WORKS_UP_TO = 20, 100  # the largest dimensions in which it may be a default, and is allowed at all
_MOST_SCREENED = 2048  # the largest population to screen, since ranking compares every pair of rows
NOT_WITH_CONSTRAINTS = "surrogate=True does not go with constraints or equalities; drop it"


@dataclasses.dataclass(frozen=True)
class Surrogate(Stage):
    """This stage evaluates only some of each generation's candidates. Each run holds a `Memory` of true values."""

    name: ClassVar[str] = "surrogate"
    place: ClassVar[int] = 90

    def begin(self, structure: Structure, state: State) -> State:
        return self.put(state, trust.empty(state.search))

    def named(self, own: Memory) -> dict[str, Any]:
        arrays = {"surrogate.points": own.points, "surrogate.values": own.values}
        return arrays | {"surrogate.doubt": own.rank_error, "surrogate.due": own.due}

    def numbers(self, structure: Structure) -> tuple[int, int]:
        return trust.places(structure.dim) * (structure.dim + 1), 0

    def overrides(self, own: Memory) -> dict[str, Array]:
        return {"due": own.due}

    def wrap_update(self, structure: Structure, update: Callable[..., Update], offers: Offers) -> Callable[..., Update]:
        return functools.partial(
            update, wrap_select=lambda select: functools.partial(blocks.select_block, self, select)
        )

    def exchanges(self, structure: Structure) -> tuple[Any, ...]:
        """Return one exchange, which also serves searches that no model assists, so that less is compiled."""
        return (_Screened(self, trust.screened_rows(structure)),)

    def largest_block(self, structure: Structure, for_cpu: bool) -> int:
        return blocks.largest_block(structure, for_cpu)

    def conclude(self, generation: Generation) -> Generation:
        """Store the new true values, and decide how many candidates the next generation evaluates."""
        old = self.of(generation.before)
        memory = trust.planned(generation.update.values.stages.get(self, old), generation)
        return generation._replace(after=self.put(generation.after, choose(generation.running, memory, old)))

    def hand_over(self, structure: Structure, state: State, handover: Array) -> State:
        """Have a new search evaluate its whole first generation, since it has no model yet."""
        memory = self.of(state)
        return self.put(state, memory._replace(due=choose(handover != 0, state.popsize, memory.due)))


@dataclasses.dataclass(frozen=True)
class _Screened:
    """This `Exchange` asks the host for the shortlisted candidates, and selects with the model."""

    stage: Surrogate
    capacity: int
    asks_ahead: bool = False  # a shortlist costs a fit of the model, too much to make on speculation
    rows_at_once: int = 1
    offer: str | None = None

    def ask(self, structure: Structure, state: State) -> Asked:
        return Asked.of(*screening.shortlist(self.stage, structure, state))

    def select(self, structure: Structure, state: State, asked: Asked, values: Array, x: Array | None) -> Selection:
        tile, ranks = asked.in_a_lane()
        if x is not None:
            tile = foreign.adopt(sampler_of(state), tile, x.T[..., None], screening.rows_of(structure) < state.due)
        listed = screening.Shortlist(tile, ranks)
        return screening.select(self.stage, structure, state, listed, where_defined(tile.x, values[:, None]))


def pays(dim: int) -> bool:
    """Return whether a surrogate is worth its cost in this dimension, given that evaluations are slow."""
    return dim <= _PAYS_UP_TO


def fits(structure: Structure) -> bool:
    """Return whether the dimension and the population are small enough for a surrogate."""
    return structure.dim <= _WORKS_UP_TO and trust.screened_rows(structure) <= _MOST_SCREENED


def with_surrogate(structure: Structure) -> Structure:
    """Return the structure with the surrogate's stage, or raise ValueError if the problem is too large for it."""
    if not fits(structure):
        raise ValueError(
            f"surrogate=True is for up to {_WORKS_UP_TO} dimensions and populations of up to {_MOST_SCREENED}; "
            "drop it, or lower popsize or max_popsize"
        )
    return structure.adding(Surrogate())
