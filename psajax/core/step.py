"""This module defines `Step`, the argument of every rule for the step-size correction or the population size."""

from typing import Any, NamedTuple


class Step(NamedTuple):
    """The scalars of one run's generation, as a `correction` or `population` rule sees them.

    Both rules are called after cumulative step-size adaptation (CSA) has updated σ. The rule for the population comes
    first, so only a correction knows the next population size.

    Attributes:
        generation: The number of generations that the run made before this one.
        dim: The dimension n, as a Python int.
        size: The real-valued population size λ of this generation.
        wanted: The next λ by the standard rule, before it is clipped to its limits. It equals `size` if the population
            is fixed.
        p_sigma_norm: The length `‖pσ‖` of the step-size path.
        expected_norm: The mean of `‖pσ‖` under random selection, as a Python float.
        p_theta_squared: The squared length `‖pθ‖²` of the path that steers λ. It is NaN if the population is fixed.
        gamma_theta: The mean of `‖pθ‖²` under random selection.
        spread: The width of the search, `σ √(tr C / n)`.
        next_size: The real-valued λ of the next generation. Only a correction has it.
        ratio: The factor r of the original correction, which is the ratio of the optimal step sizes for the next and
            the current λ. Only a correction has it.

    Example:
        This correction applies the original factor, and then shrinks σ by a tenth.

        >>> import jax
        >>> import jax.numpy as jnp
        >>> import psajax
        >>> def shrinking(step):
        ...     return 0.9 * step.ratio
        >>> es = psajax.PSACMAES(dim=2, max_popsize=6, correction=shrinking)
        >>> state = es.init(jax.random.key(0), jnp.array([3.0, 4.0]), 1.0)
        >>> state, info = es.step(state, psajax.functions.sphere, psajax.Params.original())
        >>> round(float(info.sigma_after / (info.sigma_before * info.ratio)), 2)
        0.9
    """

    generation: Any
    dim: int
    size: Any
    wanted: Any
    p_sigma_norm: Any
    expected_norm: float
    p_theta_squared: Any
    gamma_theta: Any
    spread: Any
    next_size: Any = None
    ratio: Any = None
