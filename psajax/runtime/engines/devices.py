"""This engine advances the runs of a JAX objective in blocks, over all cores, devices and hosts.

Runs are independent, so blocks need no collective operation while they run. Each block advances in one compiled loop,
and threads keep the devices, or a CPU's cores, busy.
"""

import contextlib
import dataclasses
import functools
import time
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from psajax.batch import loop
from psajax.batch.objective import Data, Objective
from psajax.batch.plans.buckets import power_of_two_below
from psajax.batch.plans.choice import Plan, plan_for
from psajax.compiler import compiled, compiler_options, cores, without_hangs
from psajax.generation.structure import Structure
from psajax.kernels.hints import VECTOR_LANES
from psajax.kernels.lanes import lanes_first, lanes_last
from psajax.kernels.packing import Layout, Packed, pack
from psajax.runtime import history
from psajax.runtime.engines import parts_loop
from psajax.runtime.engines.blocks import Block, Blocks
from psajax.runtime.engines.engine import ROUND_SECONDS, RunCounts, Start, joined
from psajax.runtime.history import Columns
from psajax.runtime.transfers import to_host
from psajax.solve import memory
from psajax.solve.objectives import on_mesh
from psajax.state.params import UNLIMITED, Params, as_count
from psajax.state.run import State

_FEW_LANES = 16  # fewer lanes are not worth a thread of their own, or the slower compilation that gives faster code
# Where lanes wait for each other, a batch is cut into about 32 blocks of at least 4 lanes. See `_most_lanes`.
_NARROWEST, _NARROW_BLOCKS = 4, 32
_SMALL_JOB = 2**12  # covariance entries over all runs; below this, compiling is usually most of the time
# One call makes the first states of several packed blocks. These limit its numbers and its blocks.
_NUMBERS_MADE_AT_ONCE = 2**21
_MOST_MADE_AT_ONCE = 16
_TOLERATED_PADDING = 1 / 16  # an unusual block size must save more padding than this share of the runs
# Nothing can interrupt a compiled call. So if evaluations may become slow without warning, a call is limited to 8
# generations or 10 ms, whichever is more. With a deadline it is limited to the 8 generations.
_CAUTIOUS_GENERATIONS, _CAUTIOUS_SECONDS = 8, 0.01
_HISTORY_ROWS_FETCHED = 8  # rows fetched from an accelerator at a time; a fixed number compiles only once

RunLanes = Callable[..., tuple[State, Array, Any]]  # like `loop.run_lanes`


@without_hangs
def segment(
    plan: Plan,
    structure: Structure,
    objective: Objective,
    record: loop.Recorder | None,
    history_rows: int,
    run_lanes: RunLanes,
    state: State,
    params: Params,
    data: Data,
    limits: tuple[Any, ...],
) -> tuple[State, Array, Any]:
    """Advance one block in a compiled loop, until its runs have ended or a limit is reached.

    `limits` are the generations and the evaluations that this call may take, and the generation at which a run must
    wait. The result is the state, a vector of counters and the history. That vector holds the fields of `RunCounts` end
    to end, followed by the generations made and the evaluations spent.
    """
    generations, allowance, max_generations = limits
    with plan.tracing():
        params = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(state.status), *leaf.shape[1:])), params)
        state, params = loop.prepared(state, params)
        own = loop.Limits(jnp.minimum(generations, max_generations - state.generation), allowance)
        run = jnp.arange(len(state.status), dtype=jnp.int32)
        after, made, history_buffer = run_lanes(
            plan, structure, objective, state, params, data, run, own, record, history_rows
        )
    work = jnp.stack([made, as_count(loop.spent(state, after))])
    return (
        lanes_first(after),
        jnp.concatenate([after.status, after.generation, after.evaluations, work]),
        history_buffer,
    )


def packed_segment(layouts: tuple[Layout, Layout], *arguments: Any) -> tuple[Packed, Array, Any]:
    """Call `segment` on a state and parameters that are packed, and pack the new state."""
    *static, state, params, data, limits = arguments
    state, params = lanes_first((layouts[0].unpack(state), layouts[1].unpack(params)))
    state, numbers, history_buffer = segment(*static, state, params, data, limits)
    return pack(lanes_last(state)), numbers, history_buffer


