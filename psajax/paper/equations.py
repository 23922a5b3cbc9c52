"""The three places where the paper, read literally, departs from standard PSA-CMA-ES, and its experimental set-up.

The switches are data in the state, so one compiled program runs every reading.
"""

import dataclasses
import enum
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from psajax.core.constants import Constants, optimal_step
from psajax.core.equations import Equations
from psajax.generation import stopping
from psajax.generation.records import Sampler, Tile, Values
from psajax.generation.stage import Generation, Stage, stage_named
from psajax.kernels.draws import Stream
from psajax.kernels.hints import for_cpu, where_rare
from psajax.kernels.lanes import choose, where_or
from psajax.state.params import Params
from psajax.state.run import State
from psajax.state.search import Search
from psajax.strategy import PSACMAES

_DRAWN_AT_ONCE = 2**26  # numbers


class Shift(enum.IntEnum):
    """The number that stands for the vector m in the order statistics."""

    MEAN = 0
    FIRST_COORDINATE = 1
    NORM = 2
    NONE = 3


class Fence(NamedTuple):
    """A candidate outside it is drawn again, at most `redraws` times, and then clipped."""

    lower: Array
    upper: Array
    redraws: Array
    drawn: Array  # candidates so far, redrawn ones included


class Variant(NamedTuple):
    rank_mu: Array
    fisher: Array
    order_statistics: Array
    shift: Array
    scaled_by_sigma: Array
    rho: Array  # kept from the generation before
    fence: Fence | None = None
    forced: Array | None = None  # λ for each generation
    keeps_size: Array | None = None


def variant_of(state: State) -> Variant:
    variant: Variant = stage_named(state, Printed.name).of(state)
    return variant


@dataclasses.dataclass(frozen=True)
class PrintedEquations(Equations):
    moves_scale: bool = False

    def rank_mu(self, state: State, second_moment: Array) -> Array:
        """(x − m)(x − m)ᵀ is not divided by σ²."""
        return jnp.where(variant_of(state).rank_mu, state.sigma**2, 1) * second_moment

    def fisher_step(self, state: State, mean_part: Array, cov_part: Array) -> tuple[Array, Array]:
        """F ≈ C⁻¹, without σ."""
        sigma = jnp.where(variant_of(state).fisher, state.sigma, 1)
        return sigma * mean_part, sigma**2 * cov_part

    def ratio(self, state: State, mean: Array, sigma: Array, old: Constants, new: Constants) -> Array:
        """The order statistics are shifted and scaled by the distribution."""
        variant = variant_of(state)
        before = jnp.where(state.generation == 0, _shifted_rho(variant, state.mean, state.sigma, old), variant.rho)
        rho = _shifted_rho(variant, mean, sigma, new)
        return jnp.where(variant.order_statistics, jnp.abs(rho / before), new.rho / old.rho)


@dataclasses.dataclass(frozen=True)
class Endless(stopping.Convergence):
    """The paper's runs make all their generations."""

    widens_if_level: ClassVar[bool] = False

    def verdict(self, state: State, search: Search, values: Values, shape: stopping.Shape, params: Params) -> Array:
        return stopping.first_that_holds(stopping.failures(search, values, shape))


@dataclasses.dataclass(frozen=True)
class Printed(Stage):
    """Its state is a `Variant`."""

    name: ClassVar[str] = "printed"
    place: ClassVar[int] = 10

    most_redraws: int = 0  # of any fence

    def for_sampling(self, state: State) -> Fence | None:
        return variant_of(state).fence

    def steer(self, sampler: Sampler, rows: Array, tile: Tile) -> Tile:
        """It notes how many candidates were drawn."""
        fence, live = self.of(sampler), rows < sampler.popsize

        def outside(x: Array) -> Array:
            return jnp.any((x < fence.lower) | (x > fence.upper), axis=0) & live

        def draw(attempt: Array) -> tuple[Array, Array]:
            z = sampler.normal(rows, jnp.where(attempt == 0, int(Stream.CANDIDATES), int(Stream.VARIANT) - 1 + attempt))
            return z, sampler.points(z)

        redraw = _redrawn_in_turn if for_cpu() else functools.partial(_redrawn_at_once, self.most_redraws)
        z, x, attempts = redraw(draw, outside, fence.redraws, tile.z, tile.x)
        clipped = jnp.clip(x, fence.lower, fence.upper)
        tile = tile._replace(z=where_rare(outside(x), lambda: sampler.whiten(clipped), z), x=clipped)
        return self.put(tile, jnp.sum(where_or(live, attempts + 1, 0), axis=0, dtype=jnp.int32))

    def merge(self, earlier: Array, later: Array) -> Array:
        return earlier + later

    def next_size(self, state: State, wanted: Array, params: Params) -> Array:
        variant = variant_of(state)
        if variant.forced is not None:
            wanted = jnp.take_along_axis(variant.forced, state.generation[None] + 1, axis=0, mode="clip")[0]
        return wanted if variant.keeps_size is None else jnp.where(variant.keeps_size, state.search.size, wanted)

    def learn(self, generation: Generation) -> Generation:
        old, (search, values, _, info, _) = variant_of(generation.before), generation.update
        constants = generation.structure.constants(search.popsize, search.mean.dtype)
        new = old._replace(rho=_shifted_rho(old, search.mean, info.sigma_before, constants))
        if old.fence is not None:
            new = new._replace(fence=old.fence._replace(drawn=old.fence.drawn + self.of(values)))
        return generation._replace(after=self.put(generation.after, choose(generation.learnt, new, old)))


