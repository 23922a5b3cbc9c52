"""Keep a search where the dtype and the box can hold it."""

import jax.numpy as jnp
from jax import Array

from psajax.core.constants import default_popsize
from psajax.kernels.hints import computed_once
from psajax.kernels.lanes import keep
from psajax.policy.structure import Structure
from psajax.space import integers
from psajax.space.box import Box, original, widest_deviation
from psajax.state.run import State
from psajax.state.search import Search

_DRIFT = 256.0  # a power of two, so moving it between σ and C rounds nothing


def keep_in_range(structure: Structure, state: State, search: Search, best_x: Array) -> tuple[Search, Array, Array]:
    """Narrow what outgrew the box, widen integers that would freeze, and move scale that drifted into C back to σ.

    `best_x` is this generation's. Returns the search, its `√C_ii` and the factor on σ.
    """
    deviations = computed_once(structure.form.deviations(search.factor))
    rescaled = jnp.ones_like(search.sigma)
    if structure.equations.moves_scale:
        largest = jnp.max(deviations, axis=0)
        rescaled = keep(~(largest > _DRIFT), keep(~(largest < 1 / _DRIFT), rescaled, 1 / _DRIFT), _DRIFT)
    scale = (1 / rescaled)[None]
    if state.box is not None:
        scale *= jnp.minimum(1, widest_deviation(state.box.lower, state.box.upper) / (search.sigma * deviations))
    if state.box is not None and state.box.whole is not None:
        widths = search.sigma * deviations
        scale *= keep(state.box.whole, jnp.maximum(1, integers.least_deviation(structure.integers) / widths), 1)
        # A large population's mean wanders less, and under noise its best candidate says less.
        share = jnp.minimum(default_popsize(structure.dim) / state.search.size, 1)
        mean = integers.centred(state.box, structure.integers, search.mean, widths, best_x, share)
        search = search._replace(mean=mean)
    search = search._replace(sigma=search.sigma * rescaled, factor=structure.form.scale_rows(search.factor, scale))
    if state.box is not None:
        search = _out_of_far_images(structure, state.box, search, deviations * scale)
    return search, deviations * scale, rescaled


def _out_of_far_images(structure: Structure, box: Box, search: Search, deviations: Array) -> Search:
    """A mirror image far from 0 has fewer digits than the box. Before that matters, move to the same search there."""
    home, is_reversed = original(box, search.mean)
    distance = jnp.abs(search.mean)
    is_fine = search.sigma * deviations < float(jnp.finfo(distance.dtype).eps) ** 0.5 * distance
    moves = is_fine & (2 * jnp.abs(home) < distance)
    sign = keep(~(moves & is_reversed), jnp.ones_like(home), -1)
    signs = structure.form.outer(sign[:, None])
    return search._replace(
        mean=jnp.where(moves, home, search.mean),
        factor=signs * search.factor,
        p_sigma=sign * search.p_sigma,
        p_c=sign * search.p_c,
        p_theta_mean=None if search.p_theta_mean is None else sign * search.p_theta_mean,
        p_theta_cov=None if search.p_theta_cov is None else signs * search.p_theta_cov,
    )
