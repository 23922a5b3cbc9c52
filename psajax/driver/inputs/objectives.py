"""The caller's function, with its arguments, traced for JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax.batch.programs.compiling import compiled, compiler_options
from psajax.batch.programs.lapack import without_hangs
from psajax.batch.programs.tracing import Program, detached, key_type, trace
from psajax.batch.sources import Data, Objective, one_value, outputs_of
from psajax.driver.context import on_mesh, require_concrete
from psajax.driver.inputs.problem import Problem
from psajax.kernels.draws import wrap_keys


def checked_arguments(problem: Problem) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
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
    args, run_args = checked_arguments(problem)
    leaves, structure = jax.tree.flatten(args)
    shared = tuple(_as_data(leaf) for leaf in leaves if _is_passed(leaf))
    own, own_structure = jax.tree.flatten(jax.tree.map(_as_data, run_args))

    constraints, count = problem.constraints, 1 if request.vectorized else None

    def call(x: Array, key: Array | None, shared: tuple[Array, ...], own: list[Array]) -> tuple[Any, Any, Any]:
        """The point, the key and the arguments, as the caller's functions get them."""
        data = iter(shared)
        arguments = jax.tree.unflatten(structure, [next(data) if _is_passed(leaf) else leaf for leaf in leaves])
        if request.vectorized:
            x, key = x[None], None if key is None else key[None]
        return space.point(x), key, (*arguments, *jax.tree.unflatten(own_structure, own))

    def value(x: Array, *rest: Any) -> Array:
        point, key, arguments = call(x, *rest)
        values = constraints.values(point, key, arguments, count)
        result, values = constraints.joined(request.fun(point, *[key] * bool(request.noisy), *arguments), values)
        result = one_value(result).astype(x.dtype)
        result = -result if request.maximize else result
        if not constraints:
            return result
        problem.note_excesses(constraints.names(values, count))
        return outputs_of(result, constraints.excesses(values, count), x.dtype)

    def excesses(x: Array, *data: Any) -> Array:
        values = constraints.values(*call(x, None, *data), count)
        return jnp.ravel(constraints.excesses(values, count)).astype(x.dtype)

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
            f"fun{' or a constraint' * bool(constraints)} cannot be traced by JAX ({type(error).__name__}): "
            "pass jit=False for NumPy or plain Python code, or write it with jax.numpy"
        ) from error
    _require_64_bits_in_callbacks(program)
    objective = Objective(program, len(constants), bool(request.noisy), mesh)
    if constraints.stand_alone and mesh is None:
        objective, more = objective.with_gradients(excesses, examples[0], *examples[2:])
        constants = (*constants, *more)
    shared = (*constants, *shared)
    return objective, Data((*shared, *own), (False,) * len(shared) + (True,) * len(own))


def _require_64_bits_in_callbacks(program: Program) -> None:
    """XLA may call Python on a thread of its own, where only the setting of the whole process holds."""
    calls = [] if jax.enable_x64.get_global() else [call for call in program.callbacks if call.outvars]
    types = {str(getattr(atom.aval, "dtype", None)) for call in calls for atom in (*call.invars, *call.outvars)}
    if types & {"float64", "complex128", "int64", "uint64"}:
        raise ValueError(
            "fun passes 64-bit numbers through a callback, which dtype='float64' and jax.enable_x64 do not reach; "
            "start Python with JAX_ENABLE_X64=1, or use jit=False"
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


def value_at(objective: Objective, device: Any, data: Data, x: NDArray[Any], key_words: Any, run: int) -> NDArray[Any]:
    options = compiler_options(device, True, "fft" in objective.program.operations)
    with on_mesh(objective.mesh):
        return np.ravel(compiled(_value_at, objective, options=options)(data, x, key_words, np.int32(run)))


@without_hangs
def _value_at(objective: Objective, data: Data, x: Array, key_words: Array | None, run: Array) -> Array:
    leaves = tuple(leaf[run % len(leaf)] if own else leaf for leaf, own in data.pairs())
    return objective.function(x, None if key_words is None else wrap_keys(key_words), leaves)
