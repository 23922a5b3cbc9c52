"""The step-size correction that follows a change of population."""

import jax.numpy as jnp
from jax import Array

from psajax.core.rules import Resizing, Step
from psajax.state.params import Params, Rule
from psajax.state.run import Branch

_SKIPPED, _SCALED, _FULL = (int(branch) for branch in Branch)


def reformulated_branch(path_is_short: Array, size_change: Array, params: Params) -> Array:
    """Algorithm 1: correct only while CSA contracts, and damp the correction when λ barely moved."""
    damped = jnp.where(jnp.abs(size_change) < params.significance, _SCALED, _FULL)
    return jnp.where(path_is_short, damped, _SKIPPED)


def correct(step: Step, resizing: Resizing, params: Params) -> tuple[Array, Array]:
    """The factor on σ under each lane's rule, and the branch that gave it."""
    path_is_short, size_change = step.p_sigma_norm < step.expected_norm, resizing.next_size - step.size
    ratio, kappa = resizing.ratio, params.kappa
    with_kappa = jnp.where(
        params.rule == int(Rule.REFORMULATED), reformulated_branch(path_is_short, size_change, params), _SCALED
    )
    # κ = 0 stands for no correction; taken literally it would set σ to 0.
    uncorrected = (params.rule == int(Rule.NONE)) | (kappa == 0)
    branch = jnp.where(params.rule == int(Rule.ORIGINAL), _FULL, jnp.where(uncorrected, _SKIPPED, with_kappa))
    factor = jnp.where(branch == _FULL, ratio, jnp.where(branch == _SCALED, kappa * ratio, 1))
    return factor, branch.astype(jnp.int32)
