"""The caller's function, with its arguments, as the engines need it: traced for JAX, or called on the host."""

import contextlib
import functools
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax import checks
from psajax.batch.fingerprint import fingerprint
from psajax.batch.sources import Data, Objective
from psajax.batch.tracing import key_type, one_value, trace
from psajax.core.draws import wrap_keys
from psajax.driver.problem import Problem


def _arguments(problem: Problem) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The shared and the per-seed arguments. As in SciPy, what is not a tuple is one argument."""
    request = problem.request
    if not callable(request.fun):
        raise TypeError(f"fun must be a function, not a {type(request.fun).__name__}")
    args, run_args = (value if isinstance(value, tuple) else (value,) for value in (request.args, request.run_args))
    if run_args and request.runs is None:
        raise ValueError("run_args needs runs=N; for a single run use args")
    run_args = tuple(np.asarray(arg) if isinstance(arg, list) and np.isscalar(arg[0]) else arg for arg in run_args)
    for leaf in jax.tree.leaves(run_args):
        if np.shape(leaf)[:1] != (problem.seeds,):
            raise ValueError(
                f"run_args need a leading axis of runs = {problem.seeds}, but one has shape {np.shape(leaf)}"
            )
    return args, run_args


def _is_data(leaf: Any) -> bool:
    """Arrays and floats are passed to the compiled program. Ints, strings and the like may shape it."""
    return isinstance(leaf, Array | float) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc")


def compiled_objective(problem: Problem) -> tuple[Objective, Data]:
    """Per-run data come back with one row per seed."""
    request, space = problem.request, problem.space
    if request.workers is not None:
        raise ValueError("workers applies to jit=False; a JAX objective is already evaluated in parallel")
    args, run_args = _arguments(problem)
    leaves, structure = jax.tree.flatten(args)
    shared = tuple(jnp.asarray(leaf) for leaf in leaves if _is_data(leaf))
    own, own_structure = jax.tree.flatten(jax.tree.map(jnp.asarray, run_args))

    def value(x: Array, key: Array | None, shared: tuple[Array, ...], own: list[Array]) -> Array:
        data = iter(shared)
        arguments = jax.tree.unflatten(structure, [next(data) if _is_data(leaf) else leaf for leaf in leaves])
        leading = (space.point(x), key) if request.noisy else (space.point(x),)
        if request.vectorized:
            leading = jax.tree.map(lambda leaf: leaf[None], leading)
        result = one_value(request.fun(*leading, *arguments, *jax.tree.unflatten(own_structure, own))).astype(x.dtype)
        return -result if request.maximize else result

    examples = (
        jax.ShapeDtypeStruct((space.dim,), space.dtype),
        key_type() if request.noisy else None,
        shared,
        [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in own],
    )
    static = fingerprint([None if _is_data(leaf) else leaf for leaf in leaves])
    setting = (space.identity(), structure, own_structure, static, request.vectorized, request.maximize)
    try:
        program, constants = trace(value, examples, request.fun, setting)
    except Exception as error:
        if not _needs_real_numbers(error):
            raise
        raise TypeError(
            f"fun cannot be traced by JAX ({type(error).__name__}): pass jit=False for NumPy or plain Python code, "
            "or write it with jax.numpy"
        ) from error
    shared = (*constants, *shared)
    return Objective(program, bool(request.noisy)), Data((*shared, *own), (False,) * len(shared) + (True,) * len(own))


def _needs_real_numbers(error: BaseException | None) -> bool:
    if error is None:
        return False
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    signs = ("Tracer", "JAX arrays are immutable")
    return any(sign in str(error) for sign in signs) or _needs_real_numbers(error.__cause__)


def host_values(name: str, values: Any, count: int) -> NDArray[np.float64]:
    """`count` real numbers, NaN and infinity allowed."""
    wanted = "one number" if count == 1 else f"{count} numbers, one for each candidate"
    try:
        array = np.asarray(values)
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
        self._args, self._run_args = _arguments(problem)
        self._executor: Executor | None = None
        self.noisy = bool(problem.request.noisy)
        workers = self._request.workers
        self._threads = 1 if workers is None or hasattr(workers, "submit") else checks.whole("workers", workers)
        if workers is not None and self._request.vectorized:
            raise ValueError("workers splits a population into single calls; drop either it or vectorized=True")

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        if hasattr(self._request.workers, "submit"):
            self._executor = self._request.workers  # type: ignore[assignment]
        elif self._threads > 1:
            x64 = jnp.result_type(float) == np.float64  # a setting of this thread alone
            self._executor = ThreadPoolExecutor(self._threads, initializer=lambda: jax.enable_x64(x64).__enter__())
        try:
            yield
        finally:
            if self._threads > 1 and self._executor is not None:
                self._executor.shutdown(wait=False, cancel_futures=True)

    def fill(self, values: NDArray[np.float64], x: NDArray[Any], key_words: Any, run: int) -> None:
        """Write the values to be minimised as they arrive, so that an exception loses none."""
        request, space, sign = self._request, self._problem.space, self._problem.sign
        rest = self._args
        if self._run_args:
            rest += jax.tree.map(lambda leaf: leaf[run % self._problem.seeds], self._run_args)
        x = space.complete(x.copy())  # fun may write into its argument
        keys = wrap_keys(key_words) if request.noisy else None
        if request.vectorized:
            result = request.fun(space.tree.unflatten(x), *(() if keys is None else (keys,)), *rest)
            values[:] = sign * host_values("the result of fun", result, len(x))
            return
        points = space.tree.unflatten(x) if space.tree.is_array else map(space.tree.unflatten, x)
        calls = zip(points) if keys is None else zip(points, keys, strict=True)
        futures = [] if self._executor is None else [self._executor.submit(request.fun, *c, *rest) for c in calls]
        results = (future.result() for future in futures) if futures else (request.fun(*c, *rest) for c in calls)
        try:
            for row, value in enumerate(results):
                values[row] = sign * (
                    value if isinstance(value, float) else host_values("the result of fun", value, 1)[0]
                )
        finally:
            for future in futures:
                future.cancel()

    def value_at(self, x: NDArray[Any]) -> float:
        """The first run's objective at `x`."""
        values = np.empty(1)
        self.fill(values, x[None], None, 0)
        return float(values[0])


@functools.partial(jax.jit, static_argnums=0)
def value_at(objective: Objective, data: Data, x: Array) -> Array:
    """The first run's objective at `x`."""
    leaves = tuple(leaf[0] if own else leaf for leaf, own in data.pairs())
    return objective.function(x, None, leaves)
