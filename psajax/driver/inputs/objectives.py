"""The caller's function, with its arguments, as the engines need it: traced for JAX, or called on the host."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax import checks
from psajax.batch.programs.compiling import compiled
from psajax.batch.programs.lapack import without_hangs
from psajax.batch.programs.tracing import detached, key_type, trace
from psajax.batch.sources import Data, Objective, one_value
from psajax.driver.context import on_mesh, require_concrete
from psajax.driver.engines import workers
from psajax.driver.engines.engine import compiler_options
from psajax.driver.inputs.problem import Problem
from psajax.kernels.draws import wrap_keys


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


def _is_passed(leaf: Any) -> bool:
    """Arrays and floats are passed to the compiled program. Ints, strings and the like may shape it."""
    return isinstance(leaf, Array | float) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc")


def _as_data(leaf: Any) -> Array:
    return jnp.asarray(detached(leaf))


def _explicit_mesh(arrays: Any) -> Any:
    """A mesh that is part of an array's type, so that a program with this array runs nowhere else."""
    meshes = (getattr(getattr(leaf, "sharding", None), "mesh", None) for leaf in jax.tree.leaves(arrays))
    return next((mesh for mesh in meshes if mesh is not None and not mesh.are_all_axes_auto), None)


def compiled_objective(problem: Problem) -> tuple[Objective, Data]:
    """Per-run data come back with one row per seed."""
    request, space = problem.request, problem.space
    if request.workers is not None:
        raise ValueError("workers applies to jit=False; a JAX objective is already evaluated in parallel")
    args, run_args = _arguments(problem)
    leaves, structure = jax.tree.flatten(args)
    shared = tuple(_as_data(leaf) for leaf in leaves if _is_passed(leaf))
    own, own_structure = jax.tree.flatten(jax.tree.map(_as_data, run_args))

    def value(x: Array, key: Array | None, shared: tuple[Array, ...], own: list[Array]) -> Array:
        data = iter(shared)
        arguments = jax.tree.unflatten(structure, [next(data) if _is_passed(leaf) else leaf for leaf in leaves])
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
    try:
        program, constants, mesh = _traced_where_it_runs(value, examples, request.mesh)
    except Exception as error:
        if not _needs_real_numbers(error):
            raise
        raise TypeError(
            f"fun cannot be traced by JAX ({type(error).__name__}): pass jit=False for NumPy or plain Python code, "
            "or write it with jax.numpy"
        ) from error
    shared = (*constants, *shared)
    return Objective(program, len(constants), bool(request.noisy), mesh), Data(
        (*shared, *own), (False,) * len(shared) + (True,) * len(own)
    )


def _traced_where_it_runs(value: Any, examples: tuple[Any, ...], callers_mesh: Any) -> tuple[Any, Any, Any]:
    """The program, its constants, and its mesh. It gets none if it can do without, so that the runs can be spread."""
    try:
        program, constants = trace(value, *examples)
    except Exception:
        if callers_mesh is None:
            raise
        mesh = callers_mesh
    else:
        require_concrete(constants)
        mesh = _explicit_mesh((constants, examples[2]))
        if mesh is None:
            return program, constants, None
    with on_mesh(mesh):
        return *trace(value, *examples), mesh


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
        self._args, self._run_args = _arguments(problem)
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


def value_at(objective: Objective, data: Data, x: NDArray[Any], key_words: Any, run: int) -> float:
    options = compiler_options(True, "fft" in objective.program.operations)
    with on_mesh(objective.mesh):
        return float(compiled(_value_at, objective, options=options)(data, x, key_words, np.int32(run)))


@without_hangs
def _value_at(objective: Objective, data: Data, x: Array, key_words: Array | None, run: Array) -> Array:
    leaves = tuple(leaf[run % len(leaf)] if own else leaf for leaf, own in data.pairs())
    return objective.function(x, None if key_words is None else wrap_keys(key_words), leaves)
