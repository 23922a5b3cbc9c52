"""This module applies a caller's changes to a run between two generations, for `PSACMAES.edit`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from psajax import checks
from psajax.batch import validity
from psajax.compiler import without_hangs
from psajax.generation.structure import Structure
from psajax.kernels.lanes import choose, lane_broadcasting, varying_like, where_or
from psajax.state.run import State
from psajax.state.search import Search
from psajax.state.status import RUNNING, Status

_ROUNDINGS = 256  # after forgetting, the thinnest direction should span this many roundings of the mean


class Changes(NamedTuple):
    """These are the parts of a run that the caller wants to change. None leaves a part as it is."""

    mean: Any
    spread: Any
    cov: Any
    popsize: Any
    forget: Any


def checked_changes(structure: Structure, dtype: Any, given: Changes) -> Changes:
    """Check the changes, and convert them to arrays. Only the shapes of traced values can be checked here."""
    n = structure.dim

    def array(name: str, value: Any, shape: tuple[int, ...] = (), **limits: Any) -> Any:
        if value is None:
            return None
        numbers = checks.numbers(name, value, **limits)
        if numbers.shape != shape:
            wanted = f"have shape {shape}" if shape else "be one number"
            raise ValueError(f"{name} must {wanted}, but it has shape {numbers.shape}; for many runs use jax.vmap")
        return numbers.astype(dtype)

    if not (given.popsize is None or checks.is_traced(given.popsize)):
        checks.whole("popsize", given.popsize)
    return Changes(
        array("mean", given.mean, (n,)),
        array("sigma", given.spread, above=0),
        None if given.cov is None else checks.covariance(given.cov, n, not structure.form.takes_matrix).astype(dtype),
        array("popsize", given.popsize, at_least=structure.min_popsize, at_most=structure.max_popsize),
        None if given.forget is False or given.forget is None else array("forget", given.forget) != 0,
    )


@without_hangs
def edited(structure: Structure, state: State, changes: Changes) -> State:
    """Return one run with the changes applied. If one is out of range, only the status changes, to INVALID_INPUT."""
    with lane_broadcasting():
        after = _in_lanes(structure, *jax.tree.map(lambda leaf: leaf[..., None], (state, changes)))
        failed = state._replace(status=jnp.full_like(state.status, int(Status.INVALID_INPUT)))
        after = choose(_are_valid(structure, changes), jax.tree.map(lambda leaf: leaf[..., 0], after), failed)
    return varying_like((state, changes), after)


def _are_valid(structure: Structure, changes: Changes) -> Array:
    """Return whether all changes are in range, as a traced boolean."""
    tests = Changes(
        mean=lambda mean: jnp.isfinite(mean).all(),
        spread=lambda spread: (spread > 0) & (spread < jnp.inf),
        cov=validity.is_covariance,
        popsize=lambda size: (size >= structure.min_popsize) & (size <= structure.max_popsize),
        forget=lambda _: True,
    )
    return jnp.array([True, *(test(each) for test, each in zip(tests, changes, strict=True) if each is not None)]).all()


def _in_lanes(structure: Structure, state: State, changes: Changes) -> State:
    """Apply the changes to a state that has an axis of lanes."""
    if any(each is not None for each in changes._replace(forget=None)):
        state = state._replace(search=_changed(structure, state, changes))
        state = state._replace(best_x=jnp.where(state.evaluations == 0, state.mean, state.best_x))
        for stage in state.stages:
            state = stage.edited(state)
    if changes.forget is None:
        return state
    # A run that never had a valid start holds only a placeholder, so forgetting must not revive it.
    forgets = changes.forget & (state.status != int(Status.INVALID_INPUT))
    return choose(forgets, _forgetting(structure, state, may_widen=changes.spread is None), state)


def _changed(structure: Structure, state: State, changes: Changes) -> Search:
    """Return the search with its new mean, covariance, spread and population size."""
    search = state.search
    if changes.mean is not None:
        # With bounds, the old covariance fits only the mirror image that the search is in, so the mean stays there.
        search = search._replace(mean=state.space.unfold(changes.mean, search.mean if changes.cov is None else None))
    if changes.cov is not None:
        search = search._replace(covariance=structure.form.first(search.mean, changes.cov))
    if changes.spread is not None:
        search = search._replace(sigma=changes.spread / jnp.sqrt(jnp.mean(search.covariance.deviations() ** 2, axis=0)))
    if changes.popsize is not None:
        search = search._replace(size=changes.popsize, popsize=jnp.round(changes.popsize).astype(jnp.int32))
    return search


def _forgetting(structure: Structure, state: State, may_widen: bool) -> State:
    """Clear all that the run knows about the objective's values, and set it running again."""
    zero = jnp.zeros_like(state.status)
    search = state.search._replace(still=zero, blind=zero)
    state = state._replace(
        search=search._replace(sigma=jnp.fmax(search.sigma, _least_sigma(state))) if may_widen else search,
        best_x=state.mean,
        best_f=jnp.full_like(state.best_f, jnp.inf),
        f_scale=jnp.zeros_like(state.f_scale),
        status=zero + RUNNING,
    )
    for stage in state.stages:
        state = stage.forget(structure, state)
    return state


def _least_sigma(state: State) -> Array:
    """Return the least σ with which a search can go on to a new objective.

    A search that has collapsed would see no differences in the new values, and count as converged at once.
    """
    covariance, free, size = state.search.covariance, jnp.asarray(state.space.narrowing), jnp.abs(state.search.mean)
    eps, unit = float(jnp.finfo(size.dtype).eps), jnp.maximum(state.x_scale, size)
    as_wide_as_unit = jnp.min(where_or(free, unit / covariance.deviations(), jnp.inf), axis=0)
    beyond_rounding = jnp.max(where_or(free, _ROUNDINGS * eps * size / covariance.conditional_deviations(), 0), axis=0)
    least = jnp.clip(beyond_rounding, eps**0.5 * as_wide_as_unit, as_wide_as_unit)
    return where_or(least < jnp.inf, least, 0)
