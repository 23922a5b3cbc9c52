"""This module holds the rules that correct the step size after a change of population.

Each rule returns the factor by which σ is multiplied. All build on `r = ρ(λr') / ρ(λr)`, which is `step.ratio`.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from psajax.core.step import Step
from psajax.state.params import Params, Rule


def original(step: Step) -> Array:
    """Return r, the correction of Nishida and Akimoto."""
    return jnp.asarray(step.ratio)


def scaled(step: Step, kappa: ArrayLike = 0.5) -> Array:
    """Return κ r, or 1 if κ is 0. That value stands for no correction, since taken literally it would set σ to 0."""
    return jnp.where(kappa == 0, 1, kappa * step.ratio)


def reformulated(step: Step, kappa: ArrayLike = 0.5, significance: ArrayLike = 6) -> Array:
    """Return the factor of Algorithm 1 in Fernando and De Silva, arXiv 2506.00825.

    The rule corrects only while CSA shrinks σ. If λ moved by less than `significance`, it returns κ r in place of r.
    """
    damped = jnp.where(jnp.abs(step.next_size - step.size) < significance, kappa * step.ratio, step.ratio)
    return jnp.where((step.p_sigma_norm < step.expected_norm) & (kappa != 0), damped, 1)


def bounded(step: Step, room: ArrayLike) -> Array:
    """Return the original factor, but with ρ capped at its value for 2 λmin, so that the factors cannot multiply up.

    `room` is that cap divided by the current ρ.
    """
    return jnp.minimum(step.ratio, room) / jnp.minimum(room, 1)


def correct(step: Step, params: Params, room: Array) -> Array:
    """Return the factor on σ for each lane, under the rule that the lane's params select."""
    factor = jnp.where(params.rule == int(Rule.SCALED), scaled(step, params.kappa), 1)
    factor = jnp.where(
        params.rule == int(Rule.REFORMULATED), reformulated(step, params.kappa, params.significance), factor
    )
    factor = jnp.where(params.rule == int(Rule.BOUNDED), bounded(step, room), factor)
    return jnp.where(params.rule == int(Rule.ORIGINAL), original(step), factor)


def branch_taken(step: Step, params: Params, room: Array) -> Array:
    """Return the `Branch` that each lane's rule takes, for the diagnostics.

    This runs the rule again with r = 4 and κ = ½, to avoid repeating its conditions. The possible factors 1, κ r and r
    are then 1, 2 and 4, and half of each, rounded down, is the code of its `Branch`.
    """
    dtype = step.ratio.dtype
    halved = params._replace(kappa=(params.kappa != 0).astype(dtype) / 2)
    ends_within_edge = (room >= 1).astype(dtype) + (room >= step.ratio).astype(dtype)
    like_room = jnp.maximum(2 * ends_within_edge, 1)
    return (correct(step._replace(ratio=jnp.full_like(step.ratio, 4)), halved, like_room) / 2).astype(jnp.int32)
