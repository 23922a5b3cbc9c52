"""Where the surrogate enters a generation: it takes the place of the selection."""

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

_PAYS_UP_TO, _WORKS_UP_TO = 20, 100  # dimensions
_MOST_SCREENED = 2048  # rows; they are ranked in pairs
NOT_WITH_CONSTRAINTS = "surrogate=True does not go with constraints or equalities; drop it"


@dataclasses.dataclass(frozen=True)
class Surrogate(Stage):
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
        """It also serves a search that no model assists, which saves compiling."""
        return (_Screened(self, trust.screened_rows(structure)),)

    def largest_block(self, structure: Structure, for_cpu: bool) -> int:
        return blocks.largest_block(structure, for_cpu)

    def conclude(self, generation: Generation) -> Generation:
        old = self.of(generation.before)
        memory = trust.planned(generation.update.values.stages.get(self, old), generation)
        return generation._replace(after=self.put(generation.after, choose(generation.running, memory, old)))

    def hand_over(self, structure: Structure, state: State, handover: Array) -> State:
        """The next search has no model yet."""
        memory = self.of(state)
        return self.put(state, memory._replace(due=choose(handover != 0, state.popsize, memory.due)))


@dataclasses.dataclass(frozen=True)
class _Screened:
    stage: Surrogate
    capacity: int
    asks_ahead: bool = False  # a shortlist takes a fit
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
    """Where evaluations are slow."""
    return dim <= _PAYS_UP_TO


def fits(structure: Structure) -> bool:
    return structure.dim <= _WORKS_UP_TO and trust.screened_rows(structure) <= _MOST_SCREENED


def with_surrogate(structure: Structure) -> Structure:
    if not fits(structure):
        raise ValueError(
            f"surrogate=True is for up to {_WORKS_UP_TO} dimensions and populations of up to {_MOST_SCREENED}; "
            "drop it, or lower popsize or max_popsize"
        )
    return structure.adding(Surrogate())
