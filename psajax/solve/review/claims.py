"""Test a finished run's claims of success and feasibility, where its search cannot have done so.

The equations of a search see only ranks. They take a collapse by chance under noise for convergence, and they never
feel a coordinate whose steps are far too short. A few more evaluations at the end show both, and are not in `nfev`.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from psajax.features.constraints.stage import finding_of
from psajax.features.noise.best_draw import BestDraw
from psajax.features.restarts.state import has_restarts, restarts_of
from psajax.generation.stage import stage_named
from psajax.solve.problem import Problem
from psajax.solve.results.remarks import AVERAGE_EXCESSES, IS_NOISY, IS_UNCONFIRMED, SLOPE
from psajax.solve.results.result import Result, as_fields
from psajax.state.run import State
from psajax.state.status import Status

Mask = NDArray[np.bool_]
# Points [k, n], their keys' data or None, and their runs -> the value to be minimised and any excesses, [k, 1 + m]
OutputsAt = Callable[[Any, Any, NDArray[Any]], NDArray[Any]]

_FEW_REPEATS, _REPEATS = 6, 100  # to see noise, and to average it
_NEGLIGIBLE_NOISE = 1e-4  # of the first values' range, or of 1 if that is less
_STANDARD_ERRORS = 2  # by which a noisy constraint must hold
_UNEVEN = 2  # a search has felt every coordinate if their widths have all shrunk alike, within this factor
_FIRST_STEP, _LONGER, _LAST_STEP = 1e-3, 8, 1e12  # of a probe, in first widths
_MOST_PROBED = 64  # coordinates, the widest first


def key_words_of_best(state: State) -> Any:
    """Return the data of the keys with which a noisy function gave each run's best value, or None without noise."""
    if (draw := stage_named(state, BestDraw.name)) is None:
        return None
    found = (draw.key_words(jax.tree.map(operator.itemgetter(run), state)) for run in range(len(state.status)))
    return np.array([(0, 0) if words is None else words for words in found], np.uint32)


def _with(result: Result, **per_run: NDArray[Any]) -> Result:
    """Return the result with these fields replaced. They have one axis of runs."""
    fields = {"fun": result.fun, "status": result.status} | per_run
    return dataclasses.replace(result, **as_fields({k: np.reshape(v, np.shape(result.fun)) for k, v in fields.items()}))


def without_success(result: Result, runs: Mask, **notes: NDArray[Any]) -> Result:
    """Take these runs' success back. The `notes`, with an entry for each run, let the message say why."""
    if not runs.any():
        return result
    result = dataclasses.replace(result, _state=result._state | notes)
    return _with(result, success=np.ravel(result.success) & ~runs)


def _rounding(state: State, problem: Problem) -> NDArray[Any]:
    """Return by how much a value must differ from each run's best to count as different."""
    eps = float(np.finfo(problem.dtype).eps)
    relative = np.maximum(problem.params.ftol, max(32 * eps, 1e-13))
    return 10 * (
        relative * np.abs(np.nan_to_num(state.best_f, posinf=0, neginf=0)) + eps**1.5 * np.minimum(state.f_scale, 1)
    )  # type: ignore[no-any-return]


def reviewed(problem: Problem, outputs_at: OutputsAt, state: State, result: Result) -> Result:
    """Return the result, without the claims that further evaluations refute."""
    result = _under_noise(problem, outputs_at, state, result)
    if problem.has_target or problem.request.noisy or problem.space.is_one_point:
        return result
    if has_restarts(state) and restarts_of(state).untested is not None:  # its own probes have tested the minimum
        return result
    # Where the values vanish, none is large enough to hide a slope in its rounding.
    has_vanished = np.abs(state.best_f) <= np.finfo(problem.dtype).eps * np.minimum(state.f_scale, 1)
    claims = np.ravel(result.success) & ~has_vanished
    if not (has_restarts(state) or problem.structure.form.takes_matrix):
        # It may have come to rest in an oblique valley, where no probe along an axis would gain.
        return without_success(result, claims, **{IS_UNCONFIRMED: claims})
    if not claims.any():
        return result
    widths = _last_widths(state)
    if not has_restarts(state):
        claims &= widths.max(axis=1) > _UNEVEN * widths.min(axis=1)
    places = sloped(problem, outputs_at, state, np.flatnonzero(claims), widths, _LAST_STEP)
    return without_success(result, places >= 0, **{SLOPE: np.where(places >= 0, problem.space.free[places] + 1, 0)})


def _last_widths(state: State) -> NDArray[Any]:
    """Return each coordinate's deviation at the end over that at the start, but for a common factor."""
    factor = getattr(state.search.covariance, "factor", None)
    is_matrix = factor is not None and factor.ndim == 3
    variances = np.einsum("rij,rij->ri", factor, factor) if is_matrix else np.asarray(state.cov)  # type: ignore[arg-type]
    return np.sqrt(variances) / state.x_scale  # type: ignore[no-any-return]


