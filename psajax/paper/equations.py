"""This module implements the three equations that the paper prints differently from standard PSA-CMA-ES.

It also has the paper's experimental set-up: a box that redraws candidates, and forced population sizes. The switches
are data in the state, so one compiled program runs every combination.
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

_DRAWN_AT_ONCE = 2**26  # the most random numbers that parallel redraws hold in memory


class Shift(enum.IntEnum):
    """The scalar that stands for the vector m, which the paper adds to its scalar order statistics."""

    MEAN = 0
    FIRST_COORDINATE = 1
    NORM = 2
    NONE = 3


class Fence(NamedTuple):
    """A box. A candidate outside the box is drawn again, at most `redraws` times, and is then clipped."""

    lower: Array
    upper: Array
    redraws: Array
    drawn: Array  # candidates so far, redrawn ones included


class Variant(NamedTuple):
    """A run's choice of equations and set-up. Each of the first three fields is true for the printed equation."""

    rank_mu: Array
    fisher: Array
    order_statistics: Array
    shift: Array
    scaled_by_sigma: Array
    rho: Array  # of the previous generation, which the printed ratio divides by
    fence: Fence | None = None
    forced: Array | None = None  # λ for each generation
    keeps_size: Array | None = None  # true if λ is fixed, as in plain CMA-ES


def variant_of(state: State) -> Variant:
    """Return the `Variant` that the `Printed` stage holds in this state."""
    variant: Variant = stage_named(state, Printed.name).of(state)
    return variant


@dataclasses.dataclass(frozen=True)
class PrintedEquations(Equations):
    """The three equations, each in its printed or its standard form as the run's `Variant` says."""

    moves_scale: bool = False  # the printed equations depend on how the scale is split between σ and C

    def rank_mu(self, state: State, second_moment: Array) -> Array:
        """Return the rank-μ term. As printed, (x − m)(x − m)ᵀ is not divided by σ²."""
        return jnp.where(variant_of(state).rank_mu, state.sigma**2, 1) * second_moment

    def fisher_step(self, state: State, mean_part: Array, cov_part: Array) -> tuple[Array, Array]:
        """Return the update in the Fisher metric. As printed, the metric is F ≈ C⁻¹, without σ."""
        sigma = jnp.where(variant_of(state).fisher, state.sigma, 1)
        return sigma * mean_part, sigma**2 * cov_part

    def ratio(self, state: State, mean: Array, sigma: Array, old: Constants, new: Constants) -> Array:
        """Return the correction factor r. As printed, its order statistics are shifted by m and scaled by σ."""
        variant = variant_of(state)
        before = jnp.where(state.generation == 0, _shifted_rho(variant, state.mean, state.sigma, old), variant.rho)
        rho = _shifted_rho(variant, mean, sigma, new)
        return jnp.where(variant.order_statistics, jnp.abs(rho / before), new.rho / old.rho)


@dataclasses.dataclass(frozen=True)
class Endless(stopping.Convergence):
    """Stopping tests under which only a failure ends a run, since the paper's runs make all their generations."""

    widens_if_level: ClassVar[bool] = False

    def verdict(self, state: State, search: Search, values: Values, shape: stopping.Shape, params: Params) -> Array:
        return stopping.first_that_holds(stopping.failures(search, values, shape))


@dataclasses.dataclass(frozen=True)
class Printed(Stage):
    """The stage that holds a run's `Variant`, and applies its box and any forced population size."""

    name: ClassVar[str] = "printed"
    place: ClassVar[int] = 10

    most_redraws: int = 0  # the largest `redraws` of any run, which sizes the parallel redraws

    def for_sampling(self, state: State) -> Fence | None:
        return variant_of(state).fence

    def steer(self, sampler: Sampler, rows: Array, tile: Tile) -> Tile:
        """Redraw the candidates that are outside the box, clip any that remain so, and count the draws."""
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
        """Add up the draws that two tiles have counted."""
        return earlier + later

    def next_size(self, state: State, wanted: Array, params: Params) -> Array:
        """Replace the adapted population size by the forced or the fixed one, if the run has either."""
        variant = variant_of(state)
        if variant.forced is not None:
            wanted = jnp.take_along_axis(variant.forced, state.generation[None] + 1, axis=0, mode="clip")[0]
        return wanted if variant.keeps_size is None else jnp.where(variant.keeps_size, state.search.size, wanted)

    def learn(self, generation: Generation) -> Generation:
        """Store this generation's ρ for the next one, and add its draws to the run's count."""
        old, (search, values, _, info, _) = variant_of(generation.before), generation.update
        constants = generation.structure.constants(search.popsize, search.mean.dtype)
        new = old._replace(rho=_shifted_rho(old, search.mean, info.sigma_before, constants))
        if old.fence is not None:
            new = new._replace(fence=old.fence._replace(drawn=old.fence.drawn + self.of(values)))
        return generation._replace(after=self.put(generation.after, choose(generation.learnt, new, old)))


