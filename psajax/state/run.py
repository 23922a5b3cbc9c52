"""What a run carries from one generation to the next, and what it reports."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.state.search import Search
from psajax.state.space import Space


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
    space: Space
    stages: dict[Any, Any]  # from each `Stage` in use to its private state, in their order

    @property
    def mean(self) -> Array:
        """The centre of the current search, inside the bounds."""
        return self.space.fold(self.search.mean)

    @property
    def sigma(self) -> Array:
        return self.search.sigma

    @property
    def cov(self) -> Array:
        """`[n, n]`, or the diagonal `[n]` for the factorizations "low_rank" and "diagonal"."""
        return self.search.covariance.cov()

    @property
    def spread(self) -> Array:
        """`σ √(tr C / n)`: the width of the search, wherever the scale sits."""
        return self.sigma * (self.search.covariance.trace() / self.search.mean.shape[-1]) ** 0.5

    @property
    def popsize(self) -> Array:
        """The number of live rows in the next generation."""
        return self.search.popsize

    @property
    def violation(self) -> Array:
        """By how much `best_x` misses its worst constraint: 0 if it is feasible. Until then `best_f` is infinite."""
        found = self._overridden("violation")
        return jnp.zeros_like(self.best_f) if found is None else found

    @property
    def attained(self) -> Array:
        """The value that is compared with the target: `best_f`, unless a stage asks for more evidence than that."""
        found = self._overridden("attained")
        return self.best_f if found is None else jnp.maximum(found, self.best_f)

    @property
    def due(self) -> Array:
        """The evaluations that the next generation takes."""
        found = self._overridden("due")
        return self.search.popsize if found is None else found

    def _overridden(self, name: str) -> Array | None:
        """Return what the last stage that has a say makes of this property, or None."""
        return {k: v for stage, own in self.stages.items() for k, v in stage.overrides(own).items()}.get(name)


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
