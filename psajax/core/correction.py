"""The step-size correction that follows a change of population. Each rule gives the factor on σ."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from psajax.core.step import Step
from psajax.state.params import Params, Rule


def original(step: Step) -> Array:
    return jnp.asarray(step.ratio)


def scaled(step: Step, kappa: ArrayLike = 0.5) -> Array:
    """κ = 0 stands for no correction; taken literally it would set σ to 0."""
    return jnp.where(kappa == 0, 1, kappa * step.ratio)


def reformulated(step: Step, kappa: ArrayLike = 0.5, significance: ArrayLike = 6) -> Array:
    """Algorithm 1: correct only while CSA contracts, and damp the correction when λ barely moved."""
    damped = jnp.where(jnp.abs(step.next_size - step.size) < significance, kappa * step.ratio, step.ratio)
    return jnp.where((step.p_sigma_norm < step.expected_norm) & (kappa != 0), damped, 1)


def bounded(step: Step, room: ArrayLike) -> Array:
    """The original, with ρ held once λ passes an edge, so that the factors cannot multiply up.

    `room` is ρ at the edge over ρ now.
    """
    return jnp.minimum(step.ratio, room) / jnp.minimum(room, 1)


def correct(step: Step, params: Params, room: Array) -> Array:
    """Under each lane's own rule."""
    factor = jnp.where(params.rule == int(Rule.SCALED), scaled(step, params.kappa), 1)
    factor = jnp.where(
        params.rule == int(Rule.REFORMULATED), reformulated(step, params.kappa, params.significance), factor
    )
    factor = jnp.where(params.rule == int(Rule.BOUNDED), bounded(step, room), factor)
    return jnp.where(params.rule == int(Rule.ORIGINAL), original(step), factor)


def branch_taken(step: Step, params: Params, room: Array) -> Array:
    """With r = 4 and κ = ½ the factors 1, κ r and r are 1, 2 and 4, and half of each is its `Branch`."""
    dtype = step.ratio.dtype
    halved = params._replace(kappa=(params.kappa != 0).astype(dtype) / 2)
    ends_within_edge = (room >= 1).astype(dtype) + (room >= step.ratio).astype(dtype)
    like_room = jnp.maximum(2 * ends_within_edge, 1)
    return (correct(step._replace(ratio=jnp.full_like(step.ratio, 4)), halved, like_room) / 2).astype(jnp.int32)
