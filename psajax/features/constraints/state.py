"""This module defines the state that a run with constraints carries.

A candidate's *outputs* are its value followed by its m *excesses*: the constraints, written to hold at or below 0.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.core.constants import default_popsize
from psajax.kernels.lanes import filled, where_or

LONGEST_OUTSIDE = 20  # a search that ends after more generations than this without a feasible point is INFEASIBLE


def places(dim: int, excesses: int) -> int:
    """Return how many recent candidates a search stores: two per possibly active constraint, and two generations."""
    return 2 * min(dim, excesses) + 2 * default_popsize(dim)


class Penalty(NamedTuple):
    """A penalty holds the coefficients with which `lagrangian.merit` turns outputs into one number to rank by."""

    unit: Array  # of each excess: its standard deviation among recent candidates
    slope: Array  # the Lagrange multiplier γ
    stiffness: Array  # the quadratic weight ω; 0 until the search has seen enough candidates
    ceiling: Array  # stands in for the value of an infeasible point at which the objective is not finite
    rounding: Array  # the rounding error of each excess, estimated from its gradient; 0 without gradients


class Repair(NamedTuple):
    """A repair is a point on the constraints, which replaces the next generation's first candidate if it `is_due`."""

    x: Array
    z: Array  # its whitened step
    is_due: Array


class Lagrangian(NamedTuple):
    """Each search carries a `Lagrangian`, which holds all that it has learnt about the constraints."""

    penalty: Penalty
    repair: Repair
    points: Array  # [n, places]: recent candidates, newest first
    outputs: Array  # [1 + m, places]: their outputs, with NaN where no candidate is stored yet
    size: Array  # of each excess: the hypotenuse of its deviation and the positive part of its mean
    pressure: Array  # the logarithm of a factor on the stiffness, which grows unless `size` shrinks
    record: Array  # the search's lowest feasible value
    aim: Array  # the excesses that the repair is predicted to have
    distance: Array  # how far the repair started from the constraints, in units of the excesses
    miss: Array  # by how much recent repairs missed their `aim`, relative to their `distance`
    outside: Array  # generations since a candidate was feasible

    @staticmethod
    def first(like: Array, dim: int, excesses: int) -> "Lagrangian":
        """Return the state for a search's first generation. `like` has one float for each lane."""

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
        """Return the arrays by their names in a saved file."""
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


class BestPoint(NamedTuple):
    """A finding describes a best point: the lowest feasible one, or else the least infeasible one."""

    outputs: Array
    violation: Array
    score: Array  # its value, plus any advantage that it may owe to the rounding of the excesses

    def is_better(self, other: "BestPoint") -> Array:
        """Return whether this point has the smaller violation, or the same violation and the lower score."""
        return (self.violation < other.violation) | ((self.violation == other.violation) & (self.score < other.score))

    @property
    def feasible_value(self) -> Array:
        """Return the point's value if it is feasible, and otherwise infinity."""
        return where_or((self.violation == 0) & (self.score < jnp.inf), self.outputs[0], jnp.inf)


class Evidence(NamedTuple):
    """Evidence is what one generation's candidates show about the constraints."""

    x: Array  # the best candidate, which `row` and `finding` describe
    row: Array
    finding: BestPoint
    points: Array  # [n, rows]: the first few candidates, unsorted and so a fair sample of all
    outputs: Array  # [1 + m, rows]: their outputs
