"""When a search has ended, and when the run has. Tolerances are relative to the start and to the dtype.

A start may be far too wide, so a small share of it proves no convergence: it must be small in the caller's units too.
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.generation.records import Shape, Values
from psajax.kernels.hints import any_in_each
from psajax.kernels.lanes import where_or
from psajax.state.params import Params
from psajax.state.run import State
from psajax.state.search import Search
from psajax.state.status import RUNNING, Status

STILL_GENERATIONS = 10
BLIND_GENERATIONS = 12
_NARROWEST = 1e-25  # of the start; a cusp such as Schaffer's still needs 1e-20 to reach f = 1e-8
WIDEST, _WIDEST_IF_DEGENERATE = 1e12, 1e3
_NARROWED = 0.25  # of the start
_ROUNDING = 1e-13  # what an objective computed in float64 typically loses
_VALUE_ROUNDING, _STEP_ROUNDING = 32, 64  # in units of the dtype's precision
_FAR_THINNER = 100


class Signs(NamedTuple):
    """Of an end."""

    still: Array  # the values have agreed for long enough
    is_flat: Array  # and that is a plateau
    points_agree: Array
    degenerate: Array


def first_that_holds(cases: Sequence[tuple[Array, int | Array]], otherwise: Array | int = RUNNING) -> Array:
    status = jnp.asarray(otherwise, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code) if isinstance(code, int) else code, status)
    return status


@dataclasses.dataclass(frozen=True)
class Convergence:
    """The tests that end a search."""

    widens_if_level: ClassVar[bool] = True

    def measure(self, state: State, search: Search, deviations: Array) -> Shape:
        eps, free = _precision(search.mean), state.space.narrowing
        conditional, relative = search.covariance.conditional_deviations(), deviations / state.x_scale
        widest = jnp.max(jnp.where(free, relative, 0), axis=0)
        size, step = jnp.abs(search.mean), search.sigma * deviations
        floor, unit = jnp.maximum(eps * size, _NARROWEST * jnp.minimum(state.x_scale, 1)), jnp.maximum(size, 1)
        collapsed = (conditional < _STEP_ROUNDING * eps * deviations) | (relative < eps**1.5 * widest)
        pinched = (search.sigma * conditional < max(eps, _ROUNDING) * size) & (_FAR_THINNER * conditional < deviations)
        # Selection has shrunk another coordinate far more, and that one has digits to spare where this one has none.
        sharpest = jnp.min(where_or(free & (step > _STEP_ROUNDING * eps * unit), relative, jnp.inf), axis=0)
        moves, unlocated, wide, singular, is_pinched, narrowed, frozen, broken = any_in_each(
            [
                free & (step > floor),
                free & (step > eps ** (1 / 3) * jnp.minimum(unit, state.x_scale)),
                free & (step > eps * unit),
                free & collapsed,
                free & pinched,
                free & (search.sigma * conditional < _NARROWED * state.x_scale),
                free & (step < _STEP_ROUNDING * eps * size) & (relative > _FAR_THINNER * sharpest),
                ~jnp.isfinite(search.mean + step + search.p_c),
            ]
        )
        return Shape(search.sigma * widest, ~moves, is_pinched, singular, ~unlocated, ~wide, narrowed, frozen, ~broken)

    def stillness(self, state: State, values: Values, quartiles: Array | None, shape: Shape, params: Params) -> Array:
        """The next `search.still`, which counts down from 0 while all values have been equal."""
        still = state.search.still
        counted = jnp.where((values.worst == values.best) & (still <= 0), still - 1, jnp.abs(still) + 1)
        return where_or(values_agree(state, values, shape, params), counted, 0)

    def signs(self, search: Search, values: Values, shape: Shape, params: Params) -> Signs:
        # At a minimum the search narrows and the values pass through rounding. On a plateau they tie at once.
        is_flat = ties_while_wide(values, shape) & ((search.still < 0) | ~shape.narrowed)
        still = jnp.abs(search.still) >= STILL_GENERATIONS
        return Signs(still, is_flat, points_agree(shape, params), shape.singular | shape.pinched)

    def verdict(self, state: State, search: Search, values: Values, shape: Shape, params: Params) -> Array:
        """The status with which this search ends, or RUNNING."""
        signs = self.signs(search, values, shape, params)
        return first_that_holds(
            [
                *failures(search, values, shape),
                (search.blind != 0, Status.RUNNING),
                (shape.width > WIDEST, Status.DIVERGED),
                (signs.still & signs.is_flat, Status.FLAT_FITNESS),
                (signs.still & (state.f_scale == 0), Status.FLAT_FITNESS),
                (signs.still & shape.frozen, Status.ILL_CONDITIONED),
                (signs.still, Status.FTOL),
                (signs.points_agree, Status.XTOL),
                (signs.degenerate & (shape.width > _WIDEST_IF_DEGENERATE), Status.DIVERGED),
                (signs.degenerate, Status.ILL_CONDITIONED),
            ]
        )

    def may_be_cut_short(self, search: Search) -> Array | bool:
        """Whether a lack of progress means anything now."""
        return True


def failures(search: Search, values: Values, shape: Shape) -> list[tuple[Array, int | Array]]:
    return [
        (search.blind >= BLIND_GENERATIONS, Status.NO_FINITE_VALUE),
        (values.best == -jnp.inf, Status.DIVERGED),
        ((search.blind == 0) & ~shape.finite, Status.ILL_CONDITIONED),
    ]


def _precision(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def _relative_rounding(value: Array) -> float:
    return max(_VALUE_ROUNDING * _precision(value), _ROUNDING)


def value_tolerance(value: Array, params: Params) -> Array:
    return jnp.maximum(params.ftol, _relative_rounding(value)) * jnp.abs(value)


def values_differ(values: Values) -> Array:
    """By more than rounding."""
    span = values.worst - values.best
    return jnp.isfinite(span) & (span > _relative_rounding(span) * jnp.abs(values.best))


def values_agree(state: State, values: Values, shape: Shape, params: Params) -> Array:
    """Towards f = 0 values never agree in their leading digits, so there the start sets the scale."""
    for stage in state.stages:
        values = stage.spanned(state, values)
    eps, span = _precision(values.best), values.worst - values.best
    vanished = (span <= eps**1.5 * state.f_scale) & (shape.width <= eps) & (shape.tiny | (span <= eps**1.5))
    return jnp.isfinite(values.best) & ((span <= value_tolerance(values.best, params)) | vanished)


def points_agree(shape: Shape, params: Params) -> Array:
    return shape.resolved | (shape.pinched & shape.located) | (shape.width <= params.xtol)


def ties_while_wide(values: Values, shape: Shape) -> Array:
    return (shape.width > _precision(values.best) ** 0.25) & (values.worst == values.best)


def apply_limits(state: State, params: Params, verdict: Array | int = RUNNING) -> State:
    """Stop the running lanes that reached the target, ended with `verdict`, or cannot afford a generation."""
    verdict = jnp.asarray(verdict, jnp.int32)
    status = first_that_holds(
        [
            (state.status != RUNNING, state.status),
            ((state.attained <= params.target) & (params.target > -jnp.inf), Status.TARGET),
            (verdict != RUNNING, verdict),
            (state.due > params.max_evals - state.evaluations, Status.MAX_EVALS),
        ]
    )
    return state._replace(status=status)
