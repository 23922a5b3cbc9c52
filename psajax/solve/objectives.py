"""This module binds the caller's function to its arguments, and traces it for JAX."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax import checks
from psajax.arrays import example, example_key
from psajax.batch.objective import Data, Objective
from psajax.compiler import Program, detached
from psajax.features.objectives import Function
from psajax.solve.inputs import descents, precision, traces
from psajax.solve.inputs.arguments import as_tuple, differing_data, is_passed
from psajax.solve.problem import Problem


def on_mesh(mesh: Any) -> Any:
    """Return a context that sets this mesh, or does nothing for None."""
    return contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh)


def checked_arguments(problem: Problem) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Check `fun` and its arguments, and return the shared `args` and the per-seed `run_args` as tuples."""
    request = problem.request
    if not callable(request.fun):
        raise TypeError(f"fun must be a function, not a {type(request.fun).__name__}")
    args, run_args = problem.grid.first_args(request), as_tuple(request.run_args)
    if run_args and request.runs is None:
        raise ValueError("run_args needs runs=N; for a single run use args")
    run_args = tuple(
        np.asarray(arg) if isinstance(arg, list) and all(map(np.isscalar, arg[:1])) else arg for arg in run_args
    )
    for leaf in jax.tree.leaves(run_args):
        if np.shape(leaf)[:1] != (problem.grid.seeds,):
            raise ValueError(
                f"run_args need a leading axis of runs = {problem.grid.seeds}, but one has shape {np.shape(leaf)}"
            )
    return args, run_args


def _as_data(leaf: Any) -> Array:
    return jnp.asarray(detached(leaf))


def _explicit_mesh(arrays: Any) -> Any:
    """Return a mesh that is part of some array's type, or None. A program with that array can run nowhere else."""
    meshes = (
        getattr(getattr(leaf, "sharding", None), "mesh", None)
        for leaf in jax.tree.leaves(arrays)
        if not checks.is_traced(leaf)
    )
    return next((mesh for mesh in meshes if mesh is not None and not mesh.are_all_axes_auto), None)


def _swept_arguments(problem: Problem) -> dict[int, Array]:
    """Map the place of each leaf of `args` that differs between cells to an array with a row for each run."""
    if "args" not in problem.grid.values:
        return {}
    columns = differing_data(problem.grid.values["args"])
    assert columns is not None
    return {
        place: jnp.asarray(
            problem.grid.for_each_run("args", column), problem.dtype if type(column[0]) is float else None
        )
        for place, column in columns.items()
    }


def function_of(problem: Problem) -> tuple[Function, Data]:
    """Return the problem's `Function`, and the arrays among its arguments as `Data`.

    An array that differs between runs has a row for each seed, or a row for each run.
    """
    request, space = problem.request, problem.space
    if request.workers is not None:
        raise ValueError("workers applies to jit=False; a JAX objective is already evaluated in parallel")
    args, run_args = checked_arguments(problem)
    if not jax.enable_x64.value:
        for name, given in (("args", args), ("run_args", run_args), ("grid['args']", problem.grid.values.get("args"))):
            precision.require_intact(name, given)
    leaves, structure = jax.tree.flatten(args)
    swept = _swept_arguments(problem)
    shared = {place: _as_data(leaf) for place, leaf in enumerate(leaves) if is_passed(leaf) and place not in swept}
    own, own_structure = jax.tree.flatten(jax.tree.map(_as_data, run_args))

    def arguments(arrays: tuple[Array, ...]) -> tuple[Any, ...]:
        passed = dict(zip([*shared, *swept], arrays, strict=False))
        common = jax.tree.unflatten(structure, [passed.get(place, leaf) for place, leaf in enumerate(leaves)])
        return *common, *jax.tree.unflatten(own_structure, arrays[len(passed) :])

    function = problem.function(
        request.fun,
        request.noisy,
        problem.constraints,
        bool(request.vectorized),
        bool(request.maximize),
        space.point,
        arguments,
    )
    data = Data.of(tuple(shared.values()), (*swept.values(), *own))
    if (omitted := problem.omitted) is None:
        return function, data
    differs = problem.runs > 1 and (checks.is_traced(omitted) or bool((omitted != omitted[0]).any()))
    data = Data((*data.leaves, jnp.asarray(omitted if differs else omitted[0])), (*data.per_run, differs))
    return dataclasses.replace(function, omits=True), data


