"""This module reads a result's fields from the runs' state, without evaluating anything, and builds the `Result`."""

from typing import Any

import jax
import numpy as np

from psajax.arrays import namespace
from psajax.compiler import disk_cached
from psajax.generation.stage import Report
from psajax.solve.problem import Problem
from psajax.solve.results.result import PER_RUN, Result, as_fields
from psajax.state.run import State
from psajax.state.space import Everywhere
from psajax.state.status import RUNNING, Status


def of_state(problem: Problem, state: State, reason: Status = Status.RUNNING) -> Report:
    """Return the fields that follow from the state alone. `reason` is the status of the runs that could go on.

    Points are flat and in the caller's units. `fun` is the value that was minimised.
    """
    xp, structure, best_f = namespace(state), problem.structure, state.best_f
    ended = xp.where(state.generation >= problem.max_generations, int(Status.MAX_GENERATIONS), int(reason))
    status, has_value = xp.where(state.status == RUNNING, ended, state.status).astype(np.int32), best_f < np.inf
    may_be_constrained = bool(problem.constraints) and problem.excesses != ()
    report = {
        "mean": state.search.mean,
        "fun": best_f,
        "violation": xp.where(has_value | (not may_be_constrained), 0, np.inf).astype(best_f.dtype),
        "status": status,
        "success": (status == int(Status.XTOL)) | (status == int(Status.FTOL)),
        "nfev": state.evaluations.astype(int),
        "njev": xp.zeros_like(status, int),
        "nit": state.generation.astype(int),
        "sigma": state.sigma,
        "spread": state.spread,
        "popsize": state.popsize,
        "restarts": xp.zeros_like(status),
    }
    for stage in state.stages:
        report |= stage.report(structure, state, report)
    if problem.has_target:
        is_met = xp.asarray(state.attained) <= problem.params.target.astype(best_f.dtype)
        report["success"] = is_met & (has_value | (not problem.excesses))
        report["status"] = xp.where(report["success"], np.int32(Status.TARGET), status)
    elif any(stage.collapses for stage in structure.stages):
        report["success"] = xp.zeros_like(has_value)
    mean = report["mean"]
    if xp is not np:
        mean = _folded(state.space, mean)
    elif not isinstance(state.space, Everywhere):  # only the means go to the device, which need not hold all matrices
        device = problem.request.devices[0]
        mean = np.asarray(disk_cached(_folded, place=device)(*jax.device_put((state.space, mean), device)))
    return report | {
        "x": problem.space.complete(state.best_x),
        "mean": problem.space.complete(mean),
        "success": report["success"] & (report["violation"] == 0),
    }


def _folded(space: Any, x: Any) -> Any:
    """Map unbounded means into the box. It is a named function so that its program can be cached on disk."""
    return space.fold(x)


def result_of(problem: Problem, report: Report) -> Result:
    """Give the fields the axes of the grid and the runs, and the points the structure of `x0`."""

    def shaped(array: Any) -> Any:
        # A copy, so that the caller may change it and the search can still go on from its state.
        array = array.copy() if isinstance(array, np.ndarray) else array
        return array.reshape((*problem.grid.shape, *array.shape[1:]))

    report = report | {"fun": problem.sign * report["fun"], "feasible": report["violation"] == 0}
    fields, tree = jax.tree.map(shaped, report), problem.space.tree
    return Result(
        x=tree.unflatten(fields.pop("x")),
        mean=tree.unflatten(fields.pop("mean")),
        **as_fields({name: fields.pop(name) for name in PER_RUN}),
        **{name: jax.tree.map(lambda leaf: leaf[()], fields.pop(name, None)) for name in ("residuals", "aux")},
        grid=problem.grid.labels,
        _notes={name[1:]: fields.pop(name) for name in list(fields) if name.startswith("_")},
        _features={name: array[()] for name, array in fields.items()},
        _excesses=problem.excesses or (),
    )
