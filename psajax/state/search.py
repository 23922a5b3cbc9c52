"""One descent of the distribution: everything that a restart replaces."""

from typing import Any, NamedTuple

from jax import Array

from psajax.covariance import Covariance


class Search(NamedTuple):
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
    still: Array  # generations in a row whose values agreed
    blind: Array  # generations in a row without a finite value
    stages: dict[Any, Any]  # what each stage knows of this search
