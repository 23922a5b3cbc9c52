"""What a search learns of the constraints from one generation."""

import jax.numpy as jnp
from jax import Array

from psajax.features.constraints import lagrangian as equations
from psajax.features.constraints import repair
from psajax.features.constraints.state import Evidence, Lagrangian
from psajax.generation import stopping
from psajax.generation.stage import Generation
from psajax.kernels.lanes import where_or

_NARROW = 1e-3  # of the first width; a wider search may need the stiffness because its Lagrangian is not convex
_FEWEST_DIRECTIONS = 4  # with fewer, the penalty would forbid the first half of an exchange


def learnt(old: Lagrangian, evidence: Evidence, generation: Generation) -> Lagrangian:
    """For the search's next generation. The first candidate is no fair sample: it may be a repair."""
    state, newest, whole = generation.after, evidence.points.shape[1] - 1, generation.after.space.whole
    points, outputs = (
        jnp.concatenate([new[:, 1:], earlier[:, : earlier.shape[1] - newest]], axis=1)
        for new, earlier in ((evidence.points, old.points), (evidence.outputs, old.outputs))
    )
    outside = where_or(evidence.finding.violation > 0, old.outside + 1, 0)
    record = jnp.minimum(old.record, evidence.finding.feasible_value)
    known = repair.with_miss(old, evidence)._replace(points=points, outputs=outputs, outside=outside, record=record)
    gain = where_or((generation.shape.width < _NARROW) & (old.record < jnp.inf), old.record - record, 0)

    usable = jnp.any(~jnp.isnan(outputs[1:]), axis=0)
    if whole is not None:
        # The jump to another whole number would drown what the other coordinates do.
        same = usable & jnp.all(~whole[:, None] | (points == state.mean[:, None]), axis=0)
        usable = jnp.where((3 * jnp.sum(same, axis=0) > len(same)) & _any_varies(outputs[1:], same), same, usable)
    sample = equations.sample_of(points, outputs, usable, newest)
    tolerance = stopping.value_tolerance(jnp.ones_like(state.best_f), generation.params)
    if whole is None:
        known, is_active = equations.fitted(known, sample, gain, tolerance, len(points))
    else:
        known, is_active = _fitted_with_integers(known, sample, gain, tolerance, whole)
    return repair.planned(state, known, evidence, sample, is_active, generation.offers.get(repair.GRADIENTS))


def _any_varies(excesses: Array, among: Array) -> Array:
    highest, negated_lowest = (jnp.max(where_or(among, sign * excesses, -jnp.inf), axis=1) for sign in (1, -1))
    return ~jnp.all(highest <= -negated_lowest, axis=0)


def _fitted_with_integers(
    old: Lagrangian, sample: equations.Sample, gain: Array, tolerance: Array, whole: Array
) -> tuple[Lagrangian, Array]:
    """An integer is a direction only as far as it changes, and an excess that did not change keeps its penalty."""
    directions = jnp.sum(where_or(whole, jnp.minimum(jnp.sum(sample.points**2, axis=1), 1), 1), axis=0)
    directions = jnp.maximum(directions, min(_FEWEST_DIRECTIONS, len(whole)))
    varies, is_first = equations.length(sample.excesses) > 0.5, ~(old.penalty.stiffness > 0)
    # Its deviation is rounding, and in such units a multiplier would take a whole search to come down.
    first_unit = where_or(jnp.abs(sample.latest) > 0, jnp.abs(sample.latest), 1)
    unit = jnp.where(varies, sample.unit, jnp.where(is_first, first_unit, old.penalty.unit))
    new, is_active = equations.fitted(old, sample._replace(unit=unit), gain, tolerance, directions)
    penalty = new.penalty._replace(
        slope=jnp.where(varies, new.penalty.slope, old.penalty.slope),
        stiffness=jnp.where(varies | is_first, new.penalty.stiffness, old.penalty.stiffness),
    )
    size, pressure = jnp.where(varies, new.size, old.size), jnp.where(varies, new.pressure, old.pressure)
    return new._replace(penalty=penalty, size=size, pressure=pressure), is_active & varies