@functools.partial(jax.jit, static_argnums=2)
def _some_history_rows(history_buffer: Any, start: Array, count: int) -> Any:
    """Return `count` rows of a device's history buffer, ready to be fetched."""
    history_rows = jax.tree.map(lambda column: column.at[start + jnp.arange(count)].get(mode="clip"), history_buffer)
    return history.decomposed_if_small(history_rows)


def _block_lanes(plan: Plan, structure: Structure, runs: int, ways: int) -> int:
    """Return the size of a block, for runs that are shared among so many threads or devices.

    A CPU prefers powers of two, so that batches of similar sizes share one program. With a fixed population all blocks
    cost the same, padded or not, so there it takes another size if that saves much padding.
    """
    share = -(-runs // ways)
    lanes = plan.block_lanes(structure, power_of_two_below(share) if plan.for_cpu and share >= 64 else share)
    if not plan.for_cpu or structure.adapts_population or lanes % VECTOR_LANES:
        return lanes
    sizes = range(2 * lanes - VECTOR_LANES, lanes // 2, -VECTOR_LANES)
    tightest = min(sizes, key=lambda size: (-share % size, abs(size - lanes)))
    return tightest if -share % lanes - -share % tightest > _TOLERATED_PADDING * share else lanes


def _most_lanes(plan: Plan, objective: Objective, runs: int) -> int:
    """Return a limit on a block's size, which is low on a CPU for descents on an objective with loops.

    A descent's step takes all of a block's lanes through those loops, until the slowest lane is done.
    """
    waits = plan.for_cpu and objective.has_variable_cost_points
    return power_of_two_below(max(runs / _NARROW_BLOCKS, _NARROWEST)) if waits else UNLIMITED


@dataclasses.dataclass
class _Pace:
    """These are the generations and evaluations that fit into one call, as estimated from the calls so far."""

    generations: float = 1
    evaluations: float = 1
    is_known: bool = False


# Paces are remembered by program, and then by lanes and devices, so that a later batch need not measure them again.
_paces: weakref.WeakKeyDictionary[Any, dict[Any, _Pace]] = weakref.WeakKeyDictionary()


class DeviceEngine:
    """This `Engine` advances blocks of runs in compiled loops, each sized to take about one round."""

    def __init__(
        self,
        structure: Structure,
        objective: Objective,
        data: Data,
        devices: list[Any],
        one_of_many: bool,
        start: Start,
    ) -> None:
        """Choose the threads, the size of a block and the program, and make the first states.

        Per-run `data` repeat if they are shorter than the runs. Set `one_of_many` for one of several batches that
        differ in size. A CPU then uses one small size of block, which compiles once, and in which a slow run holds up
        few others.
        """
        first, params, max_generations, record, _ = start
        self._runs = runs = len(params.rule)
        self._max_generations, self._mesh = max_generations, objective.mesh
        self._x64 = jnp.result_type(float) == np.float64
        self._history = start.history()

        self._processes = jax.process_count() if runs > 1 and self._mesh is None else 1
        # On a mesh, every evaluation takes all its devices.
        devices = devices[: -(-runs // self._processes)] if self._mesh is None else self._mesh.local_devices[:1]
        self._plan = plan = plan_for(devices[0].platform)
        lanes = max(plan.largest_block(structure) // 4, 1) if one_of_many and plan.for_cpu else None
        calls_python = any(each.calls_python for each in (objective.program, *structure.programs))
        self._cost_may_jump = calls_python or objective.program.has_while_loop
        self._devices = self._threads = len(devices)
        if devices[0].platform == "cpu" and calls_python:
            self._threads = 1  # the caller's Python may not be safe on two threads, and may wait for JAX's pool
        elif plan.for_cpu and self._mesh is None:
            self._threads = max(self._threads, min(cores(), -(-runs // lanes) if lanes else runs // _FEW_LANES))
        # Every process must cut the batch alike, whatever its own hardware.
        ways = max(self._threads, self._devices) if self._processes == 1 else jax.device_count()
        small = lanes is None and runs * structure.matrix_entries <= _SMALL_JOB
        lanes = lanes or min(_block_lanes(plan, structure, runs, ways), _most_lanes(plan, objective, runs))

        history_row = history.numbers_per_row(structure, lanes, plan.for_cpu)
        self._history_rows = 0 if record is None else history.rows_per_call(history_row)
        fills_cores = self._threads >= cores()
        options = compiler_options(devices[0], small or lanes < _FEW_LANES, objective.program.has_fft, fills_cores)
        # A call that fails takes a donated state with it, and the caller's Python may well raise.
        self._donates = not plan.for_cpu and not calls_python

        own = -(-runs // (lanes * self._processes))
        itemsize = objective.dtype.itemsize
        memory.require_on_device(
            devices[0], structure, -(-own // len(devices)) * lanes, self._history_rows * history_row, itemsize
        )
        first_slot = own * lanes * jax.process_index() if self._processes > 1 else 0
        slots = np.arange(first_slot, first_slot + own * lanes, dtype=np.int32)
        together, in_parts = None, lanes == runs == 1 and parts_loop.pays(plan, structure, objective, devices[0])
        # For a few blocks, unpacking costs more compiling than it saves, unless the loop would pack them anyway.
        if plan.for_cpu and (own > self._threads or in_parts):
            fit = max(_NUMBERS_MADE_AT_ONCE // (lanes * memory.state_numbers(structure)), 1)
            together = 1 if len(devices) > 1 or runs == 1 else min(fit, _MOST_MADE_AT_ONCE)
        self._blocks = Blocks(
            slots.reshape(own, lanes), devices, self._mesh, first, params, data, together, not plan.for_cpu
        )

        static = (
            plan,
            structure,
            objective,
            record,
            self._history_rows,
            parts_loop.run_lanes if in_parts else loop.run_lanes,
        )
        if self._blocks.layouts is None:
            self._call = compiled(segment, *static, options=options, donate=(0,) * self._donates)
        else:
            self._call = compiled(packed_segment, self._blocks.layouts, *static, options=options)
        # The shortest call is measured in rounds. On a CPU each call allocates the state anew, so a large state gets
        # fewer and longer calls.
        self._shortest_call = np.clip(plan.for_cpu * lanes * memory.state_numbers(structure) / 2**21, 1 / 8, 8)
        paces = {} if self._cost_may_jump or objective.program.has_branch else _paces.setdefault(self._call, {})
        self._pace = paces.setdefault((lanes, *devices), _Pace())
        self._pool: ThreadPoolExecutor | None = None

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        """Compile the loop and start the threads. Leaving the context waits for the calls that are under way."""
        # Ctrl-C reaches only the main thread, so on another a donated state is never lost before it is replaced.
        self._pool = ThreadPoolExecutor(self._threads) if self._threads > 1 or self._donates else None
        try:
            if not self._pace.is_known or self._history is not None:
                self._each(lambda block: self._work(block, 0), self._blocks.all[: self._devices])
            yield
        finally:
            if self._pool is not None:
                self._pool.shutdown(cancel_futures=True)

    def advance(self, one_generation: bool, deadline: float) -> None:
        with jax.enable_x64(self._x64):
            last = self._blocks.compact(self._max_generations, self._threads)
        active = [block for block in self._blocks if block.standing.active(last).any()]
        seconds = ROUND_SECONDS * max(min(1, self._threads / max(len(active), 1)), self._shortest_call)

        def take_turn(block: Block) -> None:
            start, reached = time.monotonic(), int(block.standing.generation.max())
            if start > deadline and reached:
                return
            # With a deadline a block at most doubles its generations, so that none is far ahead when time runs out.
            most = 1 if one_generation else max(reached, 1) if deadline < np.inf else UNLIMITED
            is_cautious = self._cost_may_jump and deadline < np.inf
            self._paced(block, min(most, _CAUTIOUS_GENERATIONS) if is_cautious else most, last, seconds)

        self._each(take_turn, active)

    def _paced(self, block: Block, most: int, last: int, seconds: float) -> None:
        """Make one call that should take about so many `seconds`, and adjust the pace by the time that it took."""
        start, pace = time.monotonic(), self._pace
        generations = min(int(pace.generations), most, UNLIMITED if self._history is None else self._history_rows)
        made, spent = self._work(block, generations, pace.evaluations, last)
        taken = max(time.monotonic() - start, 1e-6)
        if self._cost_may_jump:
            seconds = min(seconds, max(_CAUTIOUS_SECONDS, _CAUTIOUS_GENERATIONS * taken / max(made, 1)))
        growth = min(8, seconds / taken)
        # A quick call may have been short only because its runs ended, so it never lowers the pace.
        least = pace if growth >= 1 else _Pace()
        pace.generations = max(least.generations, made * growth)
        pace.evaluations = max(least.evaluations, spent * growth)
        pace.is_known = True

    def _each(self, work: Any, blocks: list[Block]) -> None:
        """Apply `work` to every block, on the threads if there are any."""
        list(map(work, blocks) if self._pool is None else self._pool.map(work, blocks))

    def _work(self, block: Block, generations: int, allowance: float = 1, last: int = 0) -> tuple[int, int]:
        """Make one compiled call on a block, and return the generations made and the evaluations spent."""
        limits = np.int32(generations), np.float32(allowance), np.int32(last)
        place = jax.default_device(block.place) if self._mesh is None else on_mesh(self._mesh)
        with jax.enable_x64(self._x64), place:
            state, numbers, history_buffer = self._call(block.state, block.params, block.data, limits)
            numbers = to_host(numbers)
            made, spent = numbers[-2:].tolist()
            if self._history is not None:  # even with no new row, since a process without runs must know the columns
                self._history.add(self._blocks.rows(block.slots), self._filled_history_rows(history_buffer, made))
        if self._blocks.layouts is not None:
            state = {name: np.asarray(matrix) for name, matrix in state.items()}
        block.state, block.standing = state, RunCounts(*numbers[:-2].reshape(3, -1))
        return made, spent

    def _filled_history_rows(self, history_buffer: Any, made: int) -> Columns:
        """Return the first `made` rows of a history buffer, as NumPy arrays."""
        if not self._plan.for_cpu:  # a CPU's arrays are already in the host's memory
            count = min(_HISTORY_ROWS_FETCHED, self._history_rows)
            history_buffer = joined(
                [_some_history_rows(history_buffer, np.int32(start), count) for start in range(0, max(made, 1), count)]
            )
        return {name: np.asarray(column)[:made] for name, column in history_buffer.items()}

    def _of_all_processes(self, tree: Any) -> Any:
        """Gather a pytree from all processes, along a new leading axis."""
        if self._processes == 1:
            return jax.tree.map(lambda leaf: leaf[None], tree)
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(tree)

    def _gathered(self, own: Any) -> Any:
        """Join the arrays of each process's runs into arrays over all runs, without the padding."""
        everywhere = self._of_all_processes(own)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: self._runs], everywhere)

    def standing(self) -> RunCounts:
        standing: RunCounts = self._gathered(self._blocks.standing())
        return standing

    def agree(self, *flags: bool) -> tuple[bool, ...]:
        return tuple(bool(flag) for flag in self._of_all_processes(np.array(flags)).any(axis=0))

    def snapshot(self) -> State:
        state: State = self._gathered(self._blocks.states())
        return state

    def best_so_far(self, state: State) -> tuple[Any, Any]:
        return state.best_x, state.best_f

    def history(self) -> Columns | None:
        if self._history is None:
            return None
        if self._processes == 1:
            return self._history.columns()
        generations = int(self.standing().generation.max())
        columns = self._history.columns(generations) if generations else {}
        rows = self._blocks.rows(self._blocks.in_order([block.slots for block in self._blocks]))
        own: Columns = self._gathered({name: column[rows] for name, column in columns.items()})
        return own