def sloped(
    problem: Problem, outputs_at: OutputsAt, state: State, runs: NDArray[Any], widths: NDArray[Any], farthest: float
) -> NDArray[Any]:
    """Return for each run a coordinate along which the value falls from its best point, or −1. Only `runs` are tried.

    A probe lengthens until it is felt, so it stops at the first rise and never leaps into another basin.
    """
    found, rounding = np.full(len(state.status), -1), _rounding(state, problem)
    places = np.argsort(-widths[runs], axis=1)[:, :_MOST_PROBED]
    run, place, sign = (each.ravel() for each in np.broadcast_arrays(runs[:, None, None], places[..., None], [-1, 1]))
    lower, upper = problem.bounds_by_seed()
    words, whole, step = key_words_of_best(state), problem.space.whole[problem.space.free], _FIRST_STEP
    step = max(step, 10 * float(problem.params.xtol.max()))
    while len(run) and step <= farthest:
        x, row, seed = state.best_x[run], np.arange(len(run)), run % problem.seeds
        wanted = x[row, place] + sign * step * state.x_scale[run, place].astype(float)
        with np.errstate(over="ignore"):
            x[row, place] = np.clip(
                np.where(whole[place], np.round(wanted), wanted), lower[seed, place], upper[seed, place]
            )
        outputs = outputs_at(x, None if words is None else words[run], run)
        gain = np.where((outputs[:, 1:] <= 0).all(axis=1), state.best_f[run] - outputs[:, 0], np.nan)
        falls = gain > rounding[run]
        found[run[falls]] = place[falls]
        is_inside = (lower[seed, place] < wanted) & (wanted < upper[seed, place])
        goes_on = (np.abs(gain) <= rounding[run]) & is_inside & (found[run] < 0)
        run, place, sign, step = run[goes_on], place[goes_on], sign[goes_on], _LONGER * step
    return found


def _may_be_noisy(problem: Problem, state: State, tolerance: NDArray[Any]) -> Any:
    """A Python function may have noise that it has not declared. Its last values then stayed apart."""
    if problem.request.noisy or problem.request.jit:
        return bool(problem.request.noisy)
    if has_restarts(state):
        return ~np.isclose(restarts_of(state).leader.level, state.best_f, rtol=0, atol=tolerance)
    return state.status == Status.XTOL


def _under_noise(problem: Problem, outputs_at: OutputsAt, state: State, result: Result) -> Result:
    """Evaluate each best point again. Noise there makes convergence worthless, and feasibility a matter of averages."""
    if problem.request.jit and not problem.request.noisy:
        return result
    tolerance = 10 * _rounding(state, problem) + _NEGLIGIBLE_NOISE * np.minimum(state.f_scale, 1)
    has_converged = np.ravel(result.success) & (not problem.has_target)
    is_feasible = np.ravel(result.feasible) & (finding_of(state) is not None) & (state.best_f < np.inf)
    claims = has_converged | (is_feasible & bool(problem.request.noisy))
    if not len(runs := np.flatnonzero(claims & _may_be_noisy(problem, state, tolerance))):
        return result

    def repeated(runs: NDArray[Any], count: int) -> NDArray[Any]:
        words = (
            np.random.default_rng(count).integers(2**32, size=(1, count, 2), dtype=np.uint32) ^ state.key[runs, None]
        )
        each = np.repeat(runs, count)
        found = outputs_at(state.best_x[each], words.reshape(-1, 2) if problem.request.noisy else None, each)
        return found.reshape(len(runs), count, -1).astype(np.float64)

    outputs, is_noisy = repeated(runs, _FEW_REPEATS if problem.request.noisy else 2), np.zeros_like(claims)
    with np.errstate(invalid="ignore"):
        is_noisy[runs] = ~(np.ptp(outputs[..., 0], axis=1) <= tolerance[runs])
    result = without_success(result, is_noisy & has_converged, **{IS_NOISY: is_noisy & has_converged})
    if not len(runs := runs[(outputs[..., 1:] != outputs[:, :1, 1:]).any(axis=(1, 2))]):
        return result
    excesses = repeated(runs, _REPEATS)[..., 1:]
    cautious = excesses.mean(axis=1) + _STANDARD_ERRORS * excesses.std(axis=1) / _REPEATS**0.5
    violation, averages = np.array(np.ravel(result.violation)), np.zeros((len(claims), cautious.shape[1]))
    violation[runs], averages[runs] = np.nan_to_num(np.maximum(cautious.max(axis=1), 0), nan=np.inf), cautious
    result = _with(result, violation=violation, feasible=violation == 0)
    return without_success(result, (violation > 0) & is_feasible, **{AVERAGE_EXCESSES: averages})
