"""This module reduces the outputs of a generation's tiles to the `Evidence` that the search learns from."""

import jax.numpy as jnp
from jax import Array, lax

from psajax.features.constraints import lagrangian as equations
from psajax.features.constraints.state import BestPoint, Evidence, Penalty, places
from psajax.generation.structure import Structure
from psajax.kernels.hints import materialised
from psajax.kernels.lanes import choose, where_or


def of_tile(structure: Structure, penalty: Penalty, x: Array, outputs: Array, rows: Array, live: Array) -> Evidence:
    """Return one tile's evidence: its best live candidate, and its first few candidates as a sample."""
    # Whether a point within rounding of a constraint is feasible depends on how the caller computes the constraint. So
    # its score includes what it may have gained by being outside.
    doubtful = jnp.maximum(outputs[1:] + penalty.rounding[:, None], 0) / penalty.unit[:, None]
    owed = jnp.sum(where_or(penalty.slope[:, None] > 0, 2 * penalty.slope[:, None] * doubtful, 0), axis=0)
    violation = where_or(live, equations.violation(outputs), jnp.inf)
    score = outputs[0] + where_or(violation == 0, owed, 0)
    violation, score = materialised((violation, where_or(live & ~jnp.isnan(score), score, jnp.inf)))
    contends = violation == jnp.min(violation, axis=0)
    best = lax.argmax(contends & (score == jnp.min(where_or(contends, score, jnp.inf), axis=0)), 0, jnp.int32)

    def of_best(array: Array) -> Array:
        return jnp.take_along_axis(array, best[(None,) * (array.ndim - 1)], -2, mode="clip").squeeze(-2)

    leading = min(structure.min_popsize, places(structure.dim, len(outputs) - 1) + 1)
    finding = BestPoint(of_best(outputs), of_best(violation), of_best(score))
    return Evidence(of_best(x), rows[0] + best, finding, x[:, :leading], outputs[:, :leading])


def merge(a: Evidence, b: Evidence) -> Evidence:
    """Combine the evidence of two tiles of one run. `a` is the earlier tile, and supplies the sample."""
    x, row, finding = choose(b.finding.is_better(a.finding), b[:3], a[:3])
    return a._replace(x=x, row=row, finding=finding)
