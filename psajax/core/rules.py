"""The two choices that tell the methods apart, each a function of one generation's scalars."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from psajax.state.params import Params


class Step(NamedTuple):
    """After CSA. Without a population to adapt the two numbers of pθ mean nothing."""

    generation: Array  # those of the run before this one
    dim: int
    size: Array  # the real-valued λ of this generation
    p_sigma_norm: Array
    expected_norm: float
    p_theta_squared: Array
    gamma_theta: Array


class Resizing(NamedTuple):
    """What a correction knows besides."""

    next_size: Array  # λ'
    ratio: Array  # r


# To the next real-valued λ, which is then clipped.
PopulationRule = Callable[[Step, Params], Array]
# To the factor on σ, and a `Branch` to report.
CorrectionRule = Callable[[Step, Resizing, Params], tuple[Array, Array]]
