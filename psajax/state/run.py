"""This module defines what a run carries from one generation to the next, and what each generation reports."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.state.search import Search
from psajax.state.space import Space


class State(NamedTuple):
    """The state of one run, as an immutable pytree. `jax.vmap` gives every field and property a leading axis.

    `PSACMAES.init` makes one. The properties `mean`, `sigma`, `cov`, `spread` and `popsize` describe the current
    search, and the attributes below cover the whole run with its restarts. The other fields are private, and may change
    between releases.

    Attributes:
        generation: The number of generations made so far.
        evaluations: The number of evaluations made so far.
        best_x: The best point that has been evaluated.
        best_f: The value at `best_x`. It is infinite until a feasible point has been found.
        status: A `Status` code. A run whose status is not `RUNNING` no longer changes.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import psajax
        >>> es = psajax.PSACMAES(dim=2, max_popsize=6)
        >>> state = es.init(jax.random.key(0), jnp.array([3.0, 4.0]), 1.0)
        >>> state.mean.tolist(), int(state.popsize), int(state.generation)
        ([3.0, 4.0], 6, 0)
        >>> round(float(es.edit(state, sigma=0.5).spread), 2)
        0.5
    """

    search: Search
    key: Array
    generation: Array
    evaluations: Array
    best_x: Array
    best_f: Array
    status: Array
    x_scale: Array  # each coordinate's standard deviation at the start
    f_scale: Array  # the range of the values in the first generation where they differed by more than rounding
    space: Space
    stages: dict[Any, Any]  # maps each `Stage` in use to its private state, in the order in which they run

    @property
    def mean(self) -> Array:
        """The centre of the current search, inside the bounds."""
        return self.space.fold(self.search.mean)

    @property
    def sigma(self) -> Array:
        """The step size σ. Scale moves between σ and C, so judge the width of a search by `spread`."""
        return self.search.sigma

    @property
    def cov(self) -> Array:
        """The covariance matrix C of shape `[n, n]`, or only its diagonal `[n]` for "low_rank" and "diagonal"."""
        return self.search.covariance.cov()

    @property
    def spread(self) -> Array:
        """The width of the search, `σ √(tr C / n)`, which does not depend on how the scale is split between σ and C."""
        return self.sigma * (self.search.covariance.trace() / self.search.mean.shape[-1]) ** 0.5

    @property
    def popsize(self) -> Array:
        """The number of live rows in the next generation."""
        return self.search.popsize

    @property
    def violation(self) -> Array:
        """The amount by which `best_x` misses its worst constraint, or 0 if it is feasible."""
        found = self._overridden("violation")
        return jnp.zeros_like(self.best_f) if found is None else found

    @property
    def attained(self) -> Array:
        """The value that is compared with the target. It is `best_f`, unless noise calls for more evidence."""
        found = self._overridden("attained")
        return self.best_f if found is None else jnp.maximum(found, self.best_f)

    @property
    def due(self) -> Array:
        """The number of evaluations that the next generation takes."""
        found = self._overridden("due")
        return self.search.popsize if found is None else found

    def _overridden(self, name: str) -> Array | None:
        """Return the value that the last stage to override this property gives it, or None if no stage does."""
        return {k: v for stage, own in self.stages.items() for k, v in stage.overrides(own).items()}.get(name)


class Population(NamedTuple):
    """The candidates of one generation, as `PSACMAES.ask` returns them.

    Attributes:
        x: The points, of shape `[λmax, n]`.
        mask: Booleans of shape `[λmax]`, which are true for the live rows. Those come first, and only their values
            count.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import psajax
        >>> es = psajax.PSACMAES(dim=2, max_popsize=8)
        >>> state = es.init(jax.random.key(0), jnp.array([3.0, 4.0]), 1.0)
        >>> population = es.ask(state)
        >>> population.x.shape, int(population.mask.sum())
        ((8, 2), 6)
        >>> fitness = jax.vmap(psajax.functions.sphere)(population.x)
        >>> state, info = es.tell(state, population, fitness, psajax.Params.original())
        >>> int(state.evaluations)
        6
    """

    x: Array
    mask: Array


class Branch(enum.IntEnum):
    """The codes in `info.branch`, which say what the step-size correction did in a generation.

    Attributes:
        SKIPPED: σ was left alone.
        SCALED: σ was multiplied by a factor other than 1 and r, such as κ r.
        FULL: σ was multiplied by r, the factor of the original correction.

    Example:
        >>> from psajax import Branch
        >>> Branch(2).name
        'FULL'
    """

    SKIPPED = 0
    SCALED = 1
    FULL = 2


class Info(NamedTuple):
    """The diagnostics of one generation, which `PSACMAES.step` and `PSACMAES.tell` return beside the state.

    A finished run reports NaN for what it did not compute.

    Attributes:
        sigma_before: The step size σ after cumulative step-size adaptation, and before the correction.
        sigma_after: The step size after the correction.
        branch: A `Branch` code that says what the correction did.
        ratio: The factor r of the original correction, whether or not it was applied.
        p_sigma_norm: The length `‖pσ‖` of the step-size path.
        p_theta_squared: The squared length `‖pθ‖²` of the path that steers the population size. It is NaN for a fixed
            population, and for a local search of "auto" in 128 dimensions or more.
        popsize: The number of candidates that this generation evaluated, which is 0 for a finished run.
        size: The real-valued population size λ of the next generation.
        generation_best: The lowest feasible value in this generation.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import psajax
        >>> es = psajax.PSACMAES(dim=2, max_popsize=6)
        >>> state = es.init(jax.random.key(0), jnp.array([3.0, 4.0]), 1.0)
        >>> state, info = es.step(state, psajax.functions.sphere, psajax.Params.uncorrected())
        >>> int(info.popsize), psajax.Branch(int(info.branch)).name
        (6, 'SKIPPED')
    """

    sigma_before: Array
    sigma_after: Array
    branch: Array
    ratio: Array
    p_sigma_norm: Array
    p_theta_squared: Array
    popsize: Array
    size: Array
    generation_best: Array
