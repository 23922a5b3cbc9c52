"""Where a generation's values come from: a JAX objective, or the caller."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from psajax import checks
from psajax.batch.programs.tracing import Program, trace
from psajax.generation import sampling
from psajax.generation.constrained import judged
from psajax.generation.repair import Gradients
from psajax.generation.sampling import Sampler, Tile
from psajax.kernels import draws
from psajax.kernels.hints import computed_once, is_alone
from psajax.kernels.lanes import keep
from psajax.policy.structure import Structure
from psajax.space.constraints import NONE, Constraints

_LONGEST_GRADIENTS = 3000  # operations; XLA can take minutes over more, and nobody asked for the gradients


@dataclasses.dataclass(frozen=True)
class Objective:
    """One point's value, followed by its excesses if there are constraints.

    The program takes `constants` hoisted arrays, the point, a key if `noisy`, and arguments. The data hold those
    constants, then those of `gradients`, and then the arguments.
    """

    program: Program
    constants: int
    noisy: bool = False
    mesh: Any = None  # if the program itself is spread over devices
    gradients: Program | None = None  # the excesses and their gradients
    gradient_constants: int = 0

    @property
    def dtype(self) -> Any:
        return self.program.types[0].dtype

    @property
    def effects(self) -> frozenset[Any]:
        return self.program.effects

    def function(self, x: Array, key: Array | None, data: tuple[Array, ...]) -> Array:
        value: Array = self.program(data[: self.constants], x, key, data[self.constants + self.gradient_constants :])
        return value

    def gradients_in(self, data: "Data", run: Array) -> Gradients | None:
        if (program := self.gradients) is None:
            return None

        def at(x: Array, leaves: tuple[Array, ...]) -> Any:
            own = leaves[self.constants :]
            return program(own[: self.gradient_constants], x, own[self.gradient_constants :])

        return lambda x: jax.vmap(at, (1, data.axes), -1)(x, data.of_runs(run))

    def with_gradients(
        self, excesses: Callable[..., Array], x: Any, *examples: Any
    ) -> tuple["Objective", tuple[Array, ...]]:
        """And their constants. Without them if JAX cannot differentiate `excesses(x, *examples)`, or only at length."""
        if not self.program.types[0].shape:  # the constraints gave no values
            return self, ()
        is_tall = self.program.types[0].size > x.size
        for mode in (jax.jacfwd, jax.jacrev) if is_tall else (jax.jacrev, jax.jacfwd):
            both = mode(lambda *arguments: (excesses(*arguments),) * 2, has_aux=True)
            with contextlib.suppress(Exception):  # each primitive that has no derivative says so in its own way
                program, constants = trace(lambda *arguments, both=both: both(*arguments)[::-1], x, *examples)
                if program.length > _LONGEST_GRADIENTS:
                    break
                return dataclasses.replace(self, gradients=program, gradient_constants=len(constants)), constants
        return self, ()

    def tile(self, structure: Structure, data: "Data", sampler: Sampler, run: Array, rows: Array) -> tuple[Tile, Array]:
        tile = sampling.sample(structure, sampler, rows)
        keys = draws.keys(sampler.key, draws.Stream.NOISE, sampler.generation, rows) if self.noisy else None
        return judged(structure, sampler, rows, tile, self.values(data, run, tile.x, keys))

    def values(self, data: "Data", run: Array, x: Array, keys: Array | None) -> Array:
        """At `x [n, rows, lanes]`."""
        leaves = data.of_runs(run)
        if is_alone(x):
            leaves = tuple(leaf[0] if own else leaf for leaf, own in zip(leaves, data.per_run, strict=True))
            points, keys = computed_once(x[..., 0]), jax.tree.map(jnp.ravel, keys)
            values = jax.vmap(self.function, (1, 0, None))(points, keys, leaves)
            return computed_once(values.astype(points.dtype))[:, None]
        over_lanes = jax.vmap(self.function, (1, 0, data.axes))
        return jax.vmap(over_lanes, (1, 0, None))(x, keys, leaves).astype(x.dtype)


@dataclasses.dataclass(frozen=True)
class Told:
    """The data are candidates `[rows, n]` and their values `[rows]`, or outputs `[rows, 1 + m]`."""

    effects: frozenset[Any] = frozenset()

    def tile(self, structure: Structure, data: "Data", sampler: Sampler, run: Array, rows: Array) -> tuple[Tile, Array]:
        x, values = (
            (leaf if own else leaf[None]).at[run[None], rows].get(mode="clip").astype(sampler.mean.dtype)
            for leaf, own in data.pairs()
        )
        x = jnp.moveaxis(x, -1, 0)
        tile = sampling.adopt(structure, sampler, sampling.sample(structure, sampler, rows), x, rows < sampler.popsize)
        return judged(structure, sampler, rows, tile, _where_defined(x, values))


@dataclasses.dataclass(frozen=True)
class Drawn:
    """For one run. The data are a `Tile`'s `z`, `x` and `stretch` as they were drawn, and the values, rows first."""

    effects: frozenset[Any] = frozenset()

    def tile(self, structure: Structure, data: "Data", sampler: Sampler, run: Array, rows: Array) -> tuple[Tile, Array]:
        z, x, stretch, values = jax.tree.map(
            lambda leaf: leaf.at[rows[:, 0]].get(mode="clip").T[..., None], data.leaves
        )
        values = values if sampler.penalty is None else jnp.moveaxis(values, 0, -1)
        return judged(structure, sampler, rows, Tile(z, x, stretch), _where_defined(x, values))


