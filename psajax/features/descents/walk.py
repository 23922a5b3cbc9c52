"""One descent. All here is written for a single run, and vmapped over the lanes."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.kernels.lanes import choose, where_or

_LAST_DIGITS = 4  # times the dtype's precision


class Frame(NamedTuple):
    lower: Array  # it equals `upper` in a coordinate that is left alone
    upper: Array
    widths: Array  # of the first search

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def can_move(self, x: Array, direction: Array) -> Array:
        return ~(((x <= self.lower) & (direction <= 0)) | ((x >= self.upper) & (direction >= 0)))


class Outcome(NamedTuple):
    """Of an evaluation."""

    x: Array  # the lowest point, which is the trial if that was `accepted`
    f: Array
    step: Array  # from the lowest point before, to the trial
    gain: Array  # −∞ if the evaluation failed
    promised: Array
    accepted: Array
    starts: Array  # it is the descent's first point
    misses: Array  # trials in a row that were not accepted
    negligible: Array  # a gain that is lost in rounding
    found: Array  # what the objective gave beside the value


class Proposal(NamedTuple):
    memory: Any
    trial: Array
    promised: Array  # the gain that its model predicts
    hope: Array  # and the most that it would, however long the step
    rests: Array  # there is no more to gain


@dataclasses.dataclass(frozen=True)
class Walker:
    """A local method. Its counts are of steps, each of which evaluates one point."""

    name: ClassVar[str]
    differentiates: ClassVar[bool] = True
    has_residuals: ClassVar[bool] = True
    share: ClassVar[float]  # of the searches' evaluations, once the credit is spent

    dim: int

    @property
    def price(self) -> int:
        """Of a step, in evaluations."""
        raise NotImplementedError

    @property
    def credit(self) -> int:
        """For descents that find nothing better."""
        raise NotImplementedError

    @property
    def stride(self) -> int:
        """The steps of one iteration."""
        return 1

    @property
    def longest(self) -> int:
        return self.stride * (300 + 50 * self.dim)

    @property
    def longest_in_the_lead(self) -> int:
        return self.longest

    @property
    def horizon(self) -> int:
        """A descent must be able to catch up at its pace in so many steps, beyond its own and the leader's."""
        return 30 * self.stride

    @property
    def more_hops(self) -> float:
        """For each fresh start, unless the descents agree."""
        return 0

    @property
    def fewest_starts(self) -> int:
        """Before a run may end by itself. More parameters hide more minima, but without derivatives starts are dear."""
        return min(max(3 * (self.dim - 1), 4), 24) if self.differentiates else 4

    @property
    def numbers(self) -> int:
        """About how many its memory holds."""
        raise NotImplementedError

    def empty(self, x: Array) -> Any:
        raise NotImplementedError

    def advance(self, memory: Any, outcome: Outcome, frame: Frame, is_bounded: bool) -> Proposal:
        raise NotImplementedError


class Walk(NamedTuple):
    x: Array
    f: Array  # infinite until a point could be used
    first_f: Array
    trial: Array
    promised: Array
    hope: Array
    rests: Array
    steps: Array
    misses: Array
    pace: Array  # the recent gain a step
    memory: Any


def begun(walker: Walker, x: Array) -> Walk:
    zero = jnp.zeros_like(x[0], jnp.int32)
    unknown, none = jnp.full_like(x[0], jnp.inf), jnp.zeros_like(x[0])
    return Walk(x, unknown, unknown, x, none, none, zero > 0, zero, zero, none, walker.empty(x))


def advanced(
    walker: Walker, is_bounded: bool, walk: Walk, x: Array, outputs: Array, is_given: Array, frame: Frame, home: Array
) -> Walk:
    """After `x` gave these `outputs`, of which the first is its value.

    A point that `is_given` competes to be the start. A start that cannot be used moves towards `home`.
    """
    value, found, eps = outputs[0], outputs[1:], float(jnp.finfo(x.dtype).eps)
    is_usable = jnp.all(jnp.isfinite(outputs))
    accepted = is_usable & (value < walk.f)
    starts = accepted & (is_given | (walk.f == jnp.inf))
    first_f, f = jnp.where(starts, value, walk.first_f), jnp.where(accepted, value, walk.f)
    outcome = Outcome(
        x=jnp.where(accepted, x, walk.x),
        f=f,
        step=x - walk.x,
        gain=where_or(is_usable, walk.f - value, -jnp.inf),
        promised=walk.promised,
        accepted=accepted,
        starts=starts,
        misses=where_or(~accepted, walk.misses + 1, 0),
        negligible=_LAST_DIGITS * eps * jnp.abs(f) + eps**2 * jnp.minimum(jnp.abs(first_f), 1),
        found=found,
    )
    memory = choose(starts, walker.empty(x), walk.memory)
    memory, trial, promised, hope, rests = walker.advance(memory, outcome, frame, is_bounded)
    rests |= jnp.all(trial == outcome.x) | ~jnp.all(jnp.isfinite(trial))
    pace = walk.pace + (where_or(accepted, outcome.gain, 0) - walk.pace) / (2 * walker.stride)
    steps = where_or(~is_given, walk.steps + 1, 1)
    pace = where_or(~starts, pace, 0)
    after = Walk(outcome.x, f, first_f, trial, promised, hope, rests, steps, outcome.misses, pace, memory)
    nearer = walk._replace(trial=frame.clip(x / 2 + home / 2), steps=steps, misses=outcome.misses)
    return choose(is_given & ~accepted, walk, choose(f < jnp.inf, after, nearer))
