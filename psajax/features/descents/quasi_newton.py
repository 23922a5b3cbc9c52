"""This module implements L-BFGS (Liu and Nocedal, 1989) with bounds.

An inner line search would keep a whole batch waiting for one lane, so each of its trials is a step of the walk.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from psajax.features.descents.walk import Frame, Outcome, Proposal, Walker
from psajax.kernels.lanes import choose, where_or

_FEWEST_PAIRS, _MOST_PAIRS, _MOST_NUMBERS = 8, 30, 2**18  # fewer pairs are stored where n is very large
_FIRST_REACH = 0.2  # times √n, the typical length of a step drawn from the initial distribution
_GROWTH = 4.0  # the factor by which steps may lengthen after one is accepted
_STILL_STEEP = 0.9  # a step was too short if this share of the slope remains at its end
_SHORTEST, _LONGEST = 0.1, 0.5  # after a failed step, the next is between these shares of its length
_MOST_CORRECTION = 3.0  # the largest factor by which a pair's curvature is corrected
_QUIET_STEPS = 3  # the descent has converged after this many steps in a row that predict no gain


class Pairs(NamedTuple):
    """These are the curvature pairs of L-BFGS and the limits on its next step, in units of the initial widths."""

    steps: Array  # [pairs, n], the newest first
    changes: Array  # of the gradient over each step
    gradient: Array
    stretch: Array  # a factor on the length of the quasi-Newton step
    reach: Array  # the longest step allowed
    quiet: Array  # steps in a row whose predicted gain was negligible


def _length(vector: Array) -> Array:
    """Return the Euclidean norm of a vector without overflow."""
    largest = jnp.max(jnp.abs(vector))
    return where_or(largest > 0, largest * jnp.sqrt(jnp.sum((vector / largest) ** 2)), 0)


def _direction(steps: Array, changes: Array, gradient: Array) -> tuple[Array, Array]:
    """Return the quasi-Newton step by the two-loop recursion, and whether any pair was usable."""
    curvatures, squares = jnp.sum(steps * changes, axis=1), jnp.sum(changes * changes, axis=1)
    counts = (curvatures > 0) & (squares > 0) & (squares < jnp.inf)
    pairs = (steps, changes, where_or(counts, 1 / curvatures, 0))

    def back(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        step, change, weight = pair
        share = weight * jnp.sum(step * vector)
        return vector - share * change, share

    def forth(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        step, change, weight, share = pair
        return vector + (share - weight * jnp.sum(change * vector)) * step, None

    vector, shares = lax.scan(back, -gradient, pairs)
    vector *= where_or(counts, curvatures / squares, 1)[jnp.argmax(counts)]
    return lax.scan(forth, vector, (*pairs, shares), reverse=True)[0], jnp.any(counts)


def _backtracking_fraction(before: Array, after: Array, gain: Array) -> Array:
    """Return the share of a failed step to try next, at the minimum of a cubic along it.

    The cubic fits the gain and the slopes `before` and `after` the step.
    """
    middle = before + after + 3 * gain
    root = jnp.sqrt(middle * middle - before * after)
    fraction = 1 - (after + root - middle) / (after - before + 2 * root)
    return jnp.clip(where_or(jnp.isfinite(fraction), fraction, 0), _SHORTEST, _LONGEST)


def _curvature_correction(before: Array, after: Array, outcome: Outcome) -> Array:
    """Return the factor that corrects a pair by the values at its ends (Zhang, Deng and Chen, 1999).

    It is the curvature at the step's end over the mean curvature, for the cubic that fits those values and slopes.
    """
    ratio = 1 + (6 * outcome.gain + 3 * (before + after)) / (after - before)
    # The gain is more than rounding.
    is_clear = outcome.gain > float(jnp.finfo(ratio.dtype).eps) ** 0.5 * jnp.abs(outcome.f)
    return where_or(is_clear & jnp.isfinite(ratio), jnp.clip(ratio, 1 / _MOST_CORRECTION, _MOST_CORRECTION), 1)


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Walker):
    """This walker takes L-BFGS steps. Each evaluation gives it the gradient."""

    name: ClassVar[str] = "quasi_newton"
    has_residuals: ClassVar[bool] = False
    share: ClassVar[float] = 0.1

    @property
    def cost_per_step(self) -> int:
        return 4

    @property
    def credit(self) -> int:
        return max(round(25 * self.dim**1.5), 8 * self.dim**2)

    @property
    def longest_in_the_lead(self) -> int:
        """Give the lowest descent longer: its short steps along a curved valley are still far cheaper than CMA-ES."""
        return 10 * self.longest

    @property
    def horizon(self) -> int:
        """Allow more steps as n grows, since L-BFGS crawls near saddles and many dimensions have many of them."""
        return max(super().horizon, 8 * self.dim)

    @property
    def more_hops(self) -> float:
        """Hop more often as n grows, since in many dimensions a fresh start hardly ever ends as low as a hop."""
        return min(max(self.dim / 4 - 1, 0), 7)

    @property
    def _pairs(self) -> int:
        return max(min(_MOST_PAIRS, _MOST_NUMBERS // self.dim), _FEWEST_PAIRS)

    @property
    def numbers(self) -> int:
        return 2 * self._pairs * self.dim

    def empty(self, x: Array) -> Pairs:
        none, one = jnp.zeros_like(x, shape=(self._pairs, self.dim)), jnp.ones_like(x[0])
        reach = _FIRST_REACH * self.dim**0.5 * one
        return Pairs(none, none, jnp.zeros_like(x), one, reach, jnp.zeros_like(one, jnp.int32))

    def advance(self, memory: Pairs, outcome: Outcome, frame: Frame, is_bounded: bool) -> Proposal:
        """Propose a quasi-Newton step in the free coordinates, or a gradient step if the pairs give no descent."""
        memory, x = self._learnt(memory, outcome, frame), outcome.x
        is_free = frame.can_move(x, -memory.gradient)
        free = (memory.steps, memory.changes, memory.gradient)
        if is_bounded:
            free = (
                where_or(is_free[None], free[0], 0),
                where_or(is_free[None], free[1], 0),
                where_or(is_free, free[2], 0),
            )
        direction, is_informed = _direction(*free)
        is_informed &= jnp.sum(direction * memory.gradient) < 0
        direction = jnp.where(is_informed, direction, -free[2])
        length = _length(direction)
        wanted = jnp.where(is_informed, jnp.minimum(memory.stretch * length, memory.reach), memory.reach)
        trial = frame.clip(x + frame.widths * where_or(length > 0, direction / length, 0) * wanted)
        promised = -jnp.sum(memory.gradient * ((trial - x) / frame.widths)) / 2
        quiet = where_or(jnp.abs(promised) <= outcome.negligible, memory.quiet + 1, 0)
        return Proposal(
            memory._replace(quiet=quiet), trial, promised, jnp.full_like(promised, jnp.inf), quiet >= _QUIET_STEPS
        )

    def _learnt(self, memory: Pairs, outcome: Outcome, frame: Frame) -> Pairs:
        """Store the new pair and allow longer steps if the trial was accepted, and otherwise shorten the next step."""
        gradient, step = outcome.found * frame.widths, outcome.step / frame.widths
        before, after, length = jnp.sum(memory.gradient * step), jnp.sum(gradient * step), _length(step)
        is_steep = after < _STILL_STEEP * before
        ahead = memory._replace(
            gradient=gradient,
            stretch=where_or(is_steep, _GROWTH * memory.stretch, 1),
            reach=jnp.maximum(memory.reach, _GROWTH * length),
        )
        change = (gradient - memory.gradient) * _curvature_correction(before, after, outcome)
        steps, changes = (
            jnp.concatenate([new[None], old[:-1]]) for new, old in ((step, memory.steps), (change, memory.changes))
        )
        ahead = choose(after > before, ahead._replace(steps=steps, changes=changes), ahead)
        # Steps shrink faster after repeated misses, or the last digits would take dozens of steps.
        haste = 0.5 ** jnp.maximum(outcome.misses - 2, 0).astype(length.dtype)
        back = memory._replace(reach=haste * _backtracking_fraction(before, after, outcome.gain) * length)
        return choose(outcome.starts, memory._replace(gradient=gradient), choose(outcome.accepted, ahead, back))
