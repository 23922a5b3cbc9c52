"""This module checks traced arguments.

They cannot raise an error, so a bad one gives its run the status INVALID_INPUT.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from psajax import checks
from psajax.state.params import Params, Rule
from psajax.state.run import State
from psajax.state.status import RUNNING, Status


def _all(*conditions: Any) -> Array:
    return functools.reduce(jnp.logical_and, map(jnp.all, conditions))


def failed_unless(is_valid: Array, state: State) -> State:
    """Give a running run the status INVALID_INPUT unless `is_valid` holds."""
    return state._replace(
        status=jnp.where(is_valid | (state.status != RUNNING), state.status, int(Status.INVALID_INPUT))
    )


def are_valid(params: Params) -> Array:
    """Say whether the params lie within the ranges that `make_params` enforces outside a trace."""
    return _all(
        (params.rule >= int(min(Rule))) & (params.rule <= int(max(Rule))),
        (params.kappa >= 0) & (params.kappa <= 1),
        params.significance >= 0,
        (params.beta > 0) & (params.beta <= 1),
        ~jnp.isnan(params.target),
        (params.alpha > 0) & (params.xtol >= 0) & (params.ftol >= 0),
        jnp.isfinite(params.alpha + params.xtol + params.ftol),
    )


def is_covariance(cov: Array) -> Array:
    """Say whether `cov` is a vector of positive, finite variances or a symmetric positive definite matrix."""
    if cov.ndim == 1:
        return _all(cov > 0, cov < jnp.inf)
    deviations = jnp.sqrt(jnp.diag(cov))
    correlations = cov / deviations[:, None] / deviations[None]
    # Rounding may leave a singular matrix a small positive pivot.
    pivots = jnp.diag(jnp.linalg.cholesky(correlations)) ** 2
    is_symmetric = jnp.abs(correlations - correlations.T) <= checks.ASYMMETRY
    return _all(is_symmetric, pivots > len(cov) * float(jnp.finfo(cov.dtype).eps))


def sanitized_start(mean: Any, sigma: Any, cov: Any, bounds: Any, inject: Any) -> tuple[tuple[Any, ...], Array]:
    """Return a run's initial arguments with bad ones replaced by harmless values, and whether all were valid.

    The replacement is needed because a batch also evaluates the candidates of runs that have ended.
    """
    verdicts = []

    def sound(value: Any, is_valid: Array, otherwise: Any) -> Array:
        verdicts.append(is_valid)
        return jnp.where(is_valid, value, jnp.asarray(otherwise, value.dtype))

    mean = sound(mean, _all(jnp.isfinite(mean)), 0)
    sigma = sound(sigma, _all(sigma > 0, sigma < jnp.inf), 1)
    if checks.is_traced(cov):
        cov = sound(cov, is_covariance(cov), 1 if cov.ndim == 1 else jnp.eye(len(cov), dtype=cov.dtype))
    lower, upper = bounds or (jnp.full_like(mean, -jnp.inf), jnp.full_like(mean, jnp.inf))
    if bounds is not None:
        has_room = _all(lower <= upper, lower < jnp.inf, upper > -jnp.inf)
        bounds = sound(lower, has_room, -jnp.inf), sound(upper, has_room, jnp.inf)
    if inject is not None:
        is_inside = _all(jnp.isfinite(inject), inject >= lower[None], inject <= upper[None])
        inject = sound(inject, is_inside, mean[None])
    return (mean, sigma, cov, bounds, inject), _all(*verdicts)
