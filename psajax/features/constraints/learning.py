"""This module updates a search's `Lagrangian` after each generation."""

import jax.numpy as jnp
from jax import Array

from psajax.features.constraints import lagrangian as equations
from psajax.features.constraints import repair
from psajax.features.constraints.state import Evidence, Lagrangian
from psajax.generation import stopping
from psajax.generation.stage import Generation
from psajax.kernels.lanes import where_or

_NARROW = 1e-3  # gains relax the penalty only below this width; a wider search may see a non-convex Lagrangian
_FEWEST_DIRECTIONS = 4  # with fewer, the penalty would forbid the first half of a swap of two integers


def learnt(old: Lagrangian, evidence: Evidence, generation: Generation) -> Lagrangian:
    """Store the generation's candidates, refit the penalty, and plan the next repair.

    The first candidate is not stored. It may be a repair, and so is no fair sample of the distribution.
    """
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
        # Prefer candidates with the mean's whole numbers, since a jump to another would drown the other coordinates'
        # effects.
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
    """Return whether any excess differs between the candidates that `among` marks."""
    highest, negated_lowest = (jnp.max(where_or(among, sign * excesses, -jnp.inf), axis=1) for sign in (1, -1))
    return ~jnp.all(highest <= -negated_lowest, axis=0)


def _fitted_with_integers(
    old: Lagrangian, sample: equations.Sample, gain: Array, tolerance: Array, whole: Array
) -> tuple[Lagrangian, Array]:
    """Fit the penalty as `lagrangian.fitted` does, for a space with integers.

    An integer counts as a direction only as far as it varies, and an excess that did not vary keeps its old penalty.
    """
    directions = jnp.sum(where_or(whole, jnp.minimum(jnp.sum(sample.points**2, axis=1), 1), 1), axis=0)
    directions = jnp.maximum(directions, min(_FEWEST_DIRECTIONS, len(whole)))
    varies, is_first = equations.length(sample.excesses) > 0.5, ~(old.penalty.stiffness > 0)
    # The deviation of a constant excess is only rounding. In so small a unit, its multiplier would take a whole search
    # to come down.
    first_unit = where_or(jnp.abs(sample.latest) > 0, jnp.abs(sample.latest), 1)
    unit = jnp.where(varies, sample.unit, jnp.where(is_first, first_unit, old.penalty.unit))
    new, is_active = equations.fitted(old, sample._replace(unit=unit), gain, tolerance, directions)
    penalty = new.penalty._replace(
        slope=jnp.where(varies, new.penalty.slope, old.penalty.slope),
        stiffness=jnp.where(varies | is_first, new.penalty.stiffness, old.penalty.stiffness),
    )
    size, pressure = jnp.where(varies, new.size, old.size), jnp.where(varies, new.pressure, old.pressure)
    return new._replace(penalty=penalty, size=size, pressure=pressure), is_active & varies
