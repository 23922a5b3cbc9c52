"""How many candidates are truly evaluated, when a model of the objective ranks the others."""

import jax.numpy as jnp
from jax import Array

from psajax.kernels.lanes import filled, keep
from psajax.policy import neighbours
from psajax.policy.structure import Structure
from psajax.state.run import State
from psajax.state.search import Role, Search, Surrogate

_FEWEST = 2  # the model's optimum, and one random candidate that can prove the model wrong
_USELESS = 0.9  # at this doubt the whole population is evaluated
_DOUBT_RATE = 0.3


def assists(structure: Structure, search: Search) -> Array:
    """Probes need true values. A global search among local ones is there for what no smooth model fits."""
    fits = (search.popsize <= structure.screened_rows) & (search.role != int(Role.AXES))
    interleaves = structure.scheme is not None and structure.scheme.interleaves
    return fits & (search.role != int(Role.GLOBAL)) if interleaves else fits


def empty(structure: Structure, search: Search) -> Surrogate:
    shape = (structure.remembered, len(search.sigma))
    return Surrogate(
        points=filled(search.sigma, (structure.dim, *shape), 0),
        values=filled(search.sigma, shape, jnp.inf),
        doubt=jnp.full_like(search.sigma, _USELESS),
        due=search.popsize,
    )


def taught(surrogate: Surrogate, points: Array, values: Array) -> Surrogate:
    """The first `due` rows push out the oldest."""
    place = jnp.arange(len(surrogate.values), dtype=jnp.int32)[:, None]
    source = jnp.where(place < surrogate.due, place, len(values) + place - surrogate.due)
    return surrogate._replace(
        points=jnp.take_along_axis(jnp.concatenate([points, surrogate.points], axis=1), source[None], 1, mode="clip"),
        values=jnp.take_along_axis(jnp.concatenate([values, surrogate.values]), source, 0, mode="clip"),
    )


def is_ready(structure: Structure, surrogate: Surrogate) -> Array:
    return jnp.sum(jnp.isfinite(surrogate.values), axis=0) > structure.dim + 1


def next_doubt(doubt: Array, before: Array, after: Array, popsize: Array) -> Array:
    """By how far the true values moved the ranks: 1 if they were no better than chance, or all tied."""
    live, count = jnp.arange(len(before))[:, None] < popsize, popsize.astype(doubt.dtype)
    moved = jnp.sum(keep(live, jnp.abs(after - before), 0), axis=0).astype(doubt.dtype) * 3 / count**2
    return doubt + _DOUBT_RATE * (keep(jnp.any(live & (before > 0), axis=0), moved, 1) - doubt)


def planned(structure: Structure, before: State, state: State) -> Surrogate:
    """For the generation after `state`. Each search has a model of its own."""
    assert state.surrogate is not None
    search, surrogate = state.search, state.surrogate
    goes_on = assists(structure, search)
    if search.progress is not None and before.search.progress is not None:
        goes_on &= search.progress.number == before.search.progress.number
    if structure.integers:
        goes_on &= ~(neighbours.are_due(before) | neighbours.are_due(state))
    surrogate = surrogate._replace(
        values=keep(goes_on, surrogate.values, jnp.inf), doubt=keep(goes_on, surrogate.doubt, _USELESS)
    )
    wanted = jnp.round(search.popsize.astype(surrogate.doubt.dtype) * surrogate.doubt / _USELESS).astype(jnp.int32)
    screens = is_ready(structure, surrogate)
    if state.injected is not None:
        screens &= state.evaluations >= state.injected.shape[1]
    return surrogate._replace(due=jnp.where(screens, jnp.clip(wanted, _FEWEST, search.popsize), search.popsize))
