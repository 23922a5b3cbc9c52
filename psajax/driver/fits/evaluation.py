"""The residuals at given points in the caller's units, and their Jacobian."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from psajax.batch.objective import Data
from psajax.compiler import Program, compiled, compiler_options, trace, without_hangs
from psajax.driver.context import on_mesh
from psajax.driver.engines.host_objective import HostObjective
from psajax.driver.inputs.objectives import function_of
from psajax.driver.inputs.problem import Problem
from psajax.features.descents.marquardt import factor_of
from psajax.features.descents.offers import jacobians
from psajax.features.descents.squares import joined_leaves
from psajax.kernels.draws import wrap_keys

_NUMBERS_AT_ONCE = 2**20  # of Jacobians

# The free coordinates [k, n], their keys' data or None, and their runs [k]
Points = tuple[NDArray[Any], Any, NDArray[Any]]


@without_hangs
def _at_all(program: Program, at_once: int, constants: Any, data: Data, points: Points) -> Any:
    count = len(points[0])
    size = max(each for each in range(1, min(at_once, count) + 1) if count % each == 0)  # so it compiles once
    return lax.map(functools.partial(program, constants, data), points, batch_size=size if size > 1 else None)


class Compiled:
    """For a JAX function."""

    def __init__(self, problem: Problem, mesh: Any) -> None:
        (function, self._data), space = function_of(problem), problem.space
        self._function = dataclasses.replace(function, point=lambda x: space.tree.unflatten(space.with_held(x)))
        self._problem, self._mesh = problem, mesh

    def _mapped(self, at: Callable[..., Any], points: Points, at_once: int) -> Any:
        def at_one(data: Data, point: tuple[Array, Any, Array]) -> Any:
            x, words, run = point
            return at(x, None if words is None else wrap_keys(words), data.of_run(run))

        points = (points[0].astype(self._problem.dtype), points[1], points[2].astype(np.int32))
        with on_mesh(self._mesh):
            program, constants = trace(at_one, self._data, jax.tree.map(operator.itemgetter(0), points))
            options = compiler_options(self._problem.devices[0], True, program.has_fft)
            return jax.device_get(compiled(_at_all, program, at_once, options=options)(constants, self._data, points))

    def residuals(self, points: Points) -> Any:
        return self._mapped(self._function.residuals, points, 64)

    def with_factors(self, points: Points) -> tuple[Any, NDArray[Any] | None]:
        """The residuals, and R of each Jacobian if JAX can give it."""
        n = points[0].shape[1]

        def both(mode: int, x: Array, key: Array | None, arrays: Any) -> tuple[Any, Array]:
            def vector(x: Array, arrays: Any) -> tuple[Array, Any]:
                residuals = self._function.residuals(x, key, arrays)
                return joined_leaves(residuals, jnp).astype(x.dtype), residuals

            m = jax.eval_shape(vector, x, arrays)[0].size
            jacobian, residuals = jacobians(m, n)[mode](vector, has_aux=True)(x, arrays)
            return residuals, factor_of(jacobian, jnp.zeros_like(jacobian[:, 0]))[:, :-1]

        for mode in range(2) if self._problem.request.gradients is not False else ():
            with contextlib.suppress(Exception):  # each primitive that has no derivative says so in its own way
                return self._mapped(functools.partial(both, mode), points, max(_NUMBERS_AT_ONCE // (1000 * n), 1))  # type: ignore[no-any-return]
        return self.residuals(points), None


class OnHost:
    def __init__(self, objective: HostObjective) -> None:
        self._objective = objective

    def residuals(self, points: Points) -> Any:
        x, words, runs = points
        found: list[Any] = []
        with self._objective.open():
            for rows in np.split(np.arange(len(runs)), np.flatnonzero(np.diff(runs)) + 1):
                found += self._objective.residuals(x[rows], None if words is None else words[rows], runs[rows[0]])
        # A failed evaluation may be a lone NaN.
        like = max(found, key=lambda each: joined_leaves(each, np).size)
        failed = jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), like)
        found = [each if joined_leaves(each, np).size == joined_leaves(like, np).size else failed for each in found]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)

    def with_factors(self, points: Points) -> tuple[Any, None]:
        return self.residuals(points), None
