"""One run's selection in two halves, between which the host evaluates the candidates."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from psajax.batch.evaluators import Told, where_defined
from psajax.batch.objective import Data
from psajax.batch.plans import buckets, cpu
from psajax.batch.plans.buckets import Bucket
from psajax.generation.sampling import Sampler, Tile, sample, sampler_of
from psajax.generation.selection import Selection
from psajax.generation.structure import Structure
from psajax.state.run import State


class Asked(NamedTuple):
    """A tile with its rows first and no lanes, as the host reads it."""

    z: Array
    x: Array
    stretch: Array | None
    more: Any  # the exchange's own

    @staticmethod
    def of(tile: Tile, more: Any) -> "Asked":
        return Asked(*jax.tree.map(lambda leaf: leaf[..., 0].T, (tile.z, tile.x, tile.stretch, more)))

    def in_a_lane(self) -> tuple[Tile, Any]:
        z, x, stretch, more = jax.tree.map(lambda leaf: leaf.T[..., None], self)
        return Tile(z, x, stretch, {}), more


class Exchange(Protocol):
    """For populations up to its capacity."""

    @property
    def capacity(self) -> int: ...

    @property
    def asks_ahead(self) -> bool:
        """The program that learns also draws the next candidates, which saves a call."""

    @property
    def rows_at_once(self) -> int:
        """For an objective that takes several. Those beyond the last that is due are wasted."""

    def ask(self, structure: Structure, state: State) -> tuple[Tile, Any]:
        """The rows that are due come first."""

    def select(self, structure: Structure, state: State, asked: Asked, values: Array, x: Array | None) -> Selection:
        """`x` are the candidates that were evaluated, if the caller changed any."""


@dataclasses.dataclass(frozen=True)
class Whole:
    """Every candidate is evaluated."""

    bucket: Bucket
    asks_ahead: bool = True

    @property
    def capacity(self) -> int:
        return self.bucket.capacity

    @property
    def rows_at_once(self) -> int:
        return self.bucket.tile_rows

    def ask(self, structure: Structure, state: State) -> tuple[Tile, None]:
        return sample(sampler_of(state), jnp.arange(self.capacity, dtype=jnp.int32)[:, None]), None

    def select(self, structure: Structure, state: State, asked: Asked, values: Array, x: Array | None) -> Selection:
        evaluator, leaves = (_AsDrawn(), (asked, values)) if x is None else (Told(), (x, values))
        return cpu.select(structure, evaluator, state, Data.of(leaves), jnp.zeros(1, jnp.int32), (self.bucket,))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class _AsDrawn(Told):
    """The data are what was `Asked`, and the values."""

    def tile(self, data: Data, sampler: Sampler, run: Array, rows: Array) -> tuple[Tile, Array]:
        asked, values = jax.tree.map(lambda leaf: leaf.at[rows[:, 0]].get(mode="clip"), data.leaves)
        tile = asked.in_a_lane()[0]
        return tile, where_defined(tile.x, values[:, None])


def exchanges(structure: Structure) -> tuple[Exchange, ...]:
    """The first that holds a population serves it. Each is compiled when it is first needed."""
    of_stages = (each for stage in structure.stages for each in stage.exchanges(structure))
    return (*of_stages, *map(Whole, buckets.on_host(structure)))
