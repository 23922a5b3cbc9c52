"""This module gives the tolerances within which a value counts as equal to the run's best value."""

import jax.numpy as jnp
from jax import Array

from psajax.generation.stopping import value_tolerance
from psajax.state.params import Params
from psajax.state.run import State

SLACK = 10  # values within this many times their uncertainty count as equal


def rounding(state: State, params: Params, power: float = 2) -> Array:
    """Return the rounding error to expect in the best value.

    A relative tolerance vanishes as f goes to 0, so an absolute term is added: the dtype's precision to this `power`,
    times the scale of the values if that is below 1.
    """
    eps = float(jnp.finfo(state.best_f.dtype).eps)
    return value_tolerance(state.best_f, params) + eps**power * jnp.minimum(state.f_scale, 1)


def sameness(state: State, params: Params) -> Array:
    """Return the gap within which two searches found the same minimum, which is far more than the last digit."""
    return SLACK * rounding(state, params, 0.75)
