"""This module takes Gauss-Newton steps without derivatives, after Cartis and Roberts (2019).

The Jacobian comes from a linear model of the residuals through n + 1 evaluated points. Each new point replaces the one
that the model can best do without. If a step fails while some point is far away, the next evaluation is a *geometry
step*, which replaces that point by one in the direction that the others leave uncovered.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.features.descents.marquardt import GOOD, factor_of, length_of, product, trial_of
from psajax.features.descents.walk import Frame, Outcome, Proposal, Walker
from psajax.kernels import orthogonal
from psajax.kernels.hints import for_cpu
from psajax.kernels.lanes import where_or

_FIRST_RADIUS = 0.5  # of the trust region, in initial widths
_SUCCESS = 0.1  # a step fails unless it achieves this share of the predicted gain
_FAR = 10.0  # a point this many radii away is too far to trust
_CLOSER = 1e-3  # once the model predicts no gain, the radius shrinks to this share of the farthest point's distance
_UNKNOWN = 1e3  # the offset given to a point that has not been evaluated, so that it is replaced first
_NONE = -1


class Points(NamedTuple):
    """These are the n interpolation points other than the walk's own, with the state of the trust region."""

    offsets: Array  # [n, n]: each point minus the walk's point, in initial widths
    changes: Array  # [n, m]: each point's residuals minus the walk's
    is_known: Array  # [n]: which points have been evaluated
    residuals: Array  # at the walk's point
    radius: Array
    length: Array  # of the last step
    shares: Array  # [n]: the last step's coefficients in the basis of the offsets
    mends: Array  # the index of the point that a geometry step replaces, or _NONE after an ordinary step


@dataclasses.dataclass(frozen=True)
class Interpolation(Walker):
    """This walker needs only the residuals at each point. The field `residuals` is their number."""

    name: ClassVar[str] = "interpolation"
    differentiates: ClassVar[bool] = False
    share: ClassVar[float] = 1.0

    residuals: int

    @property
    def cost_per_step(self) -> int:
        return 1

    @property
    def credit(self) -> int:
        return 300 * (1 + self.dim)

    @property
    def stride(self) -> int:
        return 1 + self.dim

    @property
    def longest(self) -> int:
        return 200 * self.stride

    @property
    def numbers(self) -> int:
        return self.dim * (4 * self.dim + 2 * self.residuals)

    def empty(self, x: Array) -> Points:
        n, zero, radius = self.dim, jnp.zeros_like(x), jnp.full_like(x[0], _FIRST_RADIUS)
        changes = jnp.zeros_like(x, shape=(n, self.residuals))
        mends = jnp.full_like(radius, _NONE, jnp.int32)
        return Points(jnp.diag(zero + _UNKNOWN), changes, zero > 0, changes[0], radius, radius, zero, mends)

    def advance(self, memory: Points, outcome: Outcome, frame: Frame, is_bounded: bool) -> Proposal:
        """Add the evaluated point to the model, and propose a Gauss-Newton step or a geometry step."""
        x, eps, is_movable = outcome.x, float(jnp.finfo(outcome.x.dtype).eps), frame.lower < frame.upper
        was_step = (memory.mends == _NONE) & ~outcome.starts
        memory = _with_point(memory, outcome, frame, is_movable)
        distances = where_or(is_movable, jnp.linalg.norm(memory.offsets, axis=1), 0)
        farthest, is_complete = jnp.max(distances), jnp.all(memory.is_known | ~is_movable)
        has_failed = was_step & ~(outcome.gain > _SUCCESS * jnp.abs(outcome.promised))
        radius = _next_radius(memory, outcome, was_step, has_failed, farthest)

        inverse = jnp.linalg.inv(memory.offsets) if for_cpu() else orthogonal.inverse(memory.offsets)
        jacobian = jnp.matmul(inverse, memory.changes, precision="highest").T / frame.widths[None]
        factor = factor_of(jacobian, memory.residuals)
        trial, promised, length = trial_of(factor, x, radius, frame, is_bounded)

        finest = eps**0.5 * jnp.max(where_or(is_movable, jnp.clip(jnp.abs(x) / frame.widths, eps**0.5, 1), 0))
        is_spent = is_complete & ~(jnp.abs(promised) > outcome.negligible)
        rests = (outcome.f <= outcome.negligible) | (radius < finest / _FAR)
        rests |= is_spent & (farthest <= finest / _CLOSER)
        radius = jnp.where(is_spent, jnp.minimum(radius, jnp.maximum(_CLOSER * farthest, finest)), radius)
        mends = ~is_complete | is_spent | (has_failed & (farthest > _FAR * radius))

        place = jnp.argmax(distances).astype(jnp.int32)
        across = _geometry_step(inverse[:, place], factor, x, radius, outcome, frame)
        trial = jnp.where(mends, across, trial)
        shares = product(inverse.T, (trial - x) / frame.widths)
        memory = memory._replace(radius=radius, length=length, shares=shares, mends=where_or(mends, place, _NONE))
        return Proposal(memory, trial, where_or(~mends, promised, 0), jnp.sum(factor[:, -1] ** 2), rests)


