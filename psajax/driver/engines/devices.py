"""Advance the runs of a JAX objective: in blocks, over all cores, devices and hosts.

Runs are independent, so blocks need no collective operation while they run. Each is one compiled loop,
and threads keep the devices, or a CPU's cores, busy.
"""

import contextlib
import dataclasses
import functools
import operator
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax.batch import loop
from psajax.batch.plans.choice import Plan, plan_for
from psajax.batch.plans.ladder import power_of_two_below
from psajax.batch.programs.compiling import compiled, compiler_options
from psajax.batch.programs.lapack import without_hangs
from psajax.batch.sources import Data, Objective
from psajax.driver import memory
from psajax.driver.context import on_mesh
from psajax.driver.engines import workers
from psajax.driver.engines.engine import ROUND_SECONDS, FirstStates, Standing, joined
from psajax.driver.results import history
from psajax.driver.results.history import Columns, History
from psajax.kernels.lanes import lanes_first
from psajax.policy.structure import Structure
from psajax.state.params import UNLIMITED, Params
from psajax.state.run import State
from psajax.state.status import Status

_FEW_LANES = 16  # fewer are not worth a thread, or a slow compiler
_SMALL_JOB = 2**12  # covariance entries over all runs; below this, compiling is usually most of the time
_PAGES_FETCHED = 8  # at a time, from an accelerator


@without_hangs
def segment(
    plan: Plan,
    structure: Structure,
    objective: Objective,
    record: loop.Recorder | None,
    pages: int,
    state: State,
    params: Params,
    data: Data,
    limits: tuple[Array, Array, Array],
) -> tuple[State, tuple[Array, Array, Array], Any]:
    """`limits` are this call's generations and evaluations, and the run's last generation.

    Returns the state; the standing, the generations made and the evaluations spent; and the pages of history.
    """
    generations, allowance, max_generations = limits
    with plan.tracing():
        state, params = loop.prepared(state, params)
        generations = jnp.minimum(generations, max_generations - state.generation)
        run = jnp.arange(len(state.status), dtype=jnp.int32)
        after, made, book = loop.run_lanes(
            plan, structure, objective, state, params, data, run, generations, allowance, record, pages
        )
    standing = jnp.stack([after.status, after.generation, after.evaluations])
    return lanes_first(after), (standing, made, loop.spent(state, after)), book


@functools.partial(jax.jit, static_argnums=2)
def _some_pages(book: Any, start: Array, count: int) -> Any:
    return jax.tree.map(lambda column: column.at[start + jnp.arange(count)].get(mode="clip"), book)


@dataclasses.dataclass
class _Block:
    runs: NDArray[Any]  # padding repeats the last run, marked as finished
    standing: Standing
    state: State
    params: Params
    data: Data
    generations: float = 1
    allowance: float = 1


def _on_host(leaf: Array) -> Any:
    """NumPy has no dtype for keys."""
    return leaf if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) else np.asarray(leaf)


