"""A generation with constraints: what is kept of its outputs, and what the search and the run learn from them."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.core import lagrangian as equations
from psajax.core.constants import default_popsize
from psajax.generation import repair
from psajax.generation.sampling import Sampler, Tile
from psajax.kernels.hints import materialised
from psajax.kernels.lanes import choose, filled, keep, lanes_first, lanes_last
from psajax.policy import feasibility, stopping
from psajax.policy.structure import Structure
from psajax.space.box import fold
from psajax.state.constraints import Evidence, Finding, Lagrangian, Penalty
from psajax.state.params import Params
from psajax.state.run import State
from psajax.state.search import Search

_NARROW = 1e-3  # of the first width; a wider search may need the stiffness because its Lagrangian is not convex
_FEWEST_DIRECTIONS = 4  # with fewer, the penalty would forbid the first half of an exchange


def places(dim: int, excesses: int) -> int:
    """Twice as many candidates as can be active, and two generations more."""
    return 2 * min(dim, excesses) + 2 * default_popsize(dim)


@functools.partial(jax.jit, static_argnums=1)
def begin(states: State, excesses: int) -> State:
    """Runs that have evaluated nothing yet, as ones with so many excesses. They have a leading axis."""
    return lanes_first(_begin(lanes_last(states), excesses))


def _begin(state: State, excesses: int) -> State:
    like, n = state.best_f, len(state.best_x)
    empty = feasibility.untaught(like, n, excesses, places(n, excesses))
    unknown = jnp.full_like(like, jnp.inf)
    state = state._replace(
        search=state.search._replace(lagrangian=empty),
        finding=Finding(filled(like, (1 + excesses, len(like)), jnp.inf), unknown, unknown),
    )
    if (restarts := state.restarts) is None:
        return state
    parked = None if restarts.parked is None else restarts.parked._replace(lagrangian=empty)
    return state._replace(restarts=restarts._replace(parked=parked, last_end=jnp.full_like(state.best_x, jnp.nan)))


def is_better(a: Finding, b: Finding) -> Array:
    return (a.violation < b.violation) | ((a.violation == b.violation) & (a.score < b.score))


def judged(structure: Structure, sampler: Sampler, rows: Array, tile: Tile, outputs: Array) -> tuple[Tile, Array]:
    """The tile and the values that rank it, from outputs `[rows, lanes]` or `[rows, lanes, 1 + m]`."""
    if sampler.penalty is None:
        return tile, outputs
    outputs = materialised(jnp.moveaxis(outputs, -1, 0))
    evidence = _evidence(structure, sampler.penalty, tile.x, outputs, rows, rows < sampler.popsize)
    return tile._replace(evidence=evidence), equations.merit(sampler.penalty, outputs)


def _evidence(structure: Structure, penalty: Penalty, x: Array, outputs: Array, rows: Array, live: Array) -> Evidence:
    # Whether a point within rounding of a constraint is feasible depends on how the caller computes it.
    doubtful = jnp.maximum(outputs[1:] + penalty.rounding[:, None], 0) / penalty.unit[:, None]
    owed = jnp.sum(keep(penalty.slope[:, None] > 0, 2 * penalty.slope[:, None] * doubtful, 0), axis=0)
    violation = keep(live, equations.violation(outputs), jnp.inf)
    score = outputs[0] + keep(violation == 0, owed, 0)
    violation, score = materialised((violation, keep(live & ~jnp.isnan(score), score, jnp.inf)))
    contends = violation == jnp.min(violation, axis=0)
    best = lax.argmax(contends & (score == jnp.min(keep(contends, score, jnp.inf), axis=0)), 0, jnp.int32)

    def of_best(array: Array) -> Array:
        return jnp.take_along_axis(array, best[(None,) * (array.ndim - 1)], -2, mode="clip").squeeze(-2)

    leading = min(structure.min_popsize, places(structure.dim, len(outputs) - 1) + 1)
    finding = Finding(of_best(outputs), of_best(violation), of_best(score))
    return Evidence(of_best(x), rows[0] + best, finding, x[:, :leading], outputs[:, :leading])


def merge(a: Evidence, b: Evidence) -> Evidence:
    """Of two tiles of one run, the earlier first."""
    x, row, finding = choose(is_better(b.finding, a.finding), b[:3], a[:3])
    return a._replace(x=x, row=row, finding=finding)


def feasible_value(finding: Finding) -> Array:
    return keep((finding.violation == 0) & (finding.score < jnp.inf), finding.outputs[0], jnp.inf)


def taught(
    structure: Structure,
    state: State,
    search: Search,
    shape: stopping.Shape,
    evidence: Evidence,
    params: Params,
    gradients: repair.Gradients | None,
) -> Lagrangian:
    """For the next generation of `search`. The first candidate is no fair sample: it may be a repair."""
    old, newest = feasibility.lagrangian_of(state.search), evidence.points.shape[1] - 1
    points, outputs = (
        jnp.concatenate([new[:, 1:], earlier[:, : earlier.shape[1] - newest]], axis=1)
        for new, earlier in ((evidence.points, old.points), (evidence.outputs, old.outputs))
    )
    outside = keep(evidence.finding.violation > 0, old.outside + 1, 0)
    record = jnp.minimum(old.record, feasible_value(evidence.finding))
    known = repair.with_miss(old, evidence)._replace(points=points, outputs=outputs, outside=outside, record=record)
    gain = keep((shape.width < _NARROW) & (old.record < jnp.inf), old.record - record, 0)

    usable = jnp.any(~jnp.isnan(outputs[1:]), axis=0)
    if state.box is not None and state.box.whole is not None:
        # The jump to another whole number would drown what the other coordinates do.
        same = usable & jnp.all(~state.box.whole[:, None] | (points == fold(state.box, search.mean)[:, None]), axis=0)
        usable = jnp.where((3 * jnp.sum(same, axis=0) > len(same)) & _any_varies(outputs[1:], same), same, usable)
    sample = equations.sample_of(points, outputs, usable, newest)
    tolerance = stopping.value_tolerance(jnp.ones_like(state.best_f), params)
    if state.box is None or state.box.whole is None:
        known, is_active = equations.fitted(known, sample, gain, tolerance, structure.dim)
    else:
        known, is_active = _fitted_with_integers(known, sample, gain, tolerance, state.box.whole)
    return repair.planned(structure, search, known, evidence, sample, is_active, state.box, gradients)


def _any_varies(excesses: Array, among: Array) -> Array:
    highest, negated_lowest = (jnp.max(keep(among, sign * excesses, -jnp.inf), axis=1) for sign in (1, -1))
    return ~jnp.all(highest <= -negated_lowest, axis=0)


def _fitted_with_integers(
    old: Lagrangian, sample: equations.Sample, gain: Array, tolerance: Array, whole: Array
) -> tuple[Lagrangian, Array]:
    """An integer is a direction only as far as it changes, and an excess that did not change keeps its penalty."""
    directions = jnp.sum(keep(whole, jnp.minimum(jnp.sum(sample.points**2, axis=1), 1), 1), axis=0)
    directions = jnp.maximum(directions, min(_FEWEST_DIRECTIONS, len(whole)))
    varies, is_first = equations.length(sample.excesses) > 0.5, ~(old.penalty.stiffness > 0)
    # Its deviation is rounding, and in such units a multiplier would take a whole search to come down.
    first_unit = keep(jnp.abs(sample.latest) > 0, jnp.abs(sample.latest), 1)
    unit = jnp.where(varies, sample.unit, jnp.where(is_first, first_unit, old.penalty.unit))
    new, is_active = equations.fitted(old, sample._replace(unit=unit), gain, tolerance, directions)
    penalty = new.penalty._replace(
        slope=jnp.where(varies, new.penalty.slope, old.penalty.slope),
        stiffness=jnp.where(varies | is_first, new.penalty.stiffness, old.penalty.stiffness),
    )
    size, pressure = jnp.where(varies, new.size, old.size), jnp.where(varies, new.pressure, old.pressure)
    return new._replace(penalty=penalty, size=size, pressure=pressure), is_active & varies
