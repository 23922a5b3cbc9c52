"""This module defines the state of one search, which is everything that a restart replaces."""

from typing import Any, NamedTuple

from jax import Array

from psajax.covariance import Covariance


class Search(NamedTuple):
    """A Search is one sampling distribution with its paths and counters. docs/algorithm.md defines the symbols."""

    mean: Array  # before it is folded into the run's space
    sigma: Array
    covariance: Covariance
    size: Array  # λ, real-valued
    popsize: Array  # round(λ)
    p_sigma: Array
    p_c: Array  # whitened: A⁻¹ pc
    p_theta_mean: Array | None  # None when the population is fixed
    p_theta_cov: Array | None
    gamma_sigma: Array
    gamma_c: Array
    gamma_theta: Array
    still: Array  # generations in a row whose values agreed; negative while all values have been exactly equal
    blind: Array  # generations in a row without a finite value
    stages: dict[Any, Any]  # each stage's private state for this search
