"""This module offers `PSA_CMA_ES` to code that is written for evosax. It needs the `evosax` extra."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

try:
    from evosax.algorithms.distribution_based import base
    from evosax.core.fitness_shaping import add_weight_decay, identity_fitness_shaping_fn, weights_fitness_shaping_fn
    from flax import struct
except ImportError as error:
    raise ImportError('psajax.evosax needs evosax 0.3.2 or later: pip install "psajax[evosax]"') from error

from psajax import checks
from psajax.batch import one_run
from psajax.batch.evaluators import Told
from psajax.core.constants import default_popsize
from psajax.features.noise.sharing import ByDirection
from psajax.features.pacing import Pacing
from psajax.features.recipe import BOUNDED_ABOVE, MANY_DIMENSIONS, checked_structure, default_max_popsize
from psajax.features.restarts.stage import Restarting
from psajax.features.restarts.state import restarts_of
from psajax.features.start import first_state
from psajax.generation.stage import stage_named
from psajax.generation.structure import Structure
from psajax.kernels.draws import key_words
from psajax.kernels.lanes import choose, lane_broadcasting, lanes_last, where_or
from psajax.state import run
from psajax.state.params import Rule, cast_params, make_params
from psajax.state.status import PAUSED, RUNNING

__all__ = ["PSA_CMA_ES"]

# The state stores all points of a generation, so λmax is limited to keep them within this many numbers.
_MOST_STORED = 2**22
_FEWEST_ASKS = 4  # λmax is still at least this many times the smallest population, so that λ has room to adapt


@struct.dataclass
class Params(base.Params):
    """The settings of `PSA_CMA_ES`. Get them from `default_params`, and change them with `replace`.

    Attributes:
        std_init: The first step size, as one number or one for each coordinate.
        std_min: The least spread with which a generation is drawn.
        std_max: The greatest spread with which a generation is drawn.
        alpha: The threshold α of the population's adaptation, as in `psajax.Params`.
        beta: The learning rate β of the population's adaptation, as in `psajax.Params`.
    """

    std_init: Any = 1.0
    std_min: Any = 0.0
    std_max: Any = jnp.inf
    alpha: Any = 1.4
    beta: Any = 0.4

    @property
    def weights(self) -> Any:
        """Raise an error that explains why evosax's shaping by fixed weights cannot be used here."""
        raise TypeError(
            "PSA_CMA_ES has no fixed weights, since its population changes; let fitness_shaping_fn return values "
            "that are lower for better points, and leave weights_fitness_shaping_fn out of it"
        )


@struct.dataclass
class State(base.State):
    """The state of `PSA_CMA_ES`, which adds a psajax run and the unfinished generation to evosax's fields."""

    std: Array  # the spread of the current search
    run: run.State
    reported: tuple[Array, Array]  # `mean` and `std` as psajax last set them, to notice if the caller changes them
    told: Array  # the number of points of this generation that have been told so far
    points: Array  # those points and their values, in buffers of λmax rows
    values: Array

    @property
    def popsize(self) -> Array:
        """The population size λ of the current generation."""
        return self.run.popsize

    @property
    def C(self) -> Array:
        """The covariance in units of `std`, as evosax's `cma_cond` reads it. Above 100 dimensions it is diagonal."""
        cov = self.run.cov if self.run.cov.ndim > self.mean.ndim else jax.vmap(jnp.diag)(jnp.atleast_2d(self.run.cov))
        scale = (self.run.sigma / self.run.spread)[..., None, None] ** 2
        return scale * cov.reshape(*self.mean.shape, -1)

    @property
    def p_c(self) -> Array:
        """The evolution path of the covariance, in units of `std`. It works for one run only, not for a batch."""
        covariance, path = lanes_last(
            jax.tree.map(lambda leaf: leaf[None], (self.run.search.covariance, self.run.search.p_c))
        )
        with lane_broadcasting():
            return covariance.colour(path[:, None])[:, 0, 0] * (self.run.sigma / self.run.spread)  # type: ignore[no-any-return]