def _with_point(memory: Points, outcome: Outcome, frame: Frame, is_movable: Array) -> Points:
    """Add the evaluated trial to the interpolation points, in place of the one that is needed least.

    An accepted trial becomes the walk's point, and the previous walk's point joins the others instead.
    """
    step, change, accepted = outcome.step / frame.widths, outcome.found - memory.residuals, outcome.accepted
    is_moved = (accepted & memory.is_known)[:, None]
    offsets, changes = (
        memory.offsets - where_or(is_moved, step[None], 0),
        memory.changes - where_or(is_moved, change[None], 0),
    )

    def replacement_score(shares: Array, distances: Array) -> Array:
        """Score points for replacement, favouring far ones and those that the new step depends on most."""
        return jnp.abs(shares) * jnp.maximum(distances / memory.radius, 1) ** 4

    scores = where_or(is_movable, replacement_score(memory.shares, jnp.linalg.norm(offsets, axis=1)), 0)
    drops_old = (
        accepted
        & (memory.mends == _NONE)
        & (replacement_score(1 - memory.shares.sum(), length_of(step)) > scores.max())
    )
    place = jnp.where(memory.mends == _NONE, jnp.argmax(scores).astype(jnp.int32), memory.mends)
    is_taken = (
        (jnp.arange(len(step), dtype=jnp.int32) == place) & (outcome.gain > -jnp.inf) & ~(drops_old | outcome.starts)
    )
    sign = where_or(accepted, -jnp.ones_like(outcome.gain), 1)
    return memory._replace(
        offsets=jnp.where(is_taken[:, None], sign * step[None], offsets),
        changes=jnp.where(is_taken[:, None], sign * change[None], changes),
        is_known=memory.is_known | is_taken,
        residuals=jnp.where(accepted, outcome.found, memory.residuals),
    )


def _next_radius(memory: Points, outcome: Outcome, was_step: Array, has_failed: Array, farthest: Array) -> Array:
    """Return the next trust radius. It does not shrink for a failure that far points may have caused."""
    radius, length = memory.radius, memory.length
    is_good = outcome.gain > GOOD * jnp.abs(outcome.promised)
    longer = jnp.where(is_good, jnp.maximum(radius, 3 * length), jnp.maximum(radius / 2, length))
    shorter = jnp.maximum(jnp.minimum(radius, length) / 2, jnp.minimum(radius, farthest / (2 * _FAR)))
    usual = jnp.where(was_step, jnp.where(has_failed, shorter, longer), radius)
    return jnp.where(outcome.gain > -jnp.inf, usual, jnp.where(was_step, jnp.minimum(radius, length), radius) / 2)


def _geometry_step(direction: Array, factor: Array, x: Array, radius: Array, outcome: Outcome, frame: Frame) -> Array:
    """Return the point one radius along `direction`, downhill unless a bound or a failed evaluation is in the way."""
    direction = where_or(frame.lower < frame.upper, direction, 0)
    step = frame.widths * direction * (radius / length_of(direction))
    turns = (jnp.sum(product(factor[:, :-1], step) * factor[:, -1]) > 0) ^ (
        (outcome.gain == -jnp.inf) & (outcome.misses & 1 == 1)
    )
    step = jnp.where(turns, -step, step)
    ahead, behind = frame.clip(x + step), frame.clip(x - step)
    reach, reach_behind = (jnp.abs(jnp.sum(direction * (each - x) / frame.widths)) for each in (ahead, behind))
    return jnp.where(reach_behind > 2 * reach, behind, ahead)
