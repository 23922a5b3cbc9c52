"""Where a generation's values come from: a JAX objective, or the caller."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from psajax.core import draws, sampling
from psajax.core.lanes import computed_once, keep
from psajax.core.sampling import Sampler, Tile
from psajax.core.structure import Structure


@dataclasses.dataclass(frozen=True)
class Objective:
    """`function(x, key, data)` maps one point to one value; `key` is None unless `noisy`."""

    function: Callable[[Array, Array | None, tuple[Array, ...]], Array]
    noisy: bool = False

    def tile(self, structure: Structure, data: "Data", sampler: Sampler, run: Array, rows: Array) -> tuple[Tile, Array]:
        tile = sampling.sample(structure, sampler, rows)
        keys = draws.keys(sampler.key, draws.Stream.NOISE, sampler.generation, rows[:, None]) if self.noisy else None
        leaves = tuple(leaf.at[run].get(mode="clip") if own else leaf for leaf, own in data.pairs())
        if len(run) == 1:
            # A trailing axis of length 1 would keep XLA from vectorising the objective.
            leaves = tuple(leaf[0] if own else leaf for leaf, own in zip(leaves, data.per_run, strict=True))
            points, keys = computed_once(tile.x[..., 0]), jax.tree.map(jnp.ravel, keys)
            values = jax.vmap(self.function, (1, 0, None))(points, keys, leaves)
            return tile, computed_once(values.astype(points.dtype))[:, None]
        over_lanes = jax.vmap(self.function, (1, 0, tuple(0 if own else None for own in data.per_run)))
        return tile, jax.vmap(over_lanes, (1, 0, None))(tile.x, keys, leaves).astype(tile.x.dtype)


@dataclasses.dataclass(frozen=True)
class Told:
    """The data are candidates `[rows, n]` and their values `[rows]`."""

    def tile(self, structure: Structure, data: "Data", sampler: Sampler, run: Array, rows: Array) -> tuple[Tile, Array]:
        x, values = (
            (leaf if own else leaf[None]).at[run[None], rows[:, None]].get(mode="clip").astype(sampler.mean.dtype)
            for leaf, own in data.pairs()
        )
        x = jnp.moveaxis(x, -1, 0)
        return sampling.adopt(structure, sampler, rows, x), keep(jnp.isfinite(x).all(axis=0), values, jnp.inf)


Evaluator = Objective | Told


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Data:
    """An evaluator's arrays. Those marked `per_run` have a leading axis of runs; the others are shared."""

    leaves: tuple[Array, ...] = ()
    per_run: tuple[bool, ...] = dataclasses.field(default=(), metadata={"static": True})

    def pairs(self) -> list[tuple[Array, bool]]:
        return list(zip(self.leaves, self.per_run, strict=True))
