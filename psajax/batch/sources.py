"""Where a generation's values come from: a JAX objective, or the caller."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from psajax import checks
from psajax.batch.programs.tracing import Program, trace
from psajax.generation import sampling
from psajax.generation.sampling import Sampler, Tile
from psajax.kernels import draws
from psajax.kernels.hints import computed_once, is_alone
from psajax.kernels.lanes import keep
from psajax.policy.structure import Structure


@dataclasses.dataclass(frozen=True)
class Objective:
    """One point's value. The program takes `constants` hoisted arrays, the point, a key if `noisy`, and arguments."""

    program: Program
    constants: int
    noisy: bool = False
    mesh: Any = None  # if the program itself is spread over devices

    @property
    def dtype(self) -> Any:
        return self.program.types[0].dtype

    @property
    def effects(self) -> frozenset[Any]:
        return self.program.effects

    def function(self, x: Array, key: Array | None, data: tuple[Array, ...]) -> Array:
        value: Array = self.program(data[: self.constants], x, key, data[self.constants :])
        return value

    def tile(self, structure: Structure, data: "Data", sampler: Sampler, run: Array, rows: Array) -> tuple[Tile, Array]:
        tile = sampling.sample(structure, sampler, rows)
        keys = draws.keys(sampler.key, draws.Stream.NOISE, sampler.generation, rows) if self.noisy else None
        return tile, self.values(data, run, tile.x, keys)

    def values(self, data: "Data", run: Array, x: Array, keys: Array | None) -> Array:
        """At `x [n, rows, lanes]`."""
        leaves = tuple(leaf.at[run].get(mode="clip") if own else leaf for leaf, own in data.pairs())
        if is_alone(x):
            leaves = tuple(leaf[0] if own else leaf for leaf, own in zip(leaves, data.per_run, strict=True))
            points, keys = computed_once(x[..., 0]), jax.tree.map(jnp.ravel, keys)
            values = jax.vmap(self.function, (1, 0, None))(points, keys, leaves)
            return computed_once(values.astype(points.dtype))[:, None]
        over_lanes = jax.vmap(self.function, (1, 0, tuple(0 if own else None for own in data.per_run)))
        return jax.vmap(over_lanes, (1, 0, None))(x, keys, leaves).astype(x.dtype)


@dataclasses.dataclass(frozen=True)
class Told:
    """The data are candidates `[rows, n]` and their values `[rows]`."""

    effects: frozenset[Any] = frozenset()

    def tile(self, structure: Structure, data: "Data", sampler: Sampler, run: Array, rows: Array) -> tuple[Tile, Array]:
        x, values = (
            (leaf if own else leaf[None]).at[run[None], rows].get(mode="clip").astype(sampler.mean.dtype)
            for leaf, own in data.pairs()
        )
        x = jnp.moveaxis(x, -1, 0)
        tile = sampling.adopt(structure, sampler, sampling.sample(structure, sampler, rows), x, rows < sampler.popsize)
        return tile, keep(jnp.isfinite(x).all(axis=0), values, jnp.inf)


@dataclasses.dataclass(frozen=True)
class Drawn:
    """For one run. The data are a `Tile`'s `z`, `x` and `stretch` as they were drawn, and the values, rows first."""

    effects: frozenset[Any] = frozenset()

    def tile(self, structure: Structure, data: "Data", sampler: Sampler, run: Array, rows: Array) -> tuple[Tile, Array]:
        z, x, stretch, values = jax.tree.map(
            lambda leaf: leaf.at[rows[:, 0]].get(mode="clip").T[..., None], data.leaves
        )
        return Tile(z, x, stretch), keep(jnp.isfinite(x).all(axis=0), values, jnp.inf)


Evaluator = Objective | Told | Drawn


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Data:
    """An evaluator's arrays. Those marked `per_run` have a leading axis of runs; the others are shared."""

    leaves: tuple[Array, ...] = ()
    per_run: tuple[bool, ...] = dataclasses.field(default=(), metadata={"static": True})

    def pairs(self) -> list[tuple[Array, bool]]:
        return list(zip(self.leaves, self.per_run, strict=True))


def one_value(value: Any) -> Array:
    """An objective's result as a scalar."""
    if not isinstance(value, float | int) and not hasattr(value, "dtype"):
        raise TypeError(f"fun must return one number, but it returned a {type(value).__name__}")
    scalar = jnp.asarray(checks.unmasked(value))
    if scalar.size != 1:
        raise ValueError(f"fun must return one number, but it returned shape {scalar.shape}; sum or average it")
    if jnp.iscomplexobj(scalar):
        raise TypeError("fun must return a real number, but it returned a complex one; take its abs or real part")
    return scalar.reshape(())


def traced_objective(fun: Callable[..., Any], x: Array, key_words: Array | None) -> tuple[Objective, tuple[Array, ...]]:
    """For the step's `fun(x)` or `fun(x, key)` if there is a key."""
    noisy = key_words is not None

    def value(x: Array, key: Array | None) -> Array:
        return one_value(fun(x, key) if noisy else fun(x))

    program, constants = trace(value, x, None if key_words is None else draws.wrap_keys(key_words))
    return Objective(program, len(constants), noisy), constants
