"""This module joins problems of one dimension into one objective, so that they share one compiled program.

A `lax.switch` in that objective picks the problem, which is the same for all runs of a batch.
"""

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psajax import compiler
from psajax.bench.problems import Problem
from psajax.features.objectives import one_value
from psajax.runtime.context import devices_for


def seed_of(seed: int, problem: Problem, dim: int) -> int:
    """Return the seed for one problem in one dimension. It depends on neither the algorithm nor the other problems."""
    return int(np.random.SeedSequence([seed, zlib.crc32(str(problem.name).encode()), dim]).generate_state(1)[0])


def _errors(problem: Problem, instance: tuple[Any, ...], x: Array, key: Array | None) -> Array:
    """Return by how much the value at `x` exceeds the optimum. A noisy problem gives the noisy and the true error."""
    error = one_value(problem.fun(x, *instance)).astype(x.dtype) - problem.optimum
    if problem.noisy is None:
        return error
    return jnp.stack([one_value(problem.noisy(x, key, *instance)).astype(x.dtype) - problem.optimum, error])


def _prepared(problem: Problem, dim: int, runs: int, seed: int) -> tuple[Callable[..., Array], list[Array]]:
    """Split a problem into tables of all that depends only on each run's instance, and a function for the rest.

    The function is `errors(row, x, key)`, where `row` holds one run's row of each table.
    """

    def instance(key: Array) -> tuple[Any, ...]:
        return () if problem.instance is None else (problem.instance(key, dim),)

    key, x = compiler.key_type(), jax.ShapeDtypeStruct((dim,), float)
    # Gallagher's functions would otherwise draw and shuffle their peaks in every generation.
    halves = compiler.split(
        lambda own, *rest: _errors(problem, instance(own), *rest), key, x, None if problem.noisy is None else key
    )

    options = compiler.compiler_options(devices_for(on_host=False)[0], small_job=True, runs_once=True)

    @functools.partial(jax.jit, compiler_options=options or None)
    @compiler.without_hangs
    def tables(first: Array) -> list[Array]:
        return jax.vmap(lambda run: halves.early(jax.random.fold_in(first, run)))(jnp.arange(runs))

    return halves.late, tables(jax.random.key(seed_of(seed, problem, dim), impl="threefry2x32"))


class Suite:
    """This holds several problems, which must be all noisy or all noiseless, with an instance of each for every run.

    Run i has the same instance however many runs there are.
    """

    def __init__(self, problems: Sequence[Problem], dim: int, runs: int, seed: int) -> None:
        functions, self._tables = zip(*(_prepared(problem, dim, runs, seed) for problem in problems), strict=True)

        def branch(place: int, tables: Any, run: Array, x: Array, key: Array | None) -> Array:
            return functions[place]([table.at[run].get(mode="clip") for table in tables[place]], x, key)  # type: ignore[no-any-return]

        @jax.jit
        def errors(place: Array, *operands: Any) -> Any:
            return lax.switch(place, [functools.partial(branch, each) for each in range(len(functions))], *operands)

        self._errors = errors

    def objective(self, place: int) -> Callable[..., Array]:
        """Return the objective of the problem at index `place`, as `fun(x, run)`, or `fun(x, key, run)` if noisy."""
        which = jnp.asarray(place, jnp.int32)  # an array is data, so another index compiles nothing

        def fun(x: Array, *rest: Array) -> Array:
            return self._errors(which, self._tables, rest[-1], x, rest[0] if len(rest) > 1 else None)  # type: ignore[no-any-return]

        return fun
