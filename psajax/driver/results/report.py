"""From the runs' state to a `Result`, and back to a state that can go on."""

from typing import Any

import jax
import numpy as np
from jax import Array

from psajax.space.box import fold
from psajax.state.run import State
from psajax.state.status import Status
from psajax.driver.results.archive import CheckpointError
from psajax.driver.engines.engine import in_chunks
from psajax.driver.results.history import Columns
from psajax.driver.inputs.problem import Problem
from psajax.driver.results.result import Result, as_fields

_SIGNED = ("best_f", "generation_best")
_LIMITS = (Status.MAX_EVALS, Status.MAX_GENERATIONS, Status.TIME_LIMIT, Status.NO_IMPROVEMENT)


@jax.jit
def _mean_and_spread(state: State) -> tuple[Array, Array]:
    mean = state.search.mean if state.restarts is None else state.restarts.leader.mean
    return mean if state.box is None else fold(state.box, mean), state.spread


def _by_path(state: State) -> Columns:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in jax.tree.leaves_with_path(state)
    }


def result_of(
    problem: Problem,
    state: State,
    reason: Status = Status.RUNNING,
    history: Columns | None = None,
    best: tuple[Any, Any] | None = None,
    function: dict[str, str] | None = None,
) -> Result:
    """`reason` is the status of the runs that could go on; `best` replaces the state's best points and values."""
    best_x, best_f = best or (state.best_x, state.best_f)
    mean, spread = in_chunks(_mean_and_spread, state, state.search.factor[0].size)
    stopped = np.where(state.generation >= problem.max_generations, Status.MAX_GENERATIONS, reason)
    status = np.where(state.status == Status.RUNNING, stopped, state.status).astype(np.int32)
    if problem.request.target is not None:
        success = best_f <= problem.params.target.astype(best_f.dtype)
        status = np.where(success, np.int32(Status.TARGET), status)
    elif state.restarts is None:
        success = np.isin(status, (Status.XTOL, Status.FTOL))
    else:
        success = state.restarts.converged & np.isin(status, _LIMITS)
    per_run = {
        "fun": problem.sign * best_f,
        "nfev": state.evaluations.astype(np.int64),
        "nit": state.generation.astype(np.int64),
        "status": status,
        "success": success,
        "sigma": state.sigma,
        "spread": spread,
        "popsize": state.popsize,
        "restarts": np.zeros_like(status) if state.restarts is None else state.restarts.books.searches - 1,
    }

    def shaped(array: Any) -> Any:
        return np.array(array).reshape((*problem.shape, *array.shape[1:]))

    if history:
        history = history | {name: problem.sign * history[name] for name in _SIGNED}
        history["mean"] = problem.space.complete(history["mean"])
    return Result(
        x=problem.space.point(shaped(best_x)),
        mean=problem.space.point(shaped(mean)),
        history=jax.tree.map(shaped, history) if history else None,
        grid=problem.grid,
        _state=_by_path(state),
        _identity=problem.identity | (function or {}),
        **as_fields({name: shaped(value) for name, value in per_run.items()}),
    )


def restored(problem: Problem, earlier: Result, source: str) -> tuple[State, Columns | None]:
    """The state and history in `earlier`, with the runs that only a limit had stopped running again."""
    if not isinstance(earlier, Result):
        raise TypeError(f"resume must be a Result, not a {type(earlier).__name__}; for a file use Result.load(path)")
    for name, digest in problem.identity.items():
        if earlier._identity.get(name, None if name == "seed" else digest) != digest:
            raise CheckpointError(
                f"{source} is from another problem: its {name} differs; restore that, or start afresh"
            )
    if "seed" in earlier._identity:
        problem.identity.setdefault("seed", earlier._identity["seed"])
    if problem.request.history and not earlier.history and np.any(earlier.nit):
        raise CheckpointError(f"{source} was made without history; drop history=True, or start afresh")

    first = problem.first_state(runs=1)
    saved = {"best_draw": np.full((problem.runs, 2), -1, np.int32)} | earlier._state
    state: State = jax.tree.unflatten(jax.tree.structure(first), [saved[path] for path in _by_path(first)])
    if (state.evaluations > problem.params.max_evals).any():
        raise CheckpointError(
            f"{source} has spent {state.evaluations.max()} evaluations; max_evals counts them too, so raise it"
        )
    reopened = np.isin(state.status, (Status.TARGET, Status.MAX_EVALS))
    if state.restarts is not None:
        patient = state.evaluations - state.restarts.improved_at <= problem.params.patience
        reopened |= patient & np.isin(state.status, (Status.NO_IMPROVEMENT, Status.FLAT_FITNESS))
    state = state._replace(status=np.where(reopened, np.int32(Status.RUNNING), state.status))  # type: ignore[arg-type]

    if not earlier.history:
        return state, None
    axes = len(problem.shape)
    history = {name: column.reshape(problem.runs, *column.shape[axes:]) for name, column in earlier.history.items()}
    history |= {name: problem.sign * history[name] for name in _SIGNED}
    return state, history | {"mean": history["mean"][..., problem.space.free]}
