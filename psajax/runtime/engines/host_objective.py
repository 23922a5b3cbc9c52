"""The caller's Python function, called on the host."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from psajax import checks
from psajax.features.constraints.spelling import Constraints
from psajax.features.descents.squares import SumOfSquares, as_arrays, joined_leaves
from psajax.features.objectives import IF_A_TUPLE
from psajax.kernels.draws import wrap_keys
from psajax.runtime.context import require_concrete
from psajax.runtime.engines import workers
from psajax.solve import polish
from psajax.solve.evaluations import Points
from psajax.solve.inputs import labels
from psajax.solve.objectives import checked_arguments, on_mesh
from psajax.solve.problem import Problem
from psajax.solve.review.noise import RECENT_VALUES


def host_values(name: str, values: Any, count: int) -> NDArray[np.float64]:
    """`count` real numbers, NaN and infinity allowed."""
    wanted = "one number" if count == 1 else f"{count} numbers, one for each candidate"
    remedy = IF_A_TUPLE * (count == 1 and isinstance(values, tuple))
    require_concrete(values)
    try:
        array = np.asarray(checks.unmasked(values))
        if array.dtype.kind not in "biufV":
            raise ValueError
    except ValueError:
        raise TypeError(
            f"{name} must be {wanted}, not {values!r:.80}{remedy or '; use NaN for a failed evaluation'}"
        ) from None
    if array.size != count or (array.ndim and len(array) != count):
        raise ValueError(f"{name} must be {wanted}, but it has shape {array.shape}{remedy}")
    return array.astype(np.float64).reshape(count)


def with_excesses(
    problem: Problem, constraints: Constraints, values: NDArray[Any], found: list[Any], count: int | None
) -> tuple[Problem, NDArray[np.float64]]:
    """Return the problem with its constraints' names, and for each candidate its value and any excesses."""
    require_concrete(found)
    excesses = np.atleast_2d(constraints.excesses(found, count))
    if count is not None or problem.excesses is None or excesses.shape[1] != len(problem.excesses):
        problem = problem.with_excesses(constraints.names(found, count))
    return problem, np.column_stack([values, excesses]) if excesses.size else values


@dataclasses.dataclass(frozen=True)
class _WithConstraints:
    """`fun`'s value and the constraints' values from one call, which a worker can make."""

    fun: Callable[..., Any]
    constraints: Constraints
    noisy: bool
    count: int | None

    def __call__(self, point: Any, *rest: Any) -> tuple[Any, list[Any]]:
        key, arguments = (rest[0], rest[1:]) if self.noisy else (None, rest)
        copy = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, point)
        values = self.constraints.values(copy, key, arguments, self.count)
        return self.constraints.joined(self.fun(point, *rest), values)


