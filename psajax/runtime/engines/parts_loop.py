"""This module compiles the loop of one tiny run from the parts in `parts.py`, which Python would call one by one.

Each part is a single kernel, which makes this loop about twice as fast as the general one for batches.
"""

import functools
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from psajax.batch import loop
from psajax.batch.exchange import EvaluateAll, exchanges
from psajax.batch.objective import Data, Objective
from psajax.batch.plans import buckets, cpu
from psajax.batch.plans.choice import Plan
from psajax.generation.records import Selection
from psajax.generation.structure import Structure
from psajax.kernels.hints import LARGEST_TINY
from psajax.kernels.packing import Layout, Packed, pack
from psajax.runtime.engines import parts
from psajax.runtime.engines.parts import Counters, Setting
from psajax.state.params import Params
from psajax.state.run import State


def pays(plan: Plan, structure: Structure, objective: Objective, device: Any) -> bool:
    """Say whether a single run is better served by this loop than by the general one.

    Larger matrix products, and the exchange of a stage that has its own, call libraries, which a single kernel cannot.
    """
    is_tiny = max(structure.matrix_entries, structure.dim * structure.min_popsize) <= LARGEST_TINY
    return is_tiny and parts.can_serve(plan, objective, device) and isinstance(exchanges(structure)[0], EvaluateAll)


class _Run(NamedTuple):
    """The loop carries a run in this packed form, with the two counters that `loop.repeated` reads."""

    packed: Packed
    counters: Array

    @property
    def status(self) -> Array:
        return Counters.among(self.counters).status  # type: ignore[no-any-return]

    @property
    def evaluations(self) -> Array:
        return Counters.among(self.counters).evaluations  # type: ignore[no-any-return]


def run_lanes(
    plan: Plan,
    structure: Structure,
    objective: Objective,
    state: State,
    params: Params,
    data: Data,
    run: Array,
    limits: loop.Limits,
    record: loop.Recorder | None,
    history_rows: int,
) -> tuple[State, Array, Any]:
    """Do what `loop.run_lanes` does, for one lane on a CPU."""
    setting = Setting(structure, Layout.of((state, params)), objective.noisy, record)
    step = jax.jit(functools.partial(_generation, setting, objective, data, run))
    first = _Run(pack((state, params)), Counters.of(state).joined())
    last, made, history_buffer = loop.repeated(lambda now, _: step(now), first, limits, history_rows)
    return setting.layout.unpack(last.packed)[0], made, history_buffer


def _generation(setting: Setting, objective: Objective, data: Data, run: Array, now: _Run) -> tuple[_Run, Any]:
    """Make one generation, and return the run and its row of the history.

    A population that has outgrown the smallest exchange is sampled and ranked as it would be in a batch.
    """
    structure = setting.structure
    usual = exchanges(structure)[0]
    larger = tuple(bucket for bucket in buckets.for_block(structure, 1) if bucket.capacity > usual.capacity)

    def in_parts() -> Selection:
        asked, key_words = parts.ask(setting, usual, now.packed)
        values = parts.values(objective, usual.rows_at_once, None, data, asked.x, key_words, now.counters)
        return parts.select(setting, usual, now.packed, (asked, values, None))  # type: ignore[no-any-return]

    def as_in_a_batch() -> Selection:
        return cpu.select(structure, objective, setting.layout.unpack(now.packed)[0], data, run, larger)

    popsize = Counters(*now.counters).popsize
    selection = lax.cond(popsize > usual.capacity, as_in_a_batch, in_parts) if larger else in_parts()
    learnt = parts.update(setting, now.packed, selection)
    if setting.hands_over:
        rest = functools.partial(parts.hand_over, setting, learnt.packed, learnt.counters, learnt.info)
        learnt = lax.cond(Counters(*learnt.counters).handover != 0, rest, lambda: learnt)
    return _Run(learnt.packed, learnt.counters), learnt.history_row
