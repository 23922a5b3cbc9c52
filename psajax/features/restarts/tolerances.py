"""By how much two values near the best one must differ to count as different."""

import jax.numpy as jnp
from jax import Array

from psajax.generation.stopping import value_tolerance
from psajax.state.params import Params
from psajax.state.run import State

SLACK = 10  # times a value's uncertainty


def rounding(state: State, params: Params, power: float = 2) -> Array:
    """Of the best value. Towards f = 0 it is this `power` of the dtype's precision."""
    eps = float(jnp.finfo(state.best_f.dtype).eps)
    return value_tolerance(state.best_f, params) + eps**power * jnp.minimum(state.f_scale, 1)


def sameness(state: State, params: Params) -> Array:
    """Two searches in one minimum may differ by far more than the last digit."""
    return SLACK * rounding(state, params, 0.75)