def function_in_callers_units(problem: Problem) -> tuple[Function, Data]:
    """Return the function and its data, for free coordinates in the caller's units and not their logarithms."""
    (function, data), space = function_of(problem), problem.space
    return dataclasses.replace(function, point=lambda x: space.tree.unflatten(space.with_held(x))), data


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """This is a problem whose function has been traced. `solve/solver.py` has the functions that run it."""

    problem: Problem  # with what the trace has shown
    objective: Objective
    data: Data
    sides_of_equalities: NDArray[Any]  # for each excess, 1 or −1 for a side of an equality, and 0 for an inequality

    @staticmethod
    def of(problem: Problem) -> "Solver":
        """Trace the problem's function, and the derivatives that its descents need."""
        (function, data), request, space, noted = function_of(problem), problem.request, problem.space, []
        function = dataclasses.replace(function, note_excesses=lambda *facts: noted.append(facts))
        examples = (example((space.dim,), space.dtype), example_key() if request.noisy else None, data.examples())
        objective, constants = _faithfully_traced(function, examples, request.mesh)
        names, sides = noted[0] if noted else (None, np.zeros(0, int))
        problem = problem if names is None else problem.with_excesses(names)
        if problem.may_descend:
            with on_mesh(objective.mesh), problem.for_its_plan():
                whole = space.whole[space.free]
                walker, objective, more = descents.offered(function, request, whole, objective, *examples[::2])
            problem, constants = problem.descending_with(walker), constants + more
        return Solver(problem, objective, data.after(constants), sides)


def _faithfully_traced(function: Function, examples: Any, mesh: Any) -> tuple[Objective, tuple[Array, ...]]:
    """Return the objective and its constants, or raise an error that says why JAX cannot stand in for the function."""
    random_states = traces.random_states()
    try:
        objective, constants = _traced_where_it_runs(function, examples, mesh)
    except Exception as error:
        if "masked arrays are not supported" in str(error):
            raise TypeError("fun closes over a masked array, which JAX refuses; pass that array in args") from error
        if not _needs_concrete_values(error):
            raise
        raise TypeError(
            f"fun{' or a constraint' * bool(function.constraints)} cannot be traced by JAX ({type(error).__name__}): "
            "pass jit=False for NumPy or plain Python code, or write it with jax.numpy and pass any pandas "
            "objects in args"
        ) from error
    with on_mesh(objective.mesh):
        traces.require_faithful(function, examples, objective.program, constants[: objective.constants], random_states)
    _require_64_bits_in_callbacks(objective.program)
    return objective, constants


def _require_64_bits_in_callbacks(program: Program) -> None:
    """Refuse 64-bit numbers in a callback, unless 64-bit mode is on for the whole process.

    XLA may call Python on a thread of its own, where only that setting holds.
    """
    if not jax.enable_x64.get_global() and program.dtypes_through_python & {"float64", "complex128", "int64", "uint64"}:
        raise ValueError(
            "fun passes 64-bit numbers through a callback, which dtype='float64' and jax.enable_x64 do not reach; "
            "start Python with JAX_ENABLE_X64=1, or use jit=False"
        )


def _traced_where_it_runs(
    function: Function, examples: tuple[Any, Any, Any], callers_mesh: Any
) -> tuple[Objective, tuple[Array, ...]]:
    """Trace the function, with a mesh only if it needs one, since without one the runs can be spread over devices."""
    try:
        objective, constants = function.traced(*examples)
    except Exception:
        if callers_mesh is None:
            raise
        mesh = callers_mesh
    else:
        mesh = _explicit_mesh((constants, examples[2]))
        if mesh is None:
            return objective, constants
    with on_mesh(mesh):
        return function.traced(*examples, mesh=mesh)


def _needs_concrete_values(error: BaseException | None) -> bool:
    """Say whether an error, or one of its causes, comes from code that cannot work on traced values."""
    if error is None:
        return False
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    signs = ("Tracer", "JAX arrays are immutable")
    return any(sign in str(error) for sign in signs) or _needs_concrete_values(error.__cause__)