def _structure(n: int, per_ask: int) -> Structure:
    """Choose the algorithm for n dimensions, with population sizes that are multiples of the points in one ask."""

    def whole_asks(size: int) -> int:
        return -(-size // per_ask) * per_ask

    smallest, has_many = whole_asks(default_popsize(n)), n > MANY_DIMENSIONS
    largest = whole_asks(default_max_popsize(n, _FEWEST_ASKS * smallest, _MOST_STORED))
    structure = checked_structure(n, largest, "low_rank" if has_many else "cholesky", smallest, has_many, "noisy")
    structure = structure.adding(stage_named(structure, Restarting.name).changed(tries_start=False))
    if has_many:  # evosax's problems give all points of an ask one episode or minibatch
        structure = dataclasses.replace(structure.adding(Pacing()), equations=ByDirection())
    return dataclasses.replace(structure, popsize_step=per_ask)


def _without_weights(shaping: Callable[..., Any]) -> Callable[..., Any]:
    """Remove the default fitness shaping of evosax's `CMA_ES`, also from inside `add_weight_decay`.

    That shaping weights the ranks within one ask, whereas a generation here weights its own ranks over all its asks.
    """
    if shaping is weights_fitness_shaping_fn:
        return identity_fitness_shaping_fn  # type: ignore[no-any-return]
    if getattr(shaping, "__code__", None) is add_weight_decay(None).__code__:
        given = inspect.getclosurevars(shaping).nonlocals
        return add_weight_decay(_without_weights(given["fitness_shaping_fn"]), given["weight_decay"])  # type: ignore[no-any-return]
    return shaping


class PSA_CMA_ES(base.DistributionBasedAlgorithm):
    """PSA-CMA-ES with restarts, behind the interface of evosax's algorithms.

    Each `ask` gives `population_size` points. A generation spans as many asks as its population size λ needs, and the
    distribution changes at the `tell` that completes it. `state.mean` is the mean of the best search so far, and
    `state.popsize` is the current λ. Above 100 dimensions the covariance has the low-rank form.

    `ask`, `tell` and `get_mean` are called as in evosax. `default_params` has the first step size `std_init`, the
    limits `std_min` and `std_max` on the spread, and `alpha` and `beta` as in `psajax.Params`.

    Args:
        population_size: The number of points in each `ask`. λ is always a multiple of it.
        solution: A pytree with the structure and shapes of the points to search.
        fitness_shaping_fn: A function that is applied to the values of each ask. They must stay comparable between
            asks, so do not rank or rescale them. evosax's `weights_fitness_shaping_fn` is skipped.
        metrics_fn: A function that computes the metrics that `tell` returns, as in evosax.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from psajax.evosax import PSA_CMA_ES
        >>> es = PSA_CMA_ES(population_size=6, solution=jnp.zeros(2))
        >>> params = es.default_params.replace(std_init=0.5)
        >>> init_key, ask_key, tell_key = jax.random.split(jax.random.key(0), 3)
        >>> state = es.init(init_key, jnp.array([3.0, 4.0]), params)
        >>> population, state = es.ask(ask_key, state, params)
        >>> fitness = jnp.sum(population**2, axis=1)
        >>> state, metrics = es.tell(tell_key, population, fitness, state, params)
        >>> population.shape, bool(state.best_fitness == fitness.min())
        ((6, 2), True)
    """

    def __init__(
        self,
        population_size: int,
        solution: Any,
        fitness_shaping_fn: Callable[..., Any] = identity_fitness_shaping_fn,
        metrics_fn: Callable[..., Any] = base.metrics_fn,
    ) -> None:
        fitness_shaping_fn = _without_weights(fitness_shaping_fn)
        super().__init__(checks.whole("population_size", population_size), solution, fitness_shaping_fn, metrics_fn)
        self._structure = _structure(checks.whole("the size of solution", self.num_dims), self.population_size)
        self._dtype = jnp.promote_types(self.solution_flat.dtype, jnp.float32)

    @property
    def _default_params(self) -> Params:
        return Params()

    def init(self, key: Array, mean: Any, params: Params) -> State:
        """Start a run at `mean`.

        Args:
            key: A JAX key.
            mean: The centre of the first distribution, as a pytree like `solution`.
            params: The settings, from `default_params`. Their `std_init` is the first step size.

        Returns:
            The state to pass to `ask`.
        """
        if (std := checks.numbers("std_init", params.std_init, above=0)).shape not in ((), (self.num_dims,)):
            raise ValueError(f"std_init must be one number or have shape ({self.num_dims},), not {std.shape}")
        if (flat := checks.numbers("mean", self._ravel_solution(mean))).shape != (self.num_dims,):
            raise ValueError(f"mean must hold {self.num_dims} numbers, as solution does, not {flat.size}")
        return self._first(key, flat, std)  # type: ignore[no-any-return]

    @functools.partial(jax.jit, static_argnums=0)
    def _first(self, key: Array, mean: Array, std: Array) -> State:
        """Build the first state from arguments that `init` has checked."""
        mean, rows = mean.astype(self._dtype), self._structure.max_popsize
        first = first_state(self._structure, _typed(key), mean, jnp.full_like(mean, std), None, None, None)
        public, zero = self._public_fields(first), jnp.int32(0)
        return State(
            best_solution=jnp.full_like(self.solution_flat, jnp.nan),
            best_fitness=jnp.asarray(jnp.inf, self._dtype),
            generation_counter=zero,
            run=first,
            told=zero,
            points=jnp.zeros((rows, self.num_dims), self._dtype),
            values=jnp.zeros(rows, self._dtype),
            **public,
        )

    def _public_fields(self, state: run.State) -> dict[str, Any]:
        """Return the fields `mean` and `std` that evosax's callers read, and their copy in `reported`."""
        mean = restarts_of(state).leader.mean.astype(self.solution_flat.dtype)
        return {"mean": mean, "std": state.spread, "reported": (mean, state.spread)}

    def _ask(self, key: Array, state: State, params: Params) -> tuple[Array, State]:
        """Draw the generation's next points. Its first ask applies the caller's changes to `mean` and `std`."""
        search, (mean, std) = state.run.search, state.reported
        wanted = jnp.clip(state.std, params.std_min, params.std_max).astype(self._dtype)
        search = search._replace(
            mean=jnp.where(jnp.any(state.mean != mean), state.mean.astype(self._dtype), search.mean),
            sigma=jnp.where(wanted != std, search.sigma * (wanted / state.run.spread), search.sigma),
        )
        # Within a generation all points must come from one distribution and one key.
        now = choose(state.told == 0, state.run._replace(search=search, key=key_words(_typed(key))), state.run)
        points = one_run.candidates(self._structure, self.population_size, now, state.told)
        return points.astype(self.solution_flat.dtype), state.replace(run=now)

    def _tell(self, key: Array, population: Array, fitness: Array, state: State, params: Params) -> State:
        """Store the points and values of one ask, and update the distribution if they complete the generation."""
        if len(population) != self.population_size or fitness.shape != (self.population_size,):
            raise ValueError(
                f"tell needs the {self.population_size} points of one ask and a fitness of shape "
                f"({self.population_size},), not {len(population)} points and {fitness.shape}"
            )
        points, values = (
            lax.dynamic_update_slice_in_dim(all_, some.astype(self._dtype), state.told, 0)
            for all_, some in ((state.points, population), (state.values, fitness))
        )
        told = state.told + self.population_size
        is_complete = told >= state.run.popsize
        rule = Rule.BOUNDED if self.num_dims > BOUNDED_ABOVE else Rule.ORIGINAL
        numbers = cast_params(make_params(rule, alpha=params.alpha, beta=params.beta), self._dtype)

        def generation(state: State) -> State:
            # Under vmap every run takes this branch, so those with an incomplete generation pause, which costs little.
            now = state.run._replace(status=where_or(is_complete, state.run.status, PAUSED))
            after = one_run.step(self._structure, Told(), (points, values), now, numbers)[0]
            after = after._replace(status=jnp.full_like(after.status, RUNNING))  # only the caller's loop ends it
            return state.replace(run=after, **self._public_fields(after))  # type: ignore[no-any-return]

        rest = state.replace(points=None, values=None, mean=state.mean.astype(self.solution_flat.dtype))
        rest = lax.cond(
            is_complete, generation, lambda same: same, rest.replace(std=jnp.asarray(rest.std, self._dtype))
        )
        return rest.replace(told=where_or(~is_complete, told, 0), points=points, values=values)  # type: ignore[no-any-return]


def _typed(key: Array) -> Array:
    """Return `key` as a typed JAX key, also if it is a raw one from `jax.random.PRNGKey`."""
    return key if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
