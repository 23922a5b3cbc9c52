"""What a run carries from one generation to the next, and what it reports."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from psajax.space.box import Box, fold
from psajax.state.constraints import Finding
from psajax.state.search import Neighbours, Restarts, Search, Surrogate


class State(NamedTuple):
    """One run, as an immutable pytree. `jax.vmap` gives every field and property a leading axis."""

    search: Search
    key: Array
    generation: Array
    evaluations: Array
    best_x: Array
    best_f: Array
    status: Array
    x_scale: Array  # each coordinate's deviation at the start
    f_scale: Array  # the first range of values that was more than rounding
    box: Box | None = None
    injected: Array | None = None  # [n, points]
    restarts: Restarts | None = None
    variant: tuple[Any, ...] | None = None  # the data of the structure's `equations`, if they are not standard
    best_draw: Array | None = None  # the generation and the row of `best_x`, which give a noisy objective's key
    surrogate: Surrogate | None = None
    finding: Finding | None = None  # with constraints
    neighbours: Neighbours | None = None  # with integers

    @property
    def mean(self) -> Array:
        """The centre of the current search, inside the bounds."""
        return self.search.mean if self.box is None else fold(self.box, self.search.mean)

    @property
    def sigma(self) -> Array:
        return self.search.sigma

    @property
    def cov(self) -> Array:
        """`[n, n]`, or the diagonal `[n]` for `factorization="diagonal"`."""
        factor = self.search.factor
        if factor.ndim == self.search.mean.ndim:
            return factor * factor
        return jnp.einsum("...ik,...jk->...ij", factor, factor, precision=lax.Precision.HIGHEST)

    @property
    def spread(self) -> Array:
        """`σ √(tr C / n)`: the width of the search, wherever the scale sits."""
        entries = tuple(range(self.search.sigma.ndim, self.search.factor.ndim))
        return self.sigma * ((self.search.factor**2).sum(axis=entries) / self.search.mean.shape[-1]) ** 0.5

    @property
    def popsize(self) -> Array:
        """The number of live rows in the next generation."""
        return self.search.popsize

    @property
    def violation(self) -> Array:
        """By how much `best_x` misses its worst constraint: 0 if it is feasible. Until then `best_f` is infinite."""
        return jnp.zeros_like(self.best_f) if self.finding is None else self.finding.violation

    @property
    def due(self) -> Array:
        """The evaluations that the next generation takes."""
        return self.search.popsize if self.surrogate is None else self.surrogate.due


class Population(NamedTuple):
    """Candidates `x [λmax, n]`, of which the leading rows, where `mask [λmax]` is true, are live."""

    x: Array
    mask: Array


class Branch(enum.IntEnum):
    """Which way the step-size correction went."""

    SKIPPED = 0
    SCALED = 1
    FULL = 2


class Info(NamedTuple):
    """One generation's diagnostics. A finished run reports `popsize` 0 and NaN for what it did not compute."""

    sigma_before: Array  # after CSA, before the correction
    sigma_after: Array
    branch: Array
    ratio: Array  # r
    p_sigma_norm: Array
    p_theta_squared: Array
    popsize: Array  # candidates evaluated in this generation
    size: Array  # the real-valued λ that follows it
    generation_best: Array
