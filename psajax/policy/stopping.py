"""When a search has ended, and when the run has. Tolerances are relative to the start and to the dtype.

A start may be far too wide, so a small share of it proves no convergence: it must be small in the caller's units too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.kernels.hints import any_in_each
from psajax.kernels.lanes import keep
from psajax.policy.feasibility import spanning_values
from psajax.policy.structure import Structure
from psajax.space.integers import settling_evaluations
from psajax.state.params import Params
from psajax.state.run import State
from psajax.state.search import Search
from psajax.state.status import Status
from psajax.state.values import Values

STILL_GENERATIONS = 10
BLIND_GENERATIONS = 12
_SETBACK = 3  # generations
_NARROWEST = 1e-25  # of the start; a cusp such as Schaffer's still needs 1e-20 to reach f = 1e-8
_WIDEST = 1e12
_NARROWED = 0.25  # of the start
_ROUNDING = 1e-13  # what an objective computed in float64 typically loses
RUNNING = int(Status.RUNNING)


class Shape(NamedTuple):
    """The geometry of a search, relative to the start."""

    width: Array  # the widest coordinate that is free to move
    resolved: Array  # no coordinate can move by more than its rounding
    pinched: Array  # an oblique direction is as thin as rounding: the search can only creep along a ridge
    singular: Array
    located: Array  # to a third of the dtype's digits
    tiny: Array  # no wider than the rounding of 1, or of the mean
    narrowed: Array  # in some direction
    frozen: Array  # a coordinate reached its rounding only because the search was busy with another
    finite: Array


def first_that_holds(cases: Sequence[tuple[Array, int | Array]], otherwise: Array | int = RUNNING) -> Array:
    status = jnp.asarray(otherwise, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code) if isinstance(code, int) else code, status)
    return status


def measure(structure: Structure, state: State, search: Search, deviations: Array) -> Shape:
    eps = float(jnp.finfo(search.mean.dtype).eps)
    free = True if state.box is None else state.box.lower < state.box.upper
    whole = None if state.box is None else state.box.whole
    free = free if whole is None else free & ~whole  # integers never become narrow
    conditional = structure.form.conditional_deviations(search.factor)
    relative = deviations / state.x_scale
    widest = jnp.max(jnp.where(free, relative, 0), axis=0)
    floor = jnp.maximum(eps * jnp.abs(search.mean), _NARROWEST * jnp.minimum(state.x_scale, 1))
    unit = jnp.maximum(jnp.abs(search.mean), 1)
    collapsed = (conditional < 64 * eps * deviations) | (relative < eps**1.5 * widest)
    pinched = (search.sigma * conditional < max(eps, _ROUNDING) * jnp.abs(search.mean)) & (
        100 * conditional < deviations
    )
    step = search.sigma * deviations
    # Selection has shrunk another coordinate far more, and that one has digits to spare where this one has none.
    sharpest = jnp.min(keep(free & (step > 64 * eps * unit), relative, jnp.inf), axis=0)
    moves, unlocated, wide, singular, is_pinched, narrowed, frozen, broken = any_in_each(
        [
            free & (step > floor),
            free & (step > eps ** (1 / 3) * jnp.minimum(unit, state.x_scale)),
            free & (step > eps * unit),
            free & collapsed,
            free & pinched,
            free & (search.sigma * conditional < _NARROWED * state.x_scale),
            free & (step < 64 * eps * jnp.abs(search.mean)) & (relative > 100 * sharpest),
            ~jnp.isfinite(search.mean + step + search.p_c),
        ]
    )
    if whole is not None:
        widest = jnp.maximum(widest, jnp.max(keep(whole & (search.sigma * relative > 2), relative, 0), axis=0))
    return Shape(search.sigma * widest, ~moves, is_pinched, singular, ~unlocated, ~wide, narrowed, frozen, ~broken)


def _relative_rounding(value: Array) -> float:
    return max(32 * float(jnp.finfo(value.dtype).eps), _ROUNDING)


def value_tolerance(value: Array, params: Params) -> Array:
    return jnp.maximum(params.ftol, _relative_rounding(value)) * jnp.abs(value)


def values_differ(values: Values) -> Array:
    """By more than rounding."""
    span = values.worst - values.best
    return jnp.isfinite(span) & (span > _relative_rounding(span) * jnp.abs(values.best))


def values_agree(state: State, values: Values, shape: Shape, params: Params) -> Array:
    """Towards f = 0 values never agree in their leading digits, so there the start sets the scale."""
    eps = float(jnp.finfo(values.best.dtype).eps)
    span = values.worst - values.best
    vanished = (span <= eps**1.5 * state.f_scale) & (shape.width <= eps) & (shape.tiny | (span <= eps**1.5))
    return jnp.isfinite(values.best) & ((span <= value_tolerance(values.best, params)) | vanished)


def _points_agree(shape: Shape, params: Params) -> Array:
    return shape.resolved | (shape.pinched & shape.located) | (shape.width <= params.xtol)


def stillness(
    structure: Structure, state: State, values: Values, quartiles: Array | None, shape: Shape, params: Params
) -> Array:
    """The next `search.still`, which counts down from 0 while all values have been equal.

    With integers only the better half must agree, and not in every generation.
    """
    still = state.search.still
    if not structure.integers:
        counted = jnp.where((values.worst == values.best) & (still <= 0), still - 1, jnp.abs(still) + 1)
        return keep(values_agree(state, spanning_values(values, state.box), shape, params), counted, 0)
    assert quartiles is not None
    agree = values_agree(state, spanning_values(values._replace(worst=quartiles[1]), state.box), shape, params)
    agree |= _points_agree(shape, params) & (structure.integers < structure.dim)
    gains = state.best_f - values.best > value_tolerance(values.best, params) + (quartiles[1] - quartiles[0])
    return jnp.where(agree, still + 1, keep(~gains, jnp.maximum(still - _SETBACK, 0), 0))


def search_verdict(
    structure: Structure, state: State, search: Search, values: Values, shape: Shape, params: Params
) -> Array:
    """The status with which this search ends, or RUNNING."""
    saw_values = search.blind == 0
    broken = [
        (search.blind >= BLIND_GENERATIONS, Status.NO_FINITE_VALUE),
        (values.best == -jnp.inf, Status.DIVERGED),
        (saw_values & ~shape.finite, Status.ILL_CONDITIONED),
    ]
    if not structure.equations.stops_on_convergence:
        return first_that_holds(broken)
    degenerate = shape.singular | shape.pinched
    still = jnp.abs(search.still) >= STILL_GENERATIONS
    points_agree = _points_agree(shape, params)
    if structure.integers:
        still &= search.still * search.popsize >= settling_evaluations(structure.integers)
        degenerate, points_agree = degenerate & ~points_agree, jnp.zeros_like(points_agree)
    eps = float(jnp.finfo(values.best.dtype).eps)
    is_flat = (shape.width > eps**0.25) & (values.worst == values.best)
    if not structure.integers:
        # At a minimum the search narrows and the values pass through rounding. On a plateau they tie at once.
        is_flat &= (search.still < 0) | ~shape.narrowed
    return first_that_holds(
        [
            *broken,
            (~saw_values, Status.RUNNING),
            (shape.width > _WIDEST, Status.DIVERGED),
            (still & is_flat, Status.FLAT_FITNESS),
            (still & (state.f_scale == 0), Status.FLAT_FITNESS),
            (still & shape.frozen, Status.ILL_CONDITIONED),
            (still, Status.FTOL),
            (points_agree, Status.XTOL),
            (degenerate & (shape.width > 1e3), Status.DIVERGED),
            (degenerate, Status.ILL_CONDITIONED),
        ]
    )


def apply_limits(state: State, params: Params, verdict: Array | int = RUNNING) -> State:
    """Stop the running lanes that reached the target, ended with `verdict`, or cannot afford a generation."""
    verdict = jnp.asarray(verdict, jnp.int32)
    status = first_that_holds(
        [
            (state.status != RUNNING, state.status),
            ((state.best_f <= params.target) & (params.target > -jnp.inf), Status.TARGET),
            (verdict != RUNNING, verdict),
            (state.due > params.max_evals - state.evaluations, Status.MAX_EVALS),
        ]
    )
    return state._replace(status=status)
