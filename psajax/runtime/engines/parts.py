"""This module cuts a generation of one run into programs that can be compiled separately.

Only `values` holds the objective, so the others can be cached on disk. Only `ask` and `select` depend on how many
candidates an exchange holds, and `hand_over` is rarely called. Each part compiles when it is first needed. The state is
packed into a few arrays, because at this size the cost of a call grows with the number of its arrays.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.batch.exchange import Asked, Exchange, leading_rows
from psajax.batch.loop import Recorder
from psajax.batch.objective import Data, Objective
from psajax.batch.plans.choice import CPU, Plan
from psajax.compiler import caches_on_disk, one_kernel, without_hangs
from psajax.generation.adaptation import adapt
from psajax.generation.conclusion import Pending, finish, learn
from psajax.generation.records import Selection
from psajax.generation.stage import Stage
from psajax.generation.stopping import apply_limits
from psajax.generation.structure import Structure
from psajax.kernels import draws
from psajax.kernels.hints import is_single_run, materialised_tile
from psajax.kernels.lanes import where_or
from psajax.kernels.packing import Layout, Packed, pack
from psajax.state.params import Params
from psajax.state.run import Info, State
from psajax.state.status import RUNNING


class Counters(NamedTuple):
    """These are the few integers that the host reads after each generation to decide what to call next."""

    status: Any
    generation: Any
    evaluations: Any
    due: Any  # how many candidates the next generation must evaluate
    popsize: Any
    handover: Any = 0  # if this is not 0, a search has ended and `hand_over` must finish the generation
    verdict: Any = 0  # the outcome of the stopping tests, which `hand_over` then applies

    @staticmethod
    def of(state: State, *more: Array) -> "Counters":
        return Counters(state.status, state.generation, state.evaluations, state.due, state.popsize, *more)

    @staticmethod
    def among(joined: Array) -> "Counters":
        """Split the array that `joined` made into counters, each with an axis of one lane."""
        return Counters(*joined[:, None])

    def joined(self) -> Array:
        """Return the counters as one array, which the host can fetch in one transfer."""
        return jnp.concatenate([jnp.full(1, each, jnp.int32) for each in self])


class Candidates(NamedTuple):
    """A generation's candidates come with the data of their random keys, if the objective is noisy."""

    asked: Asked
    key_words: Array | None


# This holds what was asked, the values, and the candidates as they were evaluated if the caller changed any.
Told = tuple[Asked, Any, Any]


class Updated(NamedTuple):
    """A generation's update returns the packed state and its counters."""

    packed: Packed
    counters: Array
    history_row: Any  # None unless a history is recorded
    info: Info | None  # None  # | `hand_over` needs it to make that row again


@dataclasses.dataclass(frozen=True)
class Setting:
    """The parts are compiled for one setting, which is their static argument."""

    structure: Structure
    layout: Layout  # of the state and its params
    noisy: draws.Noisy
    record: Recorder | None

    @property
    def hands_over(self) -> bool:
        """Say whether any stage can end a search and begin another, as restarts do."""
        return any(type(stage).hand_over is not Stage.hand_over for stage in self.structure.stages)


def can_serve(plan: Plan, objective: Objective, device: Any) -> bool:
    """Say whether these parts can run this objective on this device.

    They need a CPU and no mesh. An offer that is called in the middle of a generation needs the step of a batch.
    """
    is_plain = objective.mesh is None and all(offer.replaces_value for offer in objective.extras)
    return plan is CPU and caches_on_disk(device) and is_plain


@one_kernel(static=2)
def ask(setting: Setting, exchange: Exchange, packed: Packed) -> Candidates:
    """Draw the candidates of the next generation."""
    state, rows = setting.layout.unpack(packed)[0], jnp.arange(exchange.capacity, dtype=jnp.int32)
    with CPU.tracing():
        asked = exchange.ask(setting.structure, state)
        keys = draws.noise_keys(setting.noisy, state.key, state.generation, rows)
    return Candidates(asked, None if keys is None else jax.random.key_data(keys))


@without_hangs
def values(
    objective: Objective, height: int, offer: str | None, data: Data, x: Array, key_words: Array | None, numbers: Array
) -> Array:
    """Evaluate the candidates that are due, `height` at a time. `numbers` are the run's `Counters`.

    This may be called before the host has read those counters. So it evaluates nothing if the run has stopped, if its
    search has ended, or if its population has outgrown `x`.
    """

    def tile(first: Array) -> Array:
        points, words = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, height), (x, key_words))
        if offer is not None:
            return objective.offers(data, jnp.zeros(height, jnp.int32))[offer](points.T).T  # type: ignore[no-any-return]
        keys = None if words is None else draws.wrap_keys(words[:, None])
        points = points.T[..., None]
        points = materialised_tile(points) if is_single_run(points) else points
        return objective.values(data, jnp.zeros(1, jnp.int32), points, keys)[:, 0]

    counters = Counters(*numbers)
    due = where_or(
        (counters.status == RUNNING) & (counters.handover == 0) & (counters.popsize <= len(x)), counters.due, 0
    )
    with CPU.tracing():
        return leading_rows(tile, due, height, len(x))  # type: ignore[no-any-return]


@one_kernel(static=2)
def select(setting: Setting, exchange: Exchange, packed: Packed, told: Told) -> Selection:
    """Rank the evaluated candidates, and return the weighted sums that the update needs."""
    with CPU.tracing():
        return exchange.select(setting.structure, setting.layout.unpack(packed)[0], *told)


@one_kernel(static=1)
def update(setting: Setting, packed: Packed, selection: Selection) -> Updated:
    """Adapt the distribution and test for an end. If the search has ended, `hand_over` must follow."""
    structure, (state, params) = setting.structure, setting.layout.unpack(packed)
    with CPU.tracing():
        after, info, pending = learn(structure, state, adapt(structure, state, selection, params), params, {})
        handover = jnp.zeros_like(after.status) if pending.handover is None else pending.handover
        # Where no search has ended, `finish` would only apply the limits. Leaving it out keeps this one small kernel.
        status = jnp.where(handover == 0, apply_limits(after, params, pending.verdict).status, after.status)
        return _learnt(setting, after._replace(status=status), params, info, handover, pending.verdict)


def tell(setting: Setting, exchange: Exchange, packed: Packed, told: Told) -> Updated:
    """Call `select` and `update` as one program.

    `ask` is not joined to them. It would then be compiled twice, and might round a resumed run's candidates
    differently.
    """
    return update(setting, packed, select(setting, exchange, packed, told))  # type: ignore[no-any-return]


def hand_over(setting: Setting, packed: Packed, counters: Array, info: Info | None) -> Updated:
    """Finish a generation in which a search has ended, by starting the next search or stopping the run."""
    (state, params), pending = setting.layout.unpack(packed), Counters.among(counters)
    with CPU.tracing():
        state = finish(setting.structure, state, Pending(pending.handover, pending.verdict), params)
        return _learnt(setting, state, params, info)


def _learnt(setting: Setting, state: State, params: Params, info: Any, *pending: Array) -> Updated:
    recorded = (None, None) if setting.record is None else (setting.record(state, info), info)
    return Updated(pack((state, params)), Counters.of(state, *pending).joined(), *recorded)
