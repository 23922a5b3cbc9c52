"""This module holds the plan for an accelerator.

The plan uses few, wide kernels. It also makes few decisions at run time, since each costs as much as several kernels.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.batch.evaluators import Evaluator
from psajax.batch.objective import Data
from psajax.batch.plans import cpu, slabs
from psajax.batch.plans.buckets import Bucket
from psajax.batch.plans.slabs import Slab
from psajax.core.constants import default_popsize
from psajax.generation import selection
from psajax.generation.records import Sampler, Selection
from psajax.generation.sampling import sampler_of
from psajax.generation.structure import Structure
from psajax.kernels import segments, wide_ranking
from psajax.kernels.lanes import filled, where_or
from psajax.kernels.packing import Layout, Packed, pack, transposed
from psajax.state.run import State
from psajax.state.status import RUNNING

# A large-scale form goes tile by tile if one run's steps in a generation could exceed this many numbers.
_LARGEST_RUN = 2**24
_TILE_POPULATIONS = 4  # such a tile holds up to this many times the smallest population


def largest_block(structure: Structure) -> int:
    """Return the most runs that one block may hold, so that no array outgrows `slabs.MOST_NUMBERS`."""
    rows = 1 if structure.adapts_population else structure.max_popsize
    candidates = structure.dim * (_tile_rows(structure) if _goes_by_tiles(structure) else rows)
    # A run's size is that of its candidates, or of its covariance and a fixed allowance for the rest of its state.
    return max(slabs.MOST_NUMBERS // max(structure.matrix_entries + 28, candidates), 1)


def selects(structure: Structure, state: State) -> tuple[int, list[Callable[..., Selection]]]:
    """Return the index 0 and a list with the one `Select` that serves this structure."""
    return 0, [_tile_by_tile if _goes_by_tiles(structure) else _select]


def _goes_by_tiles(structure: Structure) -> bool:
    """Say whether a generation must be taken tile by tile, as on a CPU, because slabs cannot serve it.

    A slab must hold whole runs, which may be too large. And its tiles share only their ranks, which is not enough for a
    weighting that needs all values.
    """
    is_large = structure.dim * structure.max_popsize > _LARGEST_RUN
    return structure.form.is_large_scale and (is_large or structure.weighting.sees_all_values)


def _tile_rows(structure: Structure) -> int:
    """Return the height of the tiles that `_tile_by_tile` uses."""
    fitting = max(_LARGEST_RUN // structure.dim, default_popsize(structure.dim))
    return min(_TILE_POPULATIONS * structure.min_popsize, fitting, structure.max_popsize)


def _tile_by_tile(structure: Structure, evaluator: Evaluator, state: State, data: Data, run: Array) -> Selection:
    """Select as a CPU does, but with all runs side by side. Every run costs as much as the largest population."""
    rows = _tile_rows(structure)
    bucket = Bucket(structure.max_popsize, rows, len(run), draws_twice=rows < structure.max_popsize)
    return cpu.select(structure, evaluator, state, data, run, (bucket,))


def _select(structure: Structure, evaluator: Evaluator, state: State, data: Data, run: Array) -> Selection:
    """Select in slabs of the shape that suits the current populations, or in one tile a run if that is enough."""
    sampler = sampler_of(state)
    select = functools.partial(_select_tiles, structure, evaluator, data)
    if not structure.adapts_population:
        return select(structure.max_popsize, sampler, run)

    # Clip the population: a state from a strategy with a larger λmax would fit no slab, and the loop over slabs would
    # never end.
    popsize = jnp.where(state.status == RUNNING, jnp.minimum(sampler.popsize, structure.max_popsize), 0)
    shapes = slabs.shapes(structure, len(run))
    which = slabs.choose_shape(shapes, popsize)
    if len(run) == 1:
        branches = [functools.partial(select, slab.rows, sampler, run) for slab in shapes]
    else:
        branches = [functools.partial(_slab_by_slab, structure, select, slab, sampler, run, popsize) for slab in shapes]
        # While no population has grown, each run is one tile in its own lane and needs no slab. But if so few runs are
        # left that the smallest slab holds them, that slab is used.
        branches.append(functools.partial(select, structure.min_popsize, sampler, run))
        which = where_or((which == 0) | (jnp.max(popsize) > structure.min_popsize), which, len(shapes))
    found: Selection = lax.switch(which, branches)
    return found


def _select_tiles(
    structure: Structure,
    evaluator: Evaluator,
    data: Data,
    tile_rows: int,
    sampler: Sampler,
    run: Array,
    head: Array | None = None,
) -> Selection:
    """Evaluate, rank and weight one tile in each lane, and return a selection for each tile.

    `head` gives the lane of the first tile of the same run. Without `head`, each tile is a whole run.
    """
    rows = jnp.arange(tile_rows, dtype=jnp.int32)[:, None]
    if head is not None:
        rows += tile_rows * (jnp.arange(len(run), dtype=jnp.int32) - head)
    source = functools.partial(evaluator.tile, data, sampler, run)
    summary, (z, stretch, values) = selection.evaluate(structure, sampler, source, rows, sampler.popsize)
    if head is None:
        ranks = wide_ranking.rank_at_once(values)
    else:
        ranks = wide_ranking.rank_segments(values, head, sampler.popsize, min(values.size, structure.max_popsize))
    return Selection(summary, selection.moments(structure, sampler, z, stretch, values, ranks, structure.max_popsize))


def _slab_by_slab(
    structure: Structure, select: Any, slab: Slab, sampler: Sampler, run: Array, popsize: Array
) -> Selection:
    """Lay the tiles of all runs end to end, process them one slab at a time, and return each run's selection."""
    lanes, tiles = len(run), slab.tiles_of(popsize)
    ends = jnp.cumsum(tiles, dtype=jnp.int32)
    # With one row for each run, a tile's inputs are one contiguous read, and a run's results are one write.
    inputs, layout = transposed(pack((sampler, run, ends - tiles))), Layout.of((sampler, run, ends))
    place = jnp.arange(slab.tiles, dtype=jnp.int32)

    @jax.jit
    def one_slab(start: Array, end: Array) -> tuple[Selection, Array]:
        """Process the tiles from `start` to `end`, and return a selection and an owner for each tile.

        A run's first tile holds its whole selection, and has the run's lane as its owner. The other tiles have owners
        of `lanes` or more, which are dropped.
        """
        used = start + place < end
        # Tiles that are left over get further, masked rows of the last run.
        owner = jnp.searchsorted(ends, jnp.minimum(start + place, end - 1), side="right", method="scan_unrolled")
        taken = jax.tree.map(lambda matrix: matrix.at[owner].get(mode="clip"), inputs)
        own_sampler, own_run, first_tile = layout.unpack(transposed(taken))
        head = first_tile - start
        by_tile = select(slab.tile_rows, own_sampler, own_run, head)
        longest = jnp.max(where_or(used, place - head, 0)) + 1
        by_run = segments.reduce_to_heads(selection.merge, by_tile, head, longest)
        return by_run, jnp.where(used & (head == place), owner.astype(jnp.int32), lanes + place)

    def next_slab(carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
        start, outputs = carry
        end = slabs.end_of_slab(slab, ends, start)
        by_run, owner = one_slab(start, end)
        return end, jax.tree.map(
            lambda all_, new: all_.at[owner].set(new, mode="drop", unique_indices=True),
            outputs,
            transposed(pack(by_run)),
        )

    start = jnp.zeros_like(ends[0])
    like = jax.eval_shape(one_slab, start, start)[0]
    outputs = jax.tree.map(lambda m: filled(ends, (lanes, len(m)), 0, m.dtype), jax.eval_shape(pack, like))
    _, outputs = lax.while_loop(lambda carry: carry[0] < ends[-1], next_slab, (start, outputs))
    result: Selection = Layout.of(like).unpack(transposed(outputs))
    return result
