"""L-BFGS (Liu and Nocedal, 1989), with bounds.

A line search of its own would keep a whole batch waiting for one lane, so every trial is a step of the walk.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from psajax.features.descents.walk import Frame, Outcome, Proposal, Walker
from psajax.kernels.lanes import choose, where_or

_FEWEST_PAIRS, _MOST_PAIRS, _MOST_NUMBERS = 8, 30, 2**18
_FIRST_REACH = 0.2  # times a random step of the first search
_GROWTH = 4.0
_STILL_STEEP = 0.9  # of the slope at the step's beginning
_SHORTEST, _LONGEST = 0.1, 0.5  # of a step that failed
_MOST_BEND = 3.0
_QUIET_STEPS = 3


class Pairs(NamedTuple):
    """In units of the widths."""

    steps: Array  # [pairs, n], the newest first
    changes: Array  # of the gradient
    gradient: Array
    stretch: Array  # of the quasi-Newton step
    reach: Array  # the longest step allowed
    quiet: Array  # steps in a row that promised nothing


def _length(vector: Array) -> Array:
    largest = jnp.max(jnp.abs(vector))
    return where_or(largest > 0, largest * jnp.sqrt(jnp.sum((vector / largest) ** 2)), 0)


def _direction(steps: Array, changes: Array, gradient: Array) -> tuple[Array, Array]:
    """The quasi-Newton step, and whether any pair had a say."""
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


def _fraction(before: Array, after: Array, gain: Array) -> Array:
    """Of a step that failed, at the minimum of the cubic through its ends' values and these slopes."""
    middle = before + after + 3 * gain
    root = jnp.sqrt(middle * middle - before * after)
    fraction = 1 - (after + root - middle) / (after - before + 2 * root)
    return jnp.clip(where_or(jnp.isfinite(fraction), fraction, 0), _SHORTEST, _LONGEST)


def _bend(before: Array, after: Array, outcome: Outcome) -> Array:
    """That cubic's curvature at the step's end, over its mean (Zhang, Deng and Chen, 1999)."""
    ratio = 1 + (6 * outcome.gain + 3 * (before + after)) / (after - before)
    is_clear = outcome.gain > float(jnp.finfo(ratio.dtype).eps) ** 0.5 * jnp.abs(outcome.f)  # of rounding
    return where_or(is_clear & jnp.isfinite(ratio), jnp.clip(ratio, 1 / _MOST_BEND, _MOST_BEND), 1)


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Walker):
    """It is told the gradient."""

    name: ClassVar[str] = "quasi_newton"
    has_residuals: ClassVar[bool] = False
    share: ClassVar[float] = 0.1

    @property
    def price(self) -> int:
        return 4

    @property
    def credit(self) -> int:
        return max(round(25 * self.dim**1.5), 8 * self.dim**2)

    @property
    def longest_in_the_lead(self) -> int:
        """It follows a narrow curved valley in short steps, which are still far cheaper than a search's."""
        return 10 * self.longest

    @property
    def horizon(self) -> int:
        """It crawls near saddles, of which many dimensions have many."""
        return max(super().horizon, 8 * self.dim)

    @property
    def more_hops(self) -> float:
        """In many dimensions a fresh start hardly ever ends as low as a hop."""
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
        gradient, step = outcome.found * frame.widths, outcome.step / frame.widths
        before, after, length = jnp.sum(memory.gradient * step), jnp.sum(gradient * step), _length(step)
        is_steep = after < _STILL_STEEP * before
        ahead = memory._replace(
            gradient=gradient,
            stretch=where_or(is_steep, _GROWTH * memory.stretch, 1),
            reach=jnp.maximum(memory.reach, _GROWTH * length),
        )
        change = (gradient - memory.gradient) * _bend(before, after, outcome)
        steps, changes = (
            jnp.concatenate([new[None], old[:-1]]) for new, old in ((step, memory.steps), (change, memory.changes))
        )
        ahead = choose(after > before, ahead._replace(steps=steps, changes=changes), ahead)
        # Ever faster, or the last digits would take dozens of steps.
        haste = 0.5 ** jnp.maximum(outcome.misses - 2, 0).astype(length.dtype)
        back = memory._replace(reach=haste * _fraction(before, after, outcome.gain) * length)
        return choose(outcome.starts, memory._replace(gradient=gradient), choose(outcome.accepted, ahead, back))
