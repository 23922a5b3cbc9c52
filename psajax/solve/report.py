"""From the runs' state to a `Result`, and back to a state that can go on."""

from typing import Any

import jax
import numpy as np

from psajax.compiler import kept
from psajax.features.constraints.stage import finding_of
from psajax.features.descents.stage import derivatives_of
from psajax.features.milestones import reached_at
from psajax.features.restarts.state import has_restarts, restarts_of
from psajax.runtime.history import Columns
from psajax.solve.problem import Problem
from psajax.solve.results.result import Result, as_fields
from psajax.state import storage
from psajax.state.run import State
from psajax.state.space import Everywhere
from psajax.state.status import Status

SIGNED = ("best_f", "generation_best")
FINGERPRINT = "fun fingerprint"  # among a result's identity
_LIMITS = (Status.MAX_EVALS, Status.MAX_GENERATIONS, Status.TIME_LIMIT, Status.NO_IMPROVEMENT)


def _folded(space: Any, x: Any) -> Any:
    return space.fold(x)


def _mean_and_spread(state: State, device: Any) -> tuple[Any, Any]:
    """The matrices stay on the host: one device need not hold those of all runs."""
    mean: Any = restarts_of(state).leader.mean if has_restarts(state) else state.search.mean
    if not isinstance(state.space, Everywhere):
        mean = np.asarray(kept(_folded, place=device)(*jax.device_put((state.space, mean), device)))
    return mean, state.spread


def result_of(
    problem: Problem,
    state: State,
    reason: Status = Status.RUNNING,
    history: Columns | None = None,
    best: tuple[Any, Any] | None = None,
) -> Result:
    """`reason` is the status of the runs that could go on; `best` replaces the state's best points and values."""
    best_x, best_f = best or (state.best_x, state.best_f)
    finding, restarts = finding_of(state), restarts_of(state) if has_restarts(state) else None
    mean, spread = _mean_and_spread(state, problem.devices[0])
    status, could_go_on = np.array(state.status), state.status == int(Status.RUNNING)
    np.copyto(status, int(reason), where=could_go_on)
    np.copyto(status, int(Status.MAX_GENERATIONS), where=could_go_on & (state.generation >= problem.max_generations))
    if problem.has_target:
        attained = np.asarray(state._replace(best_f=best_f).attained)
        success = (attained <= problem.params.target.astype(best_f.dtype)) & ((best_f < np.inf) | (finding is None))
        status = np.where(success, np.int32(Status.TARGET), status)
    elif any(stage.collapses for stage in problem.structure.stages):
        success = np.zeros_like(status, bool)
    elif restarts is None:
        success = (status == int(Status.XTOL)) | (status == int(Status.FTOL))
    else:
        # Without a matrix a search may come to rest on a slope along a valley that it cannot learn.
        is_confirmed = (restarts.counts.agreeing > 1) | problem.structure.form.takes_matrix
        if restarts.untested is not None:
            is_confirmed &= ~restarts.untested
        success = restarts.converged & is_confirmed & np.isin(status, _LIMITS)
    fun, violation = best_f, np.full_like(best_f, np.inf if problem.constraints and problem.excesses != () else 0)
    if finding is not None:
        fun = np.where((best_f < np.inf) | (finding.violation == 0), best_f, finding.outputs[:, 0])
        violation = np.array(finding.violation, best_f.dtype)
    np.copyto(violation, 0, where=best_f < np.inf)
    per_run = {
        "fun": problem.sign * fun,
        "feasible": violation == 0,
        "violation": violation,
        "nfev": state.evaluations.astype(np.int64),
        "njev": derivatives_of(state),
        "nit": state.generation.astype(np.int64),
        "status": status,
        "success": success & (violation == 0),
        "sigma": np.array(state.sigma),
        "spread": spread,
        "popsize": np.array(state.popsize),
        "restarts": np.zeros(len(status), status.dtype) if restarts is None else restarts.counts.searches - 1,
    }

    reached, about_fun = reached_at(state), {"fun name": problem.function_name or "", FINGERPRINT: problem.fingerprint}

    def shaped(array: Any, copy: bool | None = True) -> Any:
        """The caller may change a copy, and the search can still go on from its state."""
        return np.array(array, copy=copy).reshape((*problem.shape, *array.shape[1:]))

    if history:
        history = history | {name: problem.sign * history[name] for name in SIGNED}
        history["mean"] = problem.space.complete(history["mean"])
    return Result(
        x=problem.space.point(shaped(best_x)),
        mean=problem.space.point(shaped(mean)),
        history={name: shaped(column, copy=None) for name, column in sorted(history.items())} if history else None,
        grid=problem.grid.labels,
        reached_at=None if reached is None else shaped(reached),
        _state=storage.named(state),
        _identity=problem.identity | ({} if problem.function_name is None else about_fun),
        _excesses=() if finding is None else problem.excesses or (),
        **as_fields({name: shaped(value, copy=None) for name, value in per_run.items()}),
    )