def _where_defined(x: Array, values: Array) -> Array:
    is_finite = jnp.isfinite(x).all(axis=0)
    return keep(is_finite if values.ndim == 2 else is_finite[..., None], values, jnp.inf)


Evaluator = Objective | Told | Drawn


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Data:
    """An evaluator's arrays. Those marked `per_run` have a leading axis of runs; the others are shared."""

    leaves: tuple[Array, ...] = ()
    per_run: tuple[bool, ...] = dataclasses.field(default=(), metadata={"static": True})

    def pairs(self) -> list[tuple[Array, bool]]:
        return list(zip(self.leaves, self.per_run, strict=True))

    def of_runs(self, run: Array) -> tuple[Array, ...]:
        return tuple(leaf.at[run].get(mode="clip") if own else leaf for leaf, own in self.pairs())

    @property
    def axes(self) -> tuple[int | None, ...]:
        """For `vmap` over the runs."""
        return tuple(0 if own else None for own in self.per_run)


def one_value(value: Any) -> Array:
    """An objective's result as a scalar."""
    if not isinstance(value, float | int) and not hasattr(value, "dtype"):
        remedy = "; if it also returns constraints' values, pass constraints=True" * isinstance(value, tuple)
        raise TypeError(f"fun must return one number, but it returned a {type(value).__name__}{remedy}")
    scalar = jnp.asarray(checks.unmasked(value))
    if scalar.size != 1:
        raise ValueError(f"fun must return one number, but it returned shape {scalar.shape}; sum or average it")
    if jnp.iscomplexobj(scalar):
        raise TypeError("fun must return a real number, but it returned a complex one; take its abs or real part")
    return scalar.reshape(())


def outputs_of(value: Array, excesses: Any, dtype: Any) -> Array:
    if not excesses.size:
        return value
    return jnp.concatenate([value.astype(dtype)[None], jnp.ravel(excesses).astype(dtype)])


def traced_objective(
    fun: Callable[..., Any], x: Array, key_words: Array | None, constraints: Constraints = NONE
) -> tuple[Objective, tuple[Array, ...]]:
    """For the step's `fun(x)` or `fun(x, key)` if there is a key."""
    noisy = key_words is not None

    def value(x: Array, key: Array | None) -> Array:
        result = fun(x, key) if noisy else fun(x)
        if not constraints:
            return one_value(result)
        result, values = constraints.joined(result, constraints.values(x, key, ()))
        return outputs_of(one_value(result), constraints.excesses(values), x.dtype)

    def excesses(x: Array) -> Array:
        return jnp.asarray(constraints.excesses(constraints.values(x, None, ()))).astype(x.dtype)

    program, constants = trace(value, x, None if key_words is None else draws.wrap_keys(key_words))
    objective = Objective(program, len(constants), noisy)
    objective, more = objective.with_gradients(excesses, x) if constraints.stand_alone else (objective, ())
    return objective, (*constants, *more)
