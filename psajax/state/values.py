"""What the policy learns of a generation's values."""

from typing import NamedTuple

from jax import Array

from psajax.state.constraints import Evidence


class Values(NamedTuple):
    best_x: Array
    best_row: Array
    best: Array  # +inf if no value was finite
    worst: Array  # among the finite
    total: Array
    tally: Array | None
    evidence: Evidence | None = None  # with constraints, where the values above are merits
