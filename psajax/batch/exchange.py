"""This module splits one run's selection into two halves, between which the host evaluates the candidates."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.batch.evaluators import Told, where_defined
from psajax.batch.objective import Data
from psajax.batch.plans import buckets, cpu
from psajax.batch.plans.buckets import Bucket
from psajax.generation.records import Sampler, Selection, Tile
from psajax.generation.sampling import sample, sampler_of
from psajax.generation.structure import Structure
from psajax.state.run import State


class Asked(NamedTuple):
    """Asked holds candidates as the host reads them: a tile with its rows first and no axis of lanes."""

    z: Array
    x: Array
    stretch: Array | None
    more: Any  # anything else that the exchange needs again in `select`

    @staticmethod
    def of(tile: Tile, more: Any) -> "Asked":
        """Convert a tile with a single lane to the host's layout."""
        return Asked(*jax.tree.map(lambda leaf: leaf[..., 0].T, (tile.z, tile.x, tile.stretch, more)))

    def in_a_lane(self) -> tuple[Tile, Any]:
        """Convert back to a tile with a single lane, and return it with `more`."""
        z, x, stretch, more = jax.tree.map(lambda leaf: leaf.T[..., None], self)
        return Tile(z, x, stretch, {}), more


class Exchange(Protocol):
    """An Exchange hands a generation's candidates to the host, and turns their values into a `Selection`."""

    @property
    def capacity(self) -> int:
        """Return the largest population that this exchange serves."""

    @property
    def asks_ahead(self) -> bool:
        """Say whether the next candidates may be drawn before it is known that they are wanted, which saves a wait."""

    @property
    def rows_at_once(self) -> int:
        """Return how many rows a JAX objective evaluates in one call. Rows after the last that is due are wasted."""

    @property
    def offer(self) -> str | None:
        """Return the name of the `Offer` to evaluate in place of the plain value, or None."""

    def ask(self, structure: Structure, state: State) -> Asked:
        """Return the next candidates. Those that must be evaluated come first."""

    def select(self, structure: Structure, state: State, asked: Asked, values: Array, x: Array | None) -> Selection:
        """Return the selection, given the values. `x` holds the evaluated candidates if the caller changed any."""


@dataclasses.dataclass(frozen=True)
class EvaluateAll:
    """Whole is the usual exchange, in which every candidate of a generation is evaluated."""

    bucket: Bucket
    asks_ahead: bool = True
    offer: str | None = None

    @property
    def capacity(self) -> int:
        return self.bucket.capacity

    @property
    def rows_at_once(self) -> int:
        return self.bucket.tile_rows

    def ask(self, structure: Structure, state: State) -> Asked:
        sampler, height = sampler_of(state), self.rows_at_once

        def drawn(first: Array) -> Asked:
            return Asked.of(sample(sampler, first + jnp.arange(height, dtype=jnp.int32)[:, None]), None)

        if height == self.capacity:
            return drawn(jnp.int32(0))
        asked: Asked = leading_rows(drawn, state.popsize[0], height, self.capacity)
        return asked

    def select(self, structure: Structure, state: State, asked: Asked, values: Array, x: Array | None) -> Selection:
        evaluator, leaves = (_AsDrawn(), (asked, values)) if x is None else (Told(), (x, values))
        return cpu.select(structure, evaluator, state, Data.of(leaves), jnp.zeros(1, jnp.int32), (self.bucket,))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class _AsDrawn(Told):
    """This evaluator serves candidates that the caller left unchanged. Its data are the `Asked` and the values."""

    def tile(self, data: Data, sampler: Sampler, run: Array, rows: Array) -> tuple[Tile, Array]:
        asked, values = jax.tree.map(lambda leaf: leaf.at[rows[:, 0]].get(mode="clip"), data.leaves)
        tile = asked.in_a_lane()[0]
        return tile, where_defined(tile.x, values[:, None])


def leading_rows(tile: Callable[[Array], Any], count: Array, height: int, capacity: int) -> Any:
    """Return arrays of `capacity` rows, of which at least the first `count` are filled.

    `tile(first)` must return the `height` rows that begin at row `first`.
    """
    tile = jax.jit(tile)

    def add_tile(number: Array, rows: Any) -> Any:
        first = jnp.minimum(number * height, capacity - height)
        return jax.tree.map(lambda all_, some: lax.dynamic_update_slice_in_dim(all_, some, first, 0), rows, tile(first))

    like = jax.eval_shape(tile, count)
    empty = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape[1:]), leaf.dtype), like)
    return lax.fori_loop(jnp.int32(0), (count + (height - 1)) // height, add_tile, empty)


def exchanges(structure: Structure) -> tuple[Exchange, ...]:
    """Return the exchanges of this structure in order of capacity. The first that can hold a population serves it."""
    found = [each for stage in structure.stages for each in stage.exchanges(structure)]
    served = max((each.capacity for each in found), default=0)
    return (*found, *(EvaluateAll(bucket) for bucket in buckets.on_host(structure) if bucket.capacity > served))
