"""Candidates for a correction, between the original one and none.

Each treats a rise and a fall of λ alike. One that does not would drive σ one way while λ only wavers.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

import psajax
from psajax.core.constants import default_popsize


def powered(step: psajax.Step, power: float = 0.5) -> Array:
    """Return a power of the original correction."""
    return jnp.power(step.ratio, power)


def while_small(step: psajax.Step, below: float = 4.0) -> Array:
    """Correct as "bounded" does, but up to `below` times the default population."""
    edge = jnp.log(below * default_popsize(step.dim))
    before, after = jnp.log(step.size), jnp.log(step.next_size)
    within = jnp.minimum(after, edge) - jnp.minimum(before, edge)
    return jnp.power(step.ratio, jnp.where(after == before, 0, within / (after - before)))


def while_selecting(step: psajax.Step, below: float = 1.0) -> Array:
    """Correct only while `‖pσ‖` is `below` deviations short of what random selection gives."""
    return jnp.where(step.p_sigma_norm < step.expected_norm - below * 0.5**0.5, step.ratio, 1)


CANDIDATES: dict[str, Any] = {
    "none": "none",
    **{f"power {power:g}": functools.partial(powered, power=power) for power in (0.25, 0.5, 0.75)},
    "bounded": "bounded",
    **{f"small {below:g}": functools.partial(while_small, below=below) for below in (4.0, 8.0)},
    **{f"selecting {below:g}": functools.partial(while_selecting, below=below) for below in (0.0, 1.0)},
}
