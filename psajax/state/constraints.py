"""What a run with constraints carries.

A candidate's *outputs* are its value, and then its m *excesses*: the constraints, written to hold at or below 0.
"""

from typing import NamedTuple

from jax import Array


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


class Finding(NamedTuple):
    """What is known of the best point: the lowest feasible one, or else the least infeasible."""

    outputs: Array
    violation: Array
    score: Array  # its value, plus what it may owe to the rounding of the excesses


class Evidence(NamedTuple):
    """Of one generation."""

    x: Array
    row: Array
    finding: Finding
    points: Array  # [n, rows]: the leading candidates, a fair sample of all
    outputs: Array