class HostObjective:
    """It calls any Python function on live candidates, and serves as that function's `Evaluations`.

    Its `problem` is replaced by a new one when a call shows more of it.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._request = problem, problem.request
        self._args, self._run_args = checked_arguments(problem)
        self.noisy = problem.request.noisy
        self.may_be_constrained = bool(problem.constraints)
        self._recent = [collections.deque[Any](maxlen=RECENT_VALUES) for _ in range(problem.runs)]
        self._workers = workers.checked(self._request.workers)
        self._map: workers.Mapper | None = None
        self._first: tuple[NDArray[Any], NDArray[Any]] | None = None  # a point of the first run, and its residuals
        if self._request.workers is not None and self._request.vectorized:
            raise ValueError("workers splits a population into single calls; drop either it or vectorized=True")

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        with contextlib.nullcontext() if self._workers is None else workers.mapper(self._workers) as self._map:
            yield

    def _fun_of(self, run: int) -> Any:
        omitted = self.problem.omitted
        return self._request.fun if omitted is None else self._request.fun.without(omitted[run])

    def fill(self, outputs: list[Any], x: NDArray[Any], key_words: Any, run: int) -> None:
        """Put each value to be minimised in its place as it arrives, so that an exception loses none.

        With constraints it is an array, of the value and the excesses.
        """
        request, sign = self._request, self.problem.sign
        fun, constraints = self._fun_of(run), self.problem.constraints
        if constraints:
            fun = _WithConstraints(fun, constraints, bool(self.noisy), len(x) if request.vectorized else None)

        def receive(row: int | None, result: Any) -> None:
            if row is None:
                outputs[:] = self._outputs(labels.by_row_numbers(result), len(x))
            else:
                outputs[row] = sign * result if isinstance(result, float) else self._outputs(result, None)[0]

        self._call(fun, self.problem.space.complete(x.copy()), key_words, run, receive)  # fun may write into x
        self._recent[run].extend(outputs)

    def _call(
        self, fun: Any, x: NDArray[Any], key_words: Any, run: int, receive: Callable[[int | None, Any], None]
    ) -> None:
        """At the caller's coordinates. The row is None for the result of all."""
        request, tree, rest = self._request, self.problem.space.tree, self._args
        if self._run_args:
            rest += jax.tree.map(lambda leaf: leaf[run % self.problem.grid.seeds], self._run_args)
        keys = wrap_keys(key_words) if request.noisy else None
        if request.vectorized:
            with on_mesh(request.mesh):
                result = fun(tree.unflatten(x), *(() if keys is None else (keys,)), *rest)
            receive(None, result)
            return
        points = tree.unflatten(x) if tree.is_array else map(tree.unflatten, x)
        calls = zip(points) if keys is None else zip(points, keys, strict=True)
        with on_mesh(request.mesh):
            if self._map is None:
                for row, call in enumerate(calls):
                    receive(row, fun(*call, *rest))
            else:
                self._map(workers.Call(fun, rest), list(calls), receive)

    def _results(self, function: Any, x: NDArray[Any], key_words: Any, run: int) -> list[Any]:
        """Return what a function with the arguments of `fun` gives at free coordinates in the caller's units."""
        found: list[Any] = [None] * len(x)

        def receive(row: int | None, result: Any) -> None:
            if row is None:
                found[:] = (jax.tree.map(lambda leaf, i=i: _copied(leaf[i]), result) for i in range(len(x)))
            else:
                found[row] = jax.tree.map(_copied, result)

        self._call(function, self.problem.space.with_held(x.astype(self.problem.dtype)), key_words, run, receive)
        return found

    def vector(self, x: NDArray[Any], run: int) -> NDArray[np.float64]:
        """Return the residuals that count, at a point of the search."""
        space = self.problem.space
        (found,) = self._results(self._request.fun.residuals, space.complete(x[None])[:, space.free], None, run)
        return self._fun_of(run).vector(found).astype(np.float64)  # type: ignore[no-any-return]

    def try_first_point(self) -> tuple[bool, bool]:
        """Return whether some of its residuals are masked, and whether some are not finite. They are kept for later."""
        x, found = self.problem.first_point, []
        words = np.zeros((1, 2), np.uint32) if self.noisy else None
        with self.open():
            points = self.problem.space.complete(x[None].copy())
            self._call(self._request.fun.as_given, points, words, 0, lambda _, result: found.append(result))
        vector = joined_leaves(as_arrays(found[0]), np).astype(np.float64)
        self._first = (x, vector)
        return any(map(np.ma.is_masked, jax.tree.leaves(found))), not np.isfinite(vector).all()

    def count_residuals(self) -> int:
        """Return how many the first point had, or 0 if they were a lone failure."""
        assert self._first is not None
        vector = self._first[1]
        return 0 if len(vector) == 1 and not np.isfinite(vector[0]) else len(vector)

    def with_residuals(self, x: NDArray[Any], run: int, size: int) -> NDArray[np.float64]:
        """One point's value, and then its `size` residuals."""
        if self._first is not None and run == 0 and np.array_equal(x, self._first[0]):
            vector, self._first = self._fun_of(run).vector(self._first[1]), None
        else:
            vector = self.vector(x, run)
        if len(vector) != size and np.isfinite(vector).all():
            raise ValueError(
                f"residuals gave {size} numbers before, but now {len(vector)}; "
                "give equally many at every point, and NaN where it fails"
            )
        vector = vector if len(vector) == size else np.full(size, np.nan)
        return np.append(SumOfSquares.total(vector), vector)

    def _outputs(self, result: Any, count: int | None) -> NDArray[np.float64]:
        problem = self.problem
        if not problem.constraints:
            return problem.sign * host_values("the result of fun", result, count or 1)
        values = problem.sign * host_values("the result of fun", result[0], count or 1)
        self.problem, outputs = with_excesses(problem, problem.constraints, values, result[1], count)
        return outputs

    def _by_run(self, points: Points, at: Callable[[Any, Any, int], list[Any]]) -> list[Any]:
        """Return the results of `at(x, key_words, run)`, which is called for each run's points together."""
        with self.open():
            groups = np.split(np.arange(len(points.x)), np.flatnonzero(np.diff(points.runs)) + 1)
            return [found for rows in groups for found in at(*points.rows(rows)[:2], points.runs[rows[0]])]

    def one_by_one(self) -> "HostObjective":
        return self

    def outputs(self, points: Points) -> NDArray[Any]:
        def filled(x: NDArray[Any], key_words: Any, run: int) -> list[Any]:
            self.fill(outputs := [None] * len(x), x, key_words, run)
            return outputs

        with np.errstate(over="ignore"):
            return np.reshape(self._by_run(points, filled), (len(points.x), -1)).astype(points.x.dtype)

    def residuals(self, points: Points) -> Any:
        found = self._by_run(points, functools.partial(self._results, self._request.fun.residuals))
        # A failed evaluation may be a lone NaN.
        like = max(found, key=lambda each: joined_leaves(each, np).size)
        failed = jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), like)
        found = [each if joined_leaves(each, np).size == joined_leaves(like, np).size else failed for each in found]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)

    def factored(self, points: Points) -> None:
        return None

    def aux(self, points: Points) -> Any:
        found = self._by_run(points, functools.partial(self._results, self._request.aux))
        is_alike = len(set(map(jax.tree.structure, found))) == 1
        return jax.tree.map(lambda *leaves: _stacked(leaves), *found) if is_alike else _stacked(found)

    def recent_values(self, run: int) -> list[float]:
        return [np.ravel(outputs)[0] for outputs in self._recent[run]]

    def polished(self, x: Any, f: Any) -> tuple[Any, Any]:
        raise ValueError(polish.NEEDS_GRADIENTS)


def _copied(leaf: Any) -> Any:
    """Copy an array, since the function may fill the same one again."""
    return np.array(leaf) if isinstance(leaf, np.ndarray | jax.Array) else leaf


def _stacked(rows: Sequence[Any]) -> NDArray[Any]:
    """Stack numbers, text or arrays of one shape. Anything else becomes an array of objects."""
    is_plain = all(isinstance(row, np.ndarray) or np.isscalar(row) for row in rows)
    if is_plain and len({(np.shape(row), isinstance(row, str)) for row in rows}) == 1:
        return np.stack(rows)
    return np.fromiter(rows, object, len(rows))
