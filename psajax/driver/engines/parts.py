"""A generation of one run, cut into programs that hold no objective and so can be kept on disk.

Only `ask` and `select` depend on the capacity, and `hand_over` is rare. Each compiles when it is first needed.
The state travels in a few arrays: at this size, dispatch costs by the array.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from psajax.batch.exchange import Asked, Exchange
from psajax.batch.loop import Recorder
from psajax.batch.plans.choice import CPU
from psajax.generation.adaptation import adapt
from psajax.generation.conclusion import handed_over, judge
from psajax.generation.selection import Selection
from psajax.generation.stopping import apply_limits
from psajax.generation.structure import Structure
from psajax.kernels import draws
from psajax.kernels.hints import materialised
from psajax.kernels.packing import Layout, Packed, pack
from psajax.state.params import Params
from psajax.state.run import Info, State


class Counters(NamedTuple):
    status: Any
    generation: Any
    evaluations: Any
    due: Any
    popsize: Any
    handover: Any = 0  # if it is not 0, the generation is not over,
    verdict: Any = 0  # and this has yet to be applied

    @staticmethod
    def of(state: State, *more: Array) -> "Counters":
        return Counters(state.status, state.generation, state.evaluations, state.due, state.popsize, *more)


class Candidates(NamedTuple):
    asked: Asked
    key_words: Array | None


Told = tuple[Asked, Any, Any]  # with the values, and the candidates if the caller changed any


class Learnt(NamedTuple):
    packed: Packed
    counters: Array
    ahead: Candidates | None  # the next ones, if the same exchange serves them
    page: tuple[Any, Info] | None


@dataclasses.dataclass(frozen=True)
class Setting:
    structure: Structure
    layout: Layout  # of the state and its params
    noisy: bool
    record: Recorder | None


def ask(setting: Setting, exchange: Exchange, packed: Packed) -> Candidates:
    state, rows = setting.layout.unpack(packed)[0], jnp.arange(exchange.capacity, dtype=jnp.int32)
    with CPU.tracing():
        asked = Asked.of(*exchange.ask(setting.structure, state))
        keys = draws.keys(state.key, draws.Stream.NOISE, state.generation, rows) if setting.noisy else None
    return Candidates(asked, None if keys is None else jax.random.key_data(keys))


def select(setting: Setting, exchange: Exchange, packed: Packed, told: Told) -> Selection:
    with CPU.tracing():
        return exchange.select(setting.structure, setting.layout.unpack(packed)[0], *told)


def update(setting: Setting, packed: Packed, selection: Selection) -> Learnt:
    structure, (state, params) = setting.structure, setting.layout.unpack(packed)
    with CPU.tracing():
        generation, info = judge(structure, state, adapt(structure, state, selection, params), params, {})
        after, handover = generation.after, generation.handover
        handover = jnp.zeros_like(after.status) if handover is None else handover
        status = jnp.where(handover == 0, apply_limits(after, params, generation.verdict).status, after.status)
        return _learnt(setting, after._replace(status=status), params, info, handover, generation.verdict)


def tell_and_ask(setting: Setting, exchange: Exchange, packed: Packed, told: Told) -> Learnt:
    """Three parts in one call."""
    learnt = update(setting, packed, select(setting, exchange, packed, told))
    with CPU.tracing():  # without the barrier, a resumed run might round these candidates differently
        return learnt._replace(ahead=ask(setting, exchange, materialised(learnt.packed)))


def hand_over(setting: Setting, packed: Packed, counters: Array, info: Info | None) -> Learnt:
    """The rest of a generation that ends a search. It is a third of the compiling."""
    (state, params), pending = setting.layout.unpack(packed), Counters(*counters[:, None])
    with CPU.tracing():
        state = apply_limits(handed_over(setting.structure, state, pending.handover), params, pending.verdict)
        return _learnt(setting, state, params, info, *[jnp.zeros_like(state.status)] * 2)


def _learnt(setting: Setting, state: State, params: Params, info: Any, *pending: Array) -> Learnt:
    page = None if setting.record is None else (setting.record(state, info), info)
    return Learnt(pack((state, params)), jnp.concatenate(Counters.of(state, *pending)), None, page)
