"""The residuals at given points in the caller's units, and their Jacobian."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax.batch import chunks
from psajax.batch.objective import Data
from psajax.compiler import Program, compiled, compiler_options, trace, without_hangs
from psajax.features.descents.marquardt import factor_of
from psajax.features.descents.offers import jacobians
from psajax.features.descents.squares import joined_leaves
from psajax.kernels.draws import wrap_keys
from psajax.runtime.context import on_mesh
from psajax.runtime.engines.host_objective import HostObjective
from psajax.solve.objectives import function_of
from psajax.solve.problem import Problem

_NUMBERS_IN_CACHE, _MOST_ON_A_CPU = 2**20, 256  # the second counts points

# The free coordinates [k, n], their keys' data or None, and their runs [k]
Points = tuple[NDArray[Any], Any, NDArray[Any]]
# The residuals; `[R, Qᵀr]` of each Jacobian, or NaN if JAX cannot give it; and how many residuals are not always 0
Factored = tuple[Any, NDArray[Any], NDArray[Any]]


@without_hangs
def _at_all(program: Program, at_once: int, constants: Any, data: Data, points: Points) -> Any:
    def of_points(cut: Any) -> Any:
        return jax.vmap(functools.partial(program, constants, data))(cut(points, 0))

    return chunks.in_chunks(of_points, len(points[0]), at_once, 0, points[0])


class Compiled:
    """For a JAX function."""

    def __init__(self, problem: Problem, mesh: Any) -> None:
        (function, self._data), space = function_of(problem), problem.space
        self._function = dataclasses.replace(function, point=lambda x: space.tree.unflatten(space.with_held(x)))
        self._problem, self._mesh = problem, mesh
        self._of_residuals: tuple[Program, Any] | None = None

    def _typed(self, points: Points) -> Points:
        return points[0].astype(self._problem.dtype), points[1], points[2].astype(np.int32)

    def _traced(self, at: Callable[..., Any], points: Points) -> tuple[Program, Any]:
        def at_one(data: Data, point: tuple[Array, Any, Array]) -> Any:
            x, words, run = point
            return at(x, None if words is None else wrap_keys(words), data.of_run(run))

        with on_mesh(self._mesh), self._problem.for_its_plan():
            return trace(at_one, self._data, jax.tree.map(operator.itemgetter(0), self._typed(points)))

    def _mapped(self, traced: tuple[Program, Any], points: Points) -> Any:
        program, constants = traced
        numbers = sum(each.size for each in program.types) * points[0].shape[1]  # at least a Jacobian's
        on_cpu = self._problem.devices[0].platform == "cpu"
        at_once = chunks.points_that_fit(program.peak_bytes, on_cpu)
        if on_cpu:
            at_once = min(at_once, max(_NUMBERS_IN_CACHE // numbers, 1), _MOST_ON_A_CPU)
        with on_mesh(self._mesh):
            options = compiler_options(self._problem.devices[0], True, program.has_fft)
            at_all = compiled(_at_all, program, at_once, options=options)
            return jax.device_get(at_all(constants, self._data, self._typed(points)))

    def residuals(self, points: Points) -> Any:
        self._of_residuals = self._of_residuals or self._traced(self._function.residuals, points)
        return self._mapped(self._of_residuals, points)

    def with_factors(self, points: Points) -> Factored:
        if self._problem.request.gradients is False:
            return _without_factors(self.residuals(points), points)

        def vector(x: Array, key: Array | None, arrays: Any) -> tuple[Array, Any]:
            residuals = self._function.residuals(x, key, arrays)
            flat = self._function.bound_to(arrays).vector(residuals).astype(x.dtype)
            return flat, (flat, residuals)

        def both(mode: Callable[..., Any], *given: Any) -> tuple[Any, Array, Array]:
            jacobian, (flat, residuals) = mode(vector, has_aux=True)(*given)
            return residuals, factor_of(jacobian, flat), jnp.sum((flat != 0) | jnp.any(jacobian != 0, axis=1))

        m, n = self._traced(vector, points)[0].types[0].size, points[0].shape[1]
        for mode in jacobians(m, n):
            try:
                traced = self._traced(functools.partial(both, mode), points)
            except Exception:  # each primitive that has no derivative says so in its own way
                continue
            return self._mapped(traced, points)  # type: ignore[no-any-return]
        return _without_factors(self.residuals(points), points)


def _without_factors(residuals: Any, points: Points) -> Factored:
    runs, n = points[0].shape
    return residuals, np.full((runs, n, n + 1), np.nan), np.zeros(runs, int)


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

    def with_factors(self, points: Points) -> Factored:
        return _without_factors(self.residuals(points), points)
