"""`PSA_CMA_ES`, for code that is written for evosax. It needs the `evosax` extra."""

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

_MOST_STORED = 2**22  # numbers, in the points of one generation
_FEWEST_ASKS = 4  # in the largest generation


@struct.dataclass
class Params(base.Params):
    std_init: Any = 1.0  # one number, or one for each coordinate
    std_min: Any = 0.0
    std_max: Any = jnp.inf
    alpha: Any = 1.4
    beta: Any = 0.4

    @property
    def weights(self) -> Any:
        raise TypeError(
            "PSA_CMA_ES has no fixed weights, since its population changes; let fitness_shaping_fn return values "
            "that are lower for better points, and leave weights_fitness_shaping_fn out of it"
        )


@struct.dataclass
class State(base.State):
    std: Array  # the spread of the current search
    run: run.State
    reported: tuple[Array, Array]  # `mean` and `std` as they were set here, which shows whether the caller has
    told: Array  # rows of this generation
    points: Array
    values: Array

    @property
    def popsize(self) -> Array:
        """λ of the current generation."""
        return self.run.popsize

    @property
    def C(self) -> Array:
        """The covariance in units of `std`, as evosax's `cma_cond` reads it. Above 100 dimensions it is diagonal."""
        cov = self.run.cov if self.run.cov.ndim > self.mean.ndim else jax.vmap(jnp.diag)(jnp.atleast_2d(self.run.cov))
        scale = (self.run.sigma / self.run.spread)[..., None, None] ** 2
        return scale * cov.reshape(*self.mean.shape, -1)

    @property
    def p_c(self) -> Array:
        """The covariance's path in those units, for one run."""
        covariance, path = lanes_last(
            jax.tree.map(lambda leaf: leaf[None], (self.run.search.covariance, self.run.search.p_c))
        )
        with lane_broadcasting():
            return covariance.colour(path[:, None])[:, 0, 0] * (self.run.sigma / self.run.spread)  # type: ignore[no-any-return]


def _structure(n: int, per_ask: int) -> Structure:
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
    """Take `CMA_ES`'s default shaping out, also from inside `add_weight_decay`. A generation weights its own ranks."""
    if shaping is weights_fitness_shaping_fn:
        return identity_fitness_shaping_fn  # type: ignore[no-any-return]
    if getattr(shaping, "__code__", None) is add_weight_decay(None).__code__:
        given = inspect.getclosurevars(shaping).nonlocals
        return add_weight_decay(_without_weights(given["fitness_shaping_fn"]), given["weight_decay"])  # type: ignore[no-any-return]
    return shaping


class PSA_CMA_ES(base.DistributionBasedAlgorithm):
    """PSA-CMA-ES with restarts, behind evosax's interface.

    Each `ask` gives `population_size` points. A generation spans as many asks as its λ needs, and the distribution
    changes at the `tell` that completes it. `state.mean` is that of the best search.

    Args:
        population_size: the points in each `ask`, and the step in which λ changes.
        solution: a pytree like those to be searched.
        fitness_shaping_fn: applied to each ask's values, which must stay comparable between asks.
        metrics_fn: as in evosax.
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
        """Start a run at `mean`."""
        if (std := checks.numbers("std_init", params.std_init, above=0)).shape not in ((), (self.num_dims,)):
            raise ValueError(f"std_init must be one number or have shape ({self.num_dims},), not {std.shape}")
        if (flat := checks.numbers("mean", self._ravel_solution(mean))).shape != (self.num_dims,):
            raise ValueError(f"mean must hold {self.num_dims} numbers, as solution does, not {flat.size}")
        return self._first(key, flat, std)  # type: ignore[no-any-return]

    @functools.partial(jax.jit, static_argnums=0)
    def _first(self, key: Array, mean: Array, std: Array) -> State:
        mean, rows = mean.astype(self._dtype), self._structure.max_popsize
        first = first_state(self._structure, _typed(key), mean, jnp.full_like(mean, std), None, None, None)
        shown, zero = self._shown(first), jnp.int32(0)
        return State(
            best_solution=jnp.full_like(self.solution_flat, jnp.nan),
            best_fitness=jnp.asarray(jnp.inf, self._dtype),
            generation_counter=zero,
            run=first,
            told=zero,
            points=jnp.zeros((rows, self.num_dims), self._dtype),
            values=jnp.zeros(rows, self._dtype),
            **shown,
        )

    def _shown(self, state: run.State) -> dict[str, Any]:
        mean = restarts_of(state).leader.mean.astype(self.solution_flat.dtype)
        return {"mean": mean, "std": state.spread, "reported": (mean, state.spread)}

    def _ask(self, key: Array, state: State, params: Params) -> tuple[Array, State]:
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
            # Under vmap every run takes this branch, and those that pause cost little.
            now = state.run._replace(status=where_or(is_complete, state.run.status, PAUSED))
            after = one_run.step(self._structure, Told(), (points, values), now, numbers)[0]
            after = after._replace(status=jnp.full_like(after.status, RUNNING))  # only the caller's loop ends it
            return state.replace(run=after, **self._shown(after))  # type: ignore[no-any-return]

        rest = state.replace(points=None, values=None, mean=state.mean.astype(self.solution_flat.dtype))
        rest = lax.cond(
            is_complete, generation, lambda same: same, rest.replace(std=jnp.asarray(rest.std, self._dtype))
        )
        return rest.replace(told=where_or(~is_complete, told, 0), points=points, values=values)  # type: ignore[no-any-return]


def _typed(key: Array) -> Array:
    return key if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