def _redrawn_in_turn(draw: Any, outside: Any, redraws: Array, z: Array, x: Array) -> tuple[Array, Array, Array]:
    """Each row's first draw that is inside, or its last, and that draw's number."""

    def again(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        attempt, z, x, count = carry
        retry = outside(x) & (attempt < redraws)
        new_z, new_x = draw(attempt + 1)
        return attempt + 1, jnp.where(retry, new_z, z), jnp.where(retry, new_x, x), count + retry.astype(jnp.int32)

    start: tuple[Array, ...] = (jnp.int32(0), z, x, jnp.zeros(x.shape[1:], jnp.int32))
    _, z, x, count = lax.while_loop(lambda c: jnp.any(outside(c[2]) & (c[0] < redraws)), again, start)
    return z, x, count


def _redrawn_at_once(
    most: int, draw: Any, outside: Any, redraws: Array, z: Array, x: Array
) -> tuple[Array, Array, Array]:
    """The same draws. An accelerator tries them all sooner than it could ask the host, after each, whether to go on."""
    at_once = min(max(_DRAWN_AT_ONCE // x.size, 1), most + 1)

    def earliest(first: Array, attempts: Array) -> tuple[Array, None]:
        inside = jax.vmap(lambda attempt: jnp.where(outside(draw(attempt)[1]), redraws, attempt))(attempts)
        return jnp.minimum(first, jnp.min(inside, axis=0)), None

    groups = jnp.arange(-(-(most + 1) // at_once) * at_once, dtype=jnp.int32).reshape(-1, at_once)
    first = lax.scan(earliest, jnp.broadcast_to(redraws, x.shape[1:]), groups)[0]
    z, x = draw(first)
    return z, x, first


def _shifted_rho(variant: Variant, mean: Array, sigma: Array, constants: Constants) -> Array:
    choices = [jnp.mean(mean, axis=0), mean[0], jnp.linalg.norm(mean, axis=0)]
    shift = jnp.select([variant.shift == int(each) for each in Shift][:3], choices, 0.0)
    progress = jnp.where(variant.scaled_by_sigma, sigma, 1) * constants.progress - shift
    rho: Array = optimal_step(len(mean), progress, constants.mu_w)
    return rho


@jax.tree_util.register_static
class PrintedPSACMAES(PSACMAES):
    """`PSACMAES` with the equations as the paper prints them. It is for study: it optimises poorly.

    `init` turns all three switches on; `switch` sets them, also under `vmap`.

    >>> es = PrintedPSACMAES(dim=2)
    >>> state = es.switch(es.init(jax.random.key(0), jnp.ones(2), 2.0), fisher=False)
    """

    def __init__(self, dim: int, max_popsize: int | None = None, factorization: str = "cholesky") -> None:
        super().__init__(dim, max_popsize, factorization)
        self._structure = dataclasses.replace(self._structure, equations=PrintedEquations())

    def init(self, key: Array, mean: ArrayLike, sigma: ArrayLike, **keywords: Any) -> State:
        state = super().init(key, mean, sigma, **keywords)
        on = state.generation == 0
        return Printed().put(state, Variant(on, on, on, state.generation + int(Shift.MEAN), on, state.sigma))

    def switch(
        self, state: State, *, rank_mu: ArrayLike = True, fisher: ArrayLike = True, order_statistics: ArrayLike = True
    ) -> State:
        """True is the printed equation, False the standard one."""
        switches = {"rank_mu": rank_mu, "fisher": fisher, "order_statistics": order_statistics}
        on: dict[str, Any] = {
            name: jnp.broadcast_to(jnp.asarray(value, bool), state.sigma.shape) for name, value in switches.items()
        }
        return Printed().put(state, variant_of(state)._replace(**on))
