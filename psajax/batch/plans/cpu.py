"""This module holds the plan for a CPU.

Blocks are small enough for the cache. Their runs are sorted by population and taken in chunks, so that a generation
costs about as much as its live rows.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.batch.evaluators import Evaluator
from psajax.batch.objective import Data
from psajax.batch.plans import buckets, tiles
from psajax.batch.plans.buckets import Bucket, power_of_two_below
from psajax.generation.records import Sampler, Selection
from psajax.generation.sampling import sampler_of
from psajax.generation.structure import Structure
from psajax.kernels.hints import computed_once
from psajax.kernels.lanes import filled, where_or
from psajax.kernels.packing import Layout, Packed, pack
from psajax.state.run import State
from psajax.state.status import RUNNING

_BLOCK_NUMBERS = 2**15  # the size that a block aims for, to fit in the cache
# With a fixed population a block has at least this many lanes, unless a run has more than `_LARGEST_SHARED` numbers.
_FEWEST_LANES = 16
_LARGEST_SHARED = 2**13 + 2**11


def largest_block(structure: Structure) -> int:
    """Return the most runs that one block may hold, which is a power of two."""
    numbers = structure.matrix_entries + 28  # a run's size: its covariance, and a fixed allowance for the rest
    if structure.adapts_population:
        return power_of_two_below(_BLOCK_NUMBERS / numbers)
    numbers = max(numbers, structure.dim * structure.max_popsize)
    return power_of_two_below(max(_BLOCK_NUMBERS / numbers, _FEWEST_LANES if numbers <= _LARGEST_SHARED else 1))


def selects(structure: Structure, state: State) -> tuple[Array | int, list[Callable[..., Selection]]]:
    """Return the index of the `Select` that serves this generation, and the list of them.

    There is only one, unless buckets store their steps. Those give moments of different shapes, so each bucket then
    needs its own copy of the adaptation.
    """
    found = buckets.for_block(structure, len(state.status))
    if not found[0].stores_steps:
        return 0, [functools.partial(select, found=found)]
    return _needed(found, _popsize(structure, state)), [functools.partial(select, found=(each,)) for each in found]


def _popsize(structure: Structure, state: State) -> Array:
    """Return each lane's population, with λmin for finished runs, so that they add no tiles for the other lanes."""
    is_shared = structure.adapts_population and len(state.status) > 1
    return where_or(state.status == RUNNING, state.popsize, structure.min_popsize) if is_shared else state.popsize


def _needed(found: tuple[Bucket, ...], popsize: Array) -> Array | int:
    """Return the index of the first bucket that holds the largest population."""
    return sum((jnp.max(popsize) > bucket.capacity).astype(jnp.int32) for bucket in found[:-1])


def select(
    structure: Structure, evaluator: Evaluator, state: State, data: Data, run: Array, found: tuple[Bucket, ...]
) -> Selection:
    """Draw, evaluate and rank a block's candidates, using the buckets in `found`."""

    def in_bucket(bucket: Bucket, sampler: Sampler, run: Array) -> Selection:
        return tiles.select(structure, sampler, evaluator, data, run, bucket)

    sampler = sampler_of(state)._replace(popsize=_popsize(structure, state))
    if found[0].lanes < len(run):
        return _in_chunks(structure, in_bucket, found, sampler, run, state.status == RUNNING)
    branches = [functools.partial(in_bucket, bucket) for bucket in found]
    selection: Selection = lax.switch(_needed(found, sampler.popsize), branches, sampler, run)
    return selection


def _in_chunks(
    structure: Structure,
    in_bucket: Callable[[Bucket, Sampler, Array], Selection],
    found: tuple[Bucket, ...],
    sampler: Sampler,
    run: Array,
    running: Array,
) -> Selection:
    """Sort the runs by population, and pass them through their buckets a few lanes at a time."""
    # The largest populations go first and finished runs last, so that a chunk's lanes have similar populations.
    lanes, rows = len(run), jnp.where(running, sampler.popsize, 0)
    order = _descending(rows, structure.max_popsize)
    spare = max(bucket.lanes for bucket in found)
    padded_order = jnp.pad(order, (0, spare), mode="edge")
    inputs, layout = computed_once(pack((sampler, run))), Layout.of((sampler, run))

    @functools.partial(jax.jit, static_argnums=0)
    def chunk(bucket: Bucket, start: Array) -> Selection:
        chosen = lax.dynamic_slice_in_dim(padded_order, start, bucket.lanes)
        return in_bucket(bucket, *layout.unpack(_take_lanes(inputs, chosen)))

    def next_chunk(bucket: Bucket, carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
        start, outputs = carry
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=1)
        return start + bucket.lanes, jax.tree.map(write, outputs, pack(chunk(bucket, start)))

    start = jnp.zeros_like(rows[0])
    like = jax.eval_shape(functools.partial(chunk, found[0]), start)
    outputs = jax.tree.map(lambda m: filled(rows, (len(m), lanes + spare), 0, m.dtype), jax.eval_shape(pack, like))
    for bucket, below in zip(found[::-1], [*(bucket.capacity for bucket in found[-2::-1]), 0], strict=True):
        end = jnp.sum(rows > below, dtype=jnp.int32)
        _, outputs = lax.while_loop(
            lambda carry, end=end: carry[0] < end,  # type: ignore[misc]
            functools.partial(next_chunk, bucket),
            (start, outputs),
        )
        # Runs that only filled up a larger bucket's last chunk are done again in their own bucket, so that no run's
        # result depends on the others.
        start = end
    place = jnp.zeros_like(order).at[order].set(jnp.arange(lanes, dtype=jnp.int32), unique_indices=True)
    selection: Selection = Layout.of(like).unpack(_take_lanes(outputs, place))
    return selection


def _descending(rows: Array, largest: int) -> Array:
    """Return `argsort(-rows)`. With the lane in the low bits this is a sort of plain integers, several times faster."""
    bits = (len(rows) - 1).bit_length()
    if largest.bit_length() + bits > 31:
        return jnp.argsort(-rows).astype(jnp.int32)
    keyed = (largest - rows) << bits | jnp.arange(len(rows), dtype=jnp.int32)
    return jnp.sort(keyed, stable=False) & ((1 << bits) - 1)


def _take_lanes(packed: Packed, lanes: Array) -> Any:
    """Gather these lanes from each packed matrix."""
    return computed_once(jax.tree.map(lambda matrix: matrix.at[:, lanes].get(mode="promise_in_bounds"), packed))
