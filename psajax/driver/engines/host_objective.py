"""The caller's Python function, called on the host."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from psajax import checks
from psajax.driver.context import on_mesh, require_concrete
from psajax.driver.engines import workers
from psajax.driver.inputs.objectives import checked_arguments
from psajax.driver.inputs.problem import Problem
from psajax.kernels.draws import wrap_keys


def host_values(name: str, values: Any, count: int) -> NDArray[np.float64]:
    """`count` real numbers, NaN and infinity allowed."""
    wanted = "one number" if count == 1 else f"{count} numbers, one for each candidate"
    require_concrete(values)
    try:
        array = np.asarray(checks.unmasked(values))
        if array.dtype.kind not in "biufV":
            raise ValueError
    except ValueError:
        raise TypeError(f"{name} must be {wanted}, not {values!r:.80}; use NaN for a failed evaluation") from None
    if array.size != count or (array.ndim and len(array) != count):
        raise ValueError(f"{name} must be {wanted}, but it has shape {array.shape}")
    return array.astype(np.float64).reshape(count)


class HostObjective:
    """Calls any Python function on live candidates."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._request = problem, problem.request
        self._args, self._run_args = checked_arguments(problem)
        self.noisy = bool(problem.request.noisy)
        self._workers = workers.checked(self._request.workers)
        self._map: workers.Mapper | None = None
        if self._request.workers is not None and self._request.vectorized:
            raise ValueError("workers splits a population into single calls; drop either it or vectorized=True")

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        with contextlib.nullcontext() if self._workers is None else workers.mapper(self._workers) as self._map:
            yield

    def fill(self, values: NDArray[np.float64], x: NDArray[Any], key_words: Any, run: int) -> None:
        """Write the values to be minimised as they arrive, so that an exception loses none."""
        request, space, sign = self._request, self._problem.space, self._problem.sign
        rest = self._args
        if self._run_args:
            rest += jax.tree.map(lambda leaf: leaf[run % self._problem.seeds], self._run_args)
        x = space.complete(x.copy())  # fun may write into its argument
        keys = wrap_keys(key_words) if request.noisy else None
        if request.vectorized:
            with on_mesh(request.mesh):
                result = request.fun(space.tree.unflatten(x), *(() if keys is None else (keys,)), *rest)
            values[:] = sign * host_values("the result of fun", result, len(x))
            return
        points = space.tree.unflatten(x) if space.tree.is_array else map(space.tree.unflatten, x)
        calls = zip(points) if keys is None else zip(points, keys, strict=True)
        results = (request.fun(*call, *rest) for call in calls)
        if self._map is not None:
            results = self._map(workers.Call(request.fun, rest), list(calls))
        with contextlib.closing(results), on_mesh(request.mesh):
            for row, value in enumerate(results):
                values[row] = sign * (
                    value if isinstance(value, float) else host_values("the result of fun", value, 1)[0]
                )

    def value_at(self, x: NDArray[Any], key_words: Any, run: int) -> float:
        values = np.empty(1)
        with self.open():
            self.fill(values, x[None], None if key_words is None else key_words[None], run)
        with np.errstate(over="ignore"):
            return float(values.astype(x.dtype)[0])
