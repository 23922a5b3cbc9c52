"""The state before the first generation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from psajax.core.search import new_search
from psajax.kernels import draws
from psajax.kernels.lanes import lane_broadcasting, varying_like
from psajax.policy import neighbours, restarts, surrogate
from psajax.policy.structure import Structure
from psajax.space import integers
from psajax.space.box import make_box, nearest, unfold, widest_deviation
from psajax.state.run import State


def usable_deviation(deviation: Any, mean: Any) -> Any:
    """Steps that would be lost in the rounding of the mean become steps in the middle of its digits."""
    eps = float(jnp.finfo(mean.dtype).eps)
    where: Any = np.where if isinstance(mean, np.ndarray) else jnp.where
    return where(deviation < 16 * eps * abs(mean), eps**0.5 * abs(mean), deviation)


def _in_lanes(
    structure: Structure,
    key: Array,
    mean: Array,
    sigma: Array,
    cov: Array | None,
    bounds: tuple[Array, Array] | None,
    injected: Array | None,
) -> State:
    """`sigma` has one entry per coordinate; the first candidates have covariance `diag(σ) cov diag(σ)`."""
    form, dtype = structure.form, mean.dtype
    factor = form.identity(structure.dim, dtype) if cov is None else form.from_cov(cov)
    box, best_x, whole = None, mean, None
    sigma = usable_deviation(sigma, mean / form.deviations(factor))
    if structure.integers:
        whole = jnp.asarray(structure.integrality)[:, None]
        lower, upper = bounds or (jnp.full_like(mean, -jnp.inf), jnp.full_like(mean, jnp.inf))
        bounds = jnp.where(whole, lower - 0.5, lower), jnp.where(whole, upper + 0.5, upper)
        least = integers.least_deviation(structure.integers) / form.deviations(factor)
        sigma = jnp.where(whole, jnp.maximum(sigma, least), sigma)
    if bounds is not None:
        sigma = jnp.minimum(sigma, widest_deviation(*bounds) / form.deviations(factor))
        box = make_box(*bounds, sigma * form.deviations(factor), mean, whole)
        best_x, mean = nearest(box, mean), jnp.clip(mean, *bounds)
        mean = unfold(box, mean, mean)
    x_scale = sigma * form.deviations(factor)
    largest = jnp.max(sigma, axis=0)
    factor = form.scale_rows(factor, sigma / largest)

    if injected is not None and structure.scheme is not None and structure.scheme.tries_start:
        injected = jnp.concatenate([injected, best_x[:, None]], axis=1)

    zero, search = jnp.zeros_like(largest, jnp.int32), new_search(structure, mean, largest, factor)
    state = State(
        search=search,
        key=key,
        generation=zero,
        evaluations=zero,
        best_x=best_x,
        best_f=jnp.full_like(largest, jnp.inf),
        status=zero,
        x_scale=x_scale,
        f_scale=jnp.zeros_like(largest),
        box=box,
        injected=injected,
        surrogate=surrogate.empty(structure, search) if structure.surrogate else None,
        neighbours=neighbours.none_due(zero) if structure.integers else None,
    )
    return state if structure.scheme is None else restarts.begin(structure, state)


def _as_lane(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[..., None], tree)


@functools.partial(jax.jit, static_argnums=0)
def first_state(
    structure: Structure, key: Array, mean: Array, sigma: Array, cov: Any, bounds: Any, inject: Any
) -> State:
    """One run, from checked arguments."""
    arguments = (draws.key_words(key), mean, sigma, cov, bounds, None if inject is None else inject.T)
    with lane_broadcasting():
        state = _in_lanes(structure, *_as_lane(arguments))
    return varying_like(arguments, jax.tree.map(lambda leaf: leaf[..., 0], state))