def _block_lanes(plan: Plan, structure: Structure, runs: int, ways: int) -> int:
    """For runs that are shared in so many ways. A CPU takes powers of two, so that similar batches compile once."""
    share = -(-runs // ways)
    return plan.block_lanes(structure, power_of_two_below(share) if plan.for_cpu and share >= 64 else share)


class DeviceEngine:
    def __init__(
        self,
        structure: Structure,
        objective: Objective,
        data: Data,
        devices: list[Any],
        first: FirstStates,
        params: Params,
        max_generations: int = UNLIMITED,
        record: loop.Recorder | None = None,
        earlier: Columns | None = None,
        one_of_many: bool = False,
    ) -> None:
        """`params` has a leading axis of runs. Shorter per-run `data` repeat.

        For `one_of_many` batches a CPU keeps to one small block: it compiles once, and a slow run holds few others up.
        """
        self._runs = runs = len(params.rule)
        self._max_generations, self._mesh = max_generations, objective.mesh
        self._x64 = jnp.result_type(float) == np.float64
        self._history = None if record is None else History(runs)
        if self._history is not None and earlier:
            self._history.extend(earlier)

        self._processes = jax.process_count() if runs > 1 and self._mesh is None else 1
        # On a mesh, every evaluation takes all its devices.
        devices = devices[: -(-runs // self._processes)] if self._mesh is None else self._mesh.local_devices[:1]
        self._plan = plan = plan_for(devices[0].platform)
        lanes = max(plan.largest_block(structure) // 4, 1) if one_of_many and plan.for_cpu else None
        operations = objective.program.operations
        calls_python = any(name.endswith("callback") for name in operations)
        self._devices = self._threads = len(devices)
        if devices[0].platform == "cpu" and calls_python:
            self._threads = 1  # the caller's Python may not be safe on two threads, and may wait for JAX's pool
        elif plan.for_cpu and self._mesh is None:
            self._threads = max(self._threads, min(workers.cores(), -(-runs // lanes) if lanes else runs // _FEW_LANES))
        # Every process must cut the batch alike, whatever its own hardware.
        ways = max(self._threads, self._devices) if self._processes == 1 else jax.device_count()
        small = lanes is None and runs * structure.matrix_entries <= _SMALL_JOB
        lanes = lanes or _block_lanes(plan, structure, runs, ways)

        page = history.page_numbers(structure, lanes, plan.for_cpu)
        self._pages = 0 if record is None else history.pages_per_call(page)
        options = compiler_options(devices[0], small or lanes < _FEW_LANES, "fft" in operations)
        # A call that fails takes a donated state with it, and the caller's Python may well raise.
        self._donates = not plan.for_cpu and not calls_python
        static = (plan, structure, objective, record, self._pages)
        self._call = compiled(segment, *static, options=options, donate=(0,) * self._donates)

        own = -(-runs // (lanes * self._processes))
        itemsize = objective.dtype.itemsize
        memory.require_on_device(devices[0], structure, -(-own // len(devices)) * lanes, self._pages * page, itemsize)
        slots = np.arange(own * lanes) + (own * lanes * jax.process_index() if self._processes > 1 else 0)
        self._blocks = list(self._placed_blocks(slots.reshape(own, lanes), devices, first, params, data))
        self._pool: ThreadPoolExecutor | None = None

    def _placed_blocks(
        self, slots: NDArray[Any], devices: list[Any], first: FirstStates, params: Params, data: Data
    ) -> Iterator[_Block]:
        places = devices if self._mesh is None else [jax.NamedSharding(self._mesh, jax.P())]
        # Placed once for each device, not once for each block.
        common = [None if own else leaf for leaf, own in data.pairs()]
        shared = [jax.device_put(common, device) if self._mesh is None else common for device in devices]
        tables = [_on_host(leaf) if own else None for leaf, own in data.pairs()]
        for number, numbers in enumerate(slots):
            rows, place = np.minimum(numbers, self._runs - 1), places[number % len(places)]
            with on_mesh(self._mesh):
                state = first(rows, place)
            status, generation, evaluations = jax.device_get((state.status, state.generation, state.evaluations))
            status = np.where(numbers < self._runs, status, np.int32(Status.INTERRUPTED))
            own_data = [None if table is None else table[rows % len(table)] for table in tables]
            own_params = jax.tree.map(operator.itemgetter(rows), params)
            placed_status, own_params, own_data = jax.device_put((status, own_params, own_data), place)
            leaves: Any = tuple(
                s if t is None else t for s, t in zip(shared[number % len(places)], own_data, strict=True)
            )
            standing = Standing(status, generation, evaluations)
            yield _Block(rows, standing, state._replace(status=placed_status), own_params, Data(leaves, data.per_run))

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        """Compile, and keep the threads. Leaving waits for the calls under way, so the blocks are at rest."""
        # Ctrl-C reaches only the main thread, so on another it cannot part a donated state from its successor.
        self._pool = ThreadPoolExecutor(self._threads) if self._threads > 1 or self._donates else None
        try:
            self._each(lambda block: self._work(block, 0), self._blocks[: self._devices])
            yield
        finally:
            if self._pool is not None:
                self._pool.shutdown(cancel_futures=True)

    def advance(self, one_generation: bool = False, deadline: float = np.inf) -> None:
        active = [block for block in self._blocks if block.standing.active(self._max_generations).any()]
        seconds = max(ROUND_SECONDS * min(1, self._threads / max(len(active), 1)), ROUND_SECONDS / 8)

        def paced(block: _Block) -> None:
            start = time.monotonic()
            if start > deadline and block.standing.generation.any():
                return
            generations = min(int(block.generations), UNLIMITED if self._history is None else self._pages)
            made, spent = self._work(block, 1 if one_generation else generations)
            growth = min(8, seconds / max(time.monotonic() - start, 1e-6))
            block.generations, block.allowance = max(1, made * growth), max(1, spent * growth)

        self._each(paced, active)

    def finish(self, show: Callable[[Standing], None] = lambda _: None) -> None:
        """Advance until no run can go on."""
        while (standing := self.standing()).active(self._max_generations).any():
            show(standing)
            self.advance()

    def _each(self, work: Any, blocks: list[_Block]) -> None:
        list(map(work, blocks) if self._pool is None else self._pool.map(work, blocks))

    def _work(self, block: _Block, generations: int) -> tuple[int, float]:
        limits = np.int32(generations), np.float32(block.allowance), np.int32(self._max_generations)
        with jax.enable_x64(self._x64), on_mesh(self._mesh):
            state, numbers, book = self._call(block.state, block.params, block.data, limits)
            standing, made, spent = jax.device_get(numbers)
            if self._history is not None:  # also with no generation: a process without runs must know the columns
                self._history.add(block.runs, self._filled_pages(book, int(made)))
        block.state, block.standing = state, Standing(*standing)
        return int(made), float(spent)

    def _filled_pages(self, book: Any, made: int) -> Columns:
        if not self._plan.for_cpu:  # a CPU's arrays are the host's
            count = min(_PAGES_FETCHED, self._pages)
            book = joined([_some_pages(book, np.int32(start), count) for start in range(0, max(made, 1), count)])
        return {name: np.asarray(column)[:made] for name, column in book.items()}

    def _of_all_processes(self, tree: Any) -> Any:
        """With a new leading axis of processes."""
        if self._processes == 1:
            return jax.tree.map(lambda leaf: leaf[None], tree)
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(tree)

    def _gathered(self, parts: list[Any]) -> Any:
        everywhere = self._of_all_processes(joined(parts))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: self._runs], everywhere)

    def standing(self) -> Standing:
        standing: Standing = self._gathered([block.standing for block in self._blocks])
        return standing

    def agree(self, *flags: bool) -> tuple[bool, ...]:
        return tuple(bool(flag) for flag in self._of_all_processes(np.array(flags)).any(axis=0))

    def snapshot(self) -> State:
        state: State = self._gathered([block.state for block in self._blocks])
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
        own: Columns = self._gathered([{name: c[block.runs] for name, c in columns.items()} for block in self._blocks])
        return own
