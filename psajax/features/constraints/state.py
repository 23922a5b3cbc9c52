"""What a run with constraints carries.

A candidate's *outputs* are its value, and then its m *excesses*: the constraints, written to hold at or below 0.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.core.constants import default_popsize
from psajax.kernels.lanes import filled, where_or

LONGEST_OUTSIDE = 20  # generations


def places(dim: int, excesses: int) -> int:
    """For recent candidates: twice as many as can be active, and two generations more."""
    return 2 * min(dim, excesses) + 2 * default_popsize(dim)


class Penalty(NamedTuple):
    """How outputs become one number to rank by. Each excess is measured in its own `unit`."""

    unit: Array
    slope: Array  # the Lagrange multiplier
    stiffness: Array  # 0 until the search has seen enough candidates
    ceiling: Array  # stands in for a value that is missing outside the feasible set
    rounding: Array  # of each excess, where its gradient tells


class Repair(NamedTuple):
    """The next generation's first candidate, moved onto the constraints."""

    x: Array
    z: Array
    is_due: Array


class Lagrangian(NamedTuple):
    """What one search knows of the constraints."""

    penalty: Penalty
    repair: Repair
    points: Array  # [n, places]: recent candidates, newest first
    outputs: Array  # [1 + m, places], NaN at an empty place
    size: Array  # of each excess: its deviation, and its mean if that is positive
    pressure: Array  # the logarithm of a factor on the stiffness, which grows unless the size shrinks
    record: Array  # the lowest feasible value
    aim: Array  # the excesses that the repair should have
    distance: Array  # in units, over which it was moved
    miss: Array  # of recent repairs, relative to their distance
    outside: Array  # generations since a candidate was feasible

    @staticmethod
    def first(like: Array, dim: int, excesses: int) -> "Lagrangian":
        """For a search's first generation. `like` has a number for each lane."""

        def full(value: float, *shape: int) -> Array:
            return filled(like, (*shape, len(like)), value)

        zeros = full(0, excesses)
        return Lagrangian(
            penalty=Penalty(full(1, excesses), zeros, zeros, full(0), zeros),
            repair=Repair(full(0, dim), full(0, dim), jnp.zeros_like(like, bool)),
            points=full(0, dim, places(dim, excesses)),
            outputs=full(jnp.nan, 1 + excesses, places(dim, excesses)),
            size=zeros,
            pressure=zeros,
            record=full(jnp.inf),
            aim=zeros,
            distance=full(1),
            miss=zeros,
            outside=jnp.full_like(like, LONGEST_OUTSIDE, jnp.int32),
        )

    def named(self) -> dict[str, Any]:
        return {
            "unit": self.penalty.unit,
            "slope": self.penalty.slope,
            "stiffness": self.penalty.stiffness,
            "ceiling": self.penalty.ceiling,
            "rounding": self.penalty.rounding,
            "repair.x": self.repair.x,
            "repair.z": self.repair.z,
            "repair.is_due": self.repair.is_due,
            "points": self.points,
            "outputs": self.outputs,
            "size": self.size,
            "pressure": self.pressure,
            "record": self.record,
            "aim": self.aim,
            "distance": self.distance,
            "miss": self.miss,
            "outside": self.outside,
        }


class Finding(NamedTuple):
    """What is known of the best point: the lowest feasible one, or else the least infeasible."""

    outputs: Array
    violation: Array
    score: Array  # its value, plus what it may owe to the rounding of the excesses

    def is_better(self, other: "Finding") -> Array:
        return (self.violation < other.violation) | ((self.violation == other.violation) & (self.score < other.score))

    @property
    def feasible_value(self) -> Array:
        return where_or((self.violation == 0) & (self.score < jnp.inf), self.outputs[0], jnp.inf)


class Evidence(NamedTuple):
    """Of one generation."""

    x: Array
    row: Array
    finding: Finding
    points: Array  # [n, rows]: the leading candidates, a fair sample of all
    outputs: Array
