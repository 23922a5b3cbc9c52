"""A CPU's plan: small blocks, sorted by population and taken in chunks, at about the cost of the live rows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.batch.plans.ladder import Rung, power_of_two_below, rungs
from psajax.batch.plans.tiles import select
from psajax.batch.sources import Data, Evaluator
from psajax.generation.sampling import Sampler, sampler_of
from psajax.generation.selection import Selection, Then
from psajax.kernels.hints import computed_once
from psajax.kernels.lanes import filled, keep
from psajax.kernels.packing import Layout, Packed, pack
from psajax.policy.stopping import RUNNING
from psajax.policy.structure import Structure
from psajax.state.run import State

_BLOCK_NUMBERS = 2**15
_FEWEST_LANES = 16  # for runs of up to this many numbers
_LARGEST_SHARED = 2**13 + 2**11


def largest_block(structure: Structure) -> int:
    numbers = structure.matrix_entries + 28
    if structure.adapts_population:
        return power_of_two_below(_BLOCK_NUMBERS / numbers)
    numbers = max(numbers, structure.dim * structure.max_popsize)
    return power_of_two_below(max(_BLOCK_NUMBERS / numbers, _FEWEST_LANES if numbers <= _LARGEST_SHARED else 1))


def select_block(
    structure: Structure,
    evaluator: Evaluator,
    state: State,
    data: Data,
    run: Array,
    then: Then,
    ladder: tuple[Rung, ...] = (),
) -> Any:
    def on_rung(rung: Rung, sampler: Sampler, run: Array) -> Selection:
        return select(
            structure, functools.partial(evaluator.tile, structure, data, sampler, run), sampler.popsize, rung
        )

    sampler, ladder = sampler_of(structure, state), ladder or rungs(structure, len(run))
    running = state.status == RUNNING
    if structure.adapts_population and len(run) > 1:
        # A finished run's last population would set the number of tiles for the lanes beside it.
        sampler = sampler._replace(popsize=keep(running, sampler.popsize, structure.min_popsize))
    if ladder[0].lanes < len(run):
        return then(_in_chunks(structure, on_rung, ladder, sampler, run, running))
    if len(ladder) == 1:
        return then(on_rung(ladder[0], sampler, run))
    needed = sum((jnp.max(sampler.popsize) > rung.capacity).astype(jnp.int32) for rung in ladder[:-1])
    if ladder[0].low_rank:
        return lax.switch(needed, [lambda rung=rung: then(on_rung(rung, sampler, run)) for rung in ladder])
    return then(lax.switch(needed, [functools.partial(on_rung, rung) for rung in ladder], sampler, run))


def _in_chunks(
    structure: Structure,
    on_rung: Callable[[Rung, Sampler, Array], Selection],
    ladder: tuple[Rung, ...],
    sampler: Sampler,
    run: Array,
    running: Array,
) -> Selection:
    # Largest first, finished runs last: a chunk's lanes then hold similar populations.
    lanes, rows = len(run), jnp.where(running, sampler.popsize, 0)
    order = _descending(rows, structure.max_popsize)
    spare = max(rung.lanes for rung in ladder)
    padded_order = jnp.pad(order, (0, spare), mode="edge")
    inputs, layout = computed_once(pack((sampler, run))), Layout.of((sampler, run))

    @functools.partial(jax.jit, static_argnums=0)
    def chunk(rung: Rung, start: Array) -> Selection:
        chosen = lax.dynamic_slice_in_dim(padded_order, start, rung.lanes)
        return on_rung(rung, *layout.unpack(_take_lanes(inputs, chosen)))

    def next_chunk(rung: Rung, carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
        start, outputs = carry
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=1)
        return start + rung.lanes, jax.tree.map(write, outputs, pack(chunk(rung, start)))

    start = jnp.zeros_like(rows[0])
    like = jax.eval_shape(functools.partial(chunk, ladder[0]), start)
    outputs = jax.tree.map(lambda m: filled(rows, (len(m), lanes + spare), 0, m.dtype), jax.eval_shape(pack, like))
    for rung, below in zip(ladder[::-1], [*(rung.capacity for rung in ladder[-2::-1]), 0], strict=True):
        end = jnp.sum(rows > below, dtype=jnp.int32)
        _, outputs = lax.while_loop(
            lambda carry, end=end: carry[0] < end,  # type: ignore[misc]
            functools.partial(next_chunk, rung),
            (start, outputs),
        )
        start = end  # whoever spilled into a larger rung's chunk is done again, so that no run depends on the others
    place = jnp.zeros_like(order).at[order].set(jnp.arange(lanes, dtype=jnp.int32), unique_indices=True)
    selection: Selection = Layout.of(like).unpack(_take_lanes(outputs, place))
    return selection


def _descending(rows: Array, largest: int) -> Array:
    """`argsort(-rows)`. With the lane in the low bits it is a sort of plain integers, several times faster."""
    bits = (len(rows) - 1).bit_length()
    if largest.bit_length() + bits > 31:
        return jnp.argsort(-rows).astype(jnp.int32)
    keyed = (largest - rows) << bits | jnp.arange(len(rows), dtype=jnp.int32)
    return jnp.sort(keyed, stable=False) & ((1 << bits) - 1)


def _take_lanes(packed: Packed, lanes: Array) -> Any:
    return computed_once(jax.tree.map(lambda matrix: matrix.at[:, lanes].get(mode="promise_in_bounds"), packed))
