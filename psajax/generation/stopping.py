"""This module holds the tests that end a search, and the limits that end a run.

Tolerances are relative to the initial distribution and to the dtype. But the initial distribution may be far too wide,
so shrinking to a small share of it does not prove convergence. Some tests therefore also require the search to be small
in the caller's units.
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

STILL_GENERATIONS = 10  # a search has converged once its values agree for this many generations in a row
_GENERATIONS_WITHOUT_VALUE = 12  # a search fails after this many in a row without a finite value
# A deviation below this share of the initial one (or of 1, if that is less) counts as converged. It is so small because
# a cusp such as Schaffer's function needs 1e-20 to reach f = 1e-8.
_NARROWEST = 1e-25
WIDEST, _WIDEST_IF_DEGENERATE = 1e12, 1e3  # a search that grows by more than this factor has diverged
_NARROWED = 0.25  # a search has narrowed once a direction is below this share of the initial deviation
_ROUNDING = 1e-13  # the relative error that an objective computed in float64 typically has
_VALUE_ROUNDING, _STEP_ROUNDING = 32, 64  # differences of up to this many times the dtype's precision are rounding
_FAR_THINNER = 100  # the ratio from which one direction counts as far thinner than another


class Signs(NamedTuple):
    """Signs holds the evidence that a search has ended."""

    still: Array  # the values have agreed for long enough
    is_flat: Array  # they agree because the search is on a plateau
    points_agree: Array  # the search is too narrow to go on
    degenerate: Array  # the covariance is singular, or an oblique direction is as thin as rounding


def first_that_holds(cases: Sequence[tuple[Array, int | Array]], otherwise: Array | int = RUNNING) -> Array:
    """Return, for each lane, the code of the first (condition, code) pair whose condition holds, or `otherwise`."""
    status = jnp.asarray(otherwise, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code) if isinstance(code, int) else code, status)
    return status


@dataclasses.dataclass(frozen=True)
class Convergence:
    """Convergence holds the tests that end a search. A feature may override them in a subclass."""

    widens_if_level: ClassVar[bool] = True  # whether σ grows while the run's values have differed only by rounding

    def measure(self, state: State, search: Search, deviations: Array) -> Shape:
        """Return the `Shape` of a search, given its deviations `√C_ii`."""
        eps, free = _precision(search.mean), state.space.narrowing
        conditional, relative = search.covariance.conditional_deviations(), deviations / state.x_scale
        widest = jnp.max(jnp.where(free, relative, 0), axis=0)
        size, step = jnp.abs(search.mean), search.sigma * deviations
        floor, unit = jnp.maximum(eps * size, _NARROWEST * jnp.minimum(state.x_scale, 1)), jnp.maximum(size, 1)
        collapsed = (conditional < _STEP_ROUNDING * eps * deviations) | (relative < eps**1.5 * widest)
        pinched = (search.sigma * conditional < max(eps, _ROUNDING) * size) & (_FAR_THINNER * conditional < deviations)
        # A coordinate is frozen if it is down to its rounding while another, which selection has shrunk far more, still
        # has digits to spare. `sharpest` is the relative deviation of the narrowest such other coordinate.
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
        """Return the next `search.still`, the number of generations in a row whose values agreed.

        The count is negative as long as the values within each of those generations were exactly equal.
        """
        still = state.search.still
        counted = jnp.where((values.worst == values.best) & (still <= 0), still - 1, jnp.abs(still) + 1)
        return where_or(values_agree(state, values, shape, params), counted, 0)

    def signs(self, search: Search, values: Values, shape: Shape, params: Params) -> Signs:
        """Collect the evidence that the search has ended."""
        # At a minimum the search narrows, and the values differ by rounding before they tie. On a plateau they tie at
        # once.
        is_flat = ties_while_wide(values, shape) & ((search.still < 0) | ~shape.narrowed)
        still = jnp.abs(search.still) >= STILL_GENERATIONS
        return Signs(still, is_flat, points_agree(shape, params), shape.singular | shape.pinched)

    def verdict(self, state: State, search: Search, values: Values, shape: Shape, params: Params) -> Array:
        """Return the status with which each lane's search ends, or RUNNING if it goes on."""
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
        """Say whether a lack of progress is a reason to give this search up now."""
        return True


def failures(search: Search, values: Values, shape: Shape) -> list[tuple[Array, int | Array]]:
    """Return the (condition, status) pairs for a search that has broken down, in order of priority."""
    return [
        (search.blind >= _GENERATIONS_WITHOUT_VALUE, Status.NO_FINITE_VALUE),
        (values.best == -jnp.inf, Status.DIVERGED),
        ((search.blind == 0) & ~shape.finite, Status.ILL_CONDITIONED),
    ]


def _precision(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def _relative_rounding(value: Array) -> float:
    """Return the relative difference up to which objective values of this dtype count as equal."""
    return max(_VALUE_ROUNDING * _precision(value), _ROUNDING)


def value_tolerance(value: Array, params: Params) -> Array:
    """Return the largest difference from `value` that counts as agreement, given `ftol` and rounding."""
    return jnp.maximum(params.ftol, _relative_rounding(value)) * jnp.abs(value)


def values_differ(values: Values) -> Array:
    """Say whether a generation's best and worst values differ by more than rounding."""
    span = values.worst - values.best
    return jnp.isfinite(span) & (span > _relative_rounding(span) * jnp.abs(values.best))


def values_agree(state: State, values: Values, shape: Shape, params: Params) -> Array:
    """Say whether a generation's values agree within the tolerance.

    Values that tend to 0 never agree in their leading digits. So they also agree once their span is a tiny share of the
    run's first span, and the search is very narrow.
    """
    for stage in state.stages:
        values = stage.convergence_values(state, values)
    eps, span = _precision(values.best), values.worst - values.best
    vanished = (span <= eps**1.5 * state.f_scale) & (shape.width <= eps) & (shape.tiny | (span <= eps**1.5))
    return jnp.isfinite(values.best) & ((span <= value_tolerance(values.best, params)) | vanished)


def points_agree(shape: Shape, params: Params) -> Array:
    """Say whether the search is too narrow to go on, because of `xtol` or of the dtype's precision."""
    return shape.resolved | (shape.pinched & shape.located) | (shape.width <= params.xtol)


def ties_while_wide(values: Values, shape: Shape) -> Array:
    """Say whether all values are equal although the search is still wide, as happens on a plateau."""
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