def _redrawn_in_turn(draw: Any, outside: Any, redraws: Array, z: Array, x: Array) -> tuple[Array, Array, Array]:
    """Redraw candidates in a loop until they are inside the box or out of attempts.

    Returns z, x, and the number of redraws of each candidate.
    """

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
    """Return what `_redrawn_in_turn` returns, by trying all attempts in parallel.

    That is faster on an accelerator, where a loop would ask the host after each attempt whether to go on.
    """
    at_once = min(max(_DRAWN_AT_ONCE // x.size, 1), most + 1)

    def earliest(first: Array, attempts: Array) -> tuple[Array, None]:
        inside = jax.vmap(lambda attempt: jnp.where(outside(draw(attempt)[1]), redraws, attempt))(attempts)
        return jnp.minimum(first, jnp.min(inside, axis=0)), None

    groups = jnp.arange(-(-(most + 1) // at_once) * at_once, dtype=jnp.int32).reshape(-1, at_once)
    first = lax.scan(earliest, jnp.broadcast_to(redraws, x.shape[1:]), groups)[0]
    z, x = draw(first)
    return z, x, first


def _shifted_rho(variant: Variant, mean: Array, sigma: Array, constants: Constants) -> Array:
    """Return the optimal normalised step size ρ, computed from the printed order statistics."""
    choices = [jnp.mean(mean, axis=0), mean[0], jnp.linalg.norm(mean, axis=0)]
    shift = jnp.select([variant.shift == int(each) for each in Shift][:3], choices, 0.0)
    progress = jnp.where(variant.scaled_by_sigma, sigma, 1) * constants.progress - shift
    rho: Array = optimal_step(len(mean), progress, constants.mu_w)
    return rho


@jax.tree_util.register_static
class PrintedPSACMAES(PSACMAES):
    """`PSACMAES` with the equations as Fernando and De Silva print them in arXiv 2506.00825.

    Three equations differ from the standard ones. `init` selects the printed form of all three, and `switch` selects
    each one separately. Use this class to study the paper, since it optimises poorly.

    Args:
        dim: The number of coordinates.
        max_popsize: The largest population size. The default is that of `PSACMAES`.
        factorization: The form of the covariance, as in `PSACMAES`.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from psajax.paper import PrintedPSACMAES
        >>> es = PrintedPSACMAES(dim=2)
        >>> state = es.init(jax.random.key(0), jnp.ones(2), 2.0)
        >>> int(state.popsize)
        6
    """

    def __init__(self, dim: int, max_popsize: int | None = None, factorization: str = "cholesky") -> None:
        super().__init__(dim, max_popsize, factorization)
        self._structure = dataclasses.replace(self._structure, equations=PrintedEquations())

    def init(self, key: Array, mean: ArrayLike, sigma: ArrayLike, **keywords: Any) -> State:
        """Return the first state of a run that uses all three printed equations.

        Args:
            key: The run's JAX random key.
            mean: The first mean, a vector of length `dim`.
            sigma: The first step size.
            **keywords: The keyword arguments of `PSACMAES.init`.

        Returns:
            A `State` for `step`, or for `ask` and `tell`.

        Example:
            >>> import jax, jax.numpy as jnp
            >>> from psajax.paper import PrintedPSACMAES
            >>> float(PrintedPSACMAES(dim=2).init(jax.random.key(0), jnp.ones(2), 2.0).sigma)
            2.0
        """
        state = super().init(key, mean, sigma, **keywords)
        on = state.generation == 0
        return Printed().put(state, Variant(on, on, on, state.generation + int(Shift.MEAN), on, state.sigma))

    def switch(
        self, state: State, *, rank_mu: ArrayLike = True, fisher: ArrayLike = True, order_statistics: ArrayLike = True
    ) -> State:
        """Select the printed form (True) or the standard form (False) of each equation.

        The switches are data, so they may be traced, and may differ from run to run under `vmap`.

        Args:
            state: A state from this class's `init`.
            rank_mu: As printed, the rank-μ term (x − m)(x − m)ᵀ is not divided by σ².
            fisher: As printed, the Fisher matrix is C⁻¹, without σ.
            order_statistics: As printed, the correction's order statistics are shifted by m and scaled by σ.

        Returns:
            The state with the new switches.

        Example:
            >>> import jax, jax.numpy as jnp
            >>> from psajax.paper import PrintedPSACMAES
            >>> es = PrintedPSACMAES(dim=2)
            >>> state = es.init(jax.random.key(0), jnp.ones(2), 2.0)
            >>> both = jax.vmap(lambda on: es.switch(state, fisher=on))(jnp.array([True, False]))
            >>> both.sigma.shape
            (2,)
        """
        switches = {"rank_mu": rank_mu, "fisher": fisher, "order_statistics": order_statistics}
        on: dict[str, Any] = {
            name: jnp.broadcast_to(jnp.asarray(value, bool), state.sigma.shape) for name, value in switches.items()
        }
        return Printed().put(state, variant_of(state)._replace(**on))
