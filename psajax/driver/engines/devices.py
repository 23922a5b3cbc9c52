"""Advance the runs of a JAX objective: in blocks, over all cores, devices and hosts.

Runs are independent, so blocks need no collective operation while they run. Each is one compiled loop,
and threads keep the devices, or a CPU's cores, busy.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax.batch import ladder, loop
from psajax.batch.programs.compiling import compiled
from psajax.batch.programs.lapack import without_hangs
from psajax.batch.sources import Data, Objective
from psajax.driver import memory
from psajax.driver.context import on_mesh
from psajax.driver.engines import workers
from psajax.driver.engines.engine import ROUND_SECONDS, Standing, compiler_options, joined
from psajax.driver.results import history
from psajax.driver.results.history import Columns, History
from psajax.kernels.lanes import lane_broadcasting, lanes_first
from psajax.policy.structure import Structure
from psajax.state.params import UNLIMITED, Params
from psajax.state.run import State
from psajax.state.status import Status

_FEW_LANES = 16  # fewer are not worth a thread, or a slow compiler
_SMALL_JOB = 2**12  # covariance entries over all runs; below this, compiling is usually most of the time


@without_hangs
def segment(
    structure: Structure,
    objective: Objective,
    record: loop.Recorder | None,
    pages: int,
    state: State,
    params: Params,
    data: Data,
    limits: tuple[Array, Array, Array],
) -> tuple[State, Array, Array, Any]:
    """`limits` are this call's generations and evaluations, and the run's last generation."""
    generations, allowance, max_generations = limits
    with lane_broadcasting():
        state, params = loop.prepared(state, params)
        generations = jnp.minimum(generations, max_generations - state.generation)
        run = jnp.arange(len(state.status), dtype=jnp.int32)
        after, made, book = loop.run_lanes(
            structure, objective, state, params, data, run, generations, allowance, record, pages
        )
    return lanes_first(after), made, loop.spent(state, after), book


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


class DeviceEngine:
    def __init__(
        self,
        structure: Structure,
        objective: Objective,
        data: Data,
        state: State,
        params: Params,
        max_generations: int = UNLIMITED,
        record: loop.Recorder | None = None,
        earlier: Columns | None = None,
        lanes: int | None = None,
    ) -> None:
        """`state` and `params` have a leading axis of runs. Shorter per-run `data` repeat."""
        self._runs = runs = len(state.status)
        self._max_generations = max_generations
        self._x64 = jnp.result_type(float) == np.float64
        self._history = None if record is None else History(runs)
        if self._history is not None and earlier:
            self._history.extend(earlier)

        self._processes = jax.process_count() if runs > 1 and objective.mesh is None else 1
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices()[: -(-runs // self._processes)]
        self._mesh = objective.mesh
        if self._mesh is not None:  # every evaluation takes all its devices
            devices = self._mesh.local_devices[:1]
        places = devices if self._mesh is None else [jax.NamedSharding(self._mesh, jax.P())]
        self._devices = self._threads = len(devices)
        operations = objective.program.operations
        if devices[0].platform == "cpu" and any(name.endswith("callback") for name in operations):
            self._threads = 1  # the caller's Python may not be safe on two threads, and may wait for JAX's pool
        elif devices[0].platform == "cpu" and self._mesh is None:
            self._threads = max(self._threads, min(workers.cores(), -(-runs // lanes) if lanes else runs // _FEW_LANES))
        # Every process must cut the batch alike, whatever its own hardware.
        ways = max(self._threads, self._devices) if self._processes == 1 else jax.device_count()
        small = lanes is None and runs * ladder.matrix_entries(structure) <= _SMALL_JOB
        lanes = lanes or ladder.shared_block_lanes(structure, runs, ways)
        self._pages = 0 if record is None else history.pages_per_call(lanes, structure.dim)
        options = compiler_options(small or lanes < _FEW_LANES, "fft" in operations)
        self._call = compiled(segment, structure, objective, record, self._pages, options=options)
        own = -(-runs // (lanes * self._processes))
        first = own * jax.process_index() if self._processes > 1 else 0
        pages = self._pages * lanes * history.page_numbers(structure.dim)
        memory.require_on_device(devices[0], structure, -(-own // len(devices)) * lanes, pages, state.best_f.itemsize)

        # Placed once for each device, not once for each block.
        common = [None if o else leaf for leaf, o in data.pairs()]
        shared = [jax.device_put(common, device) if self._mesh is None else common for device in devices]
        tables = [_on_host(leaf) if o else None for leaf, o in data.pairs()]

        def block(number: int) -> _Block:
            place = number % len(devices)
            slots = np.arange(lanes) + (first + number) * lanes
            rows = np.minimum(slots, runs - 1)
            part, settings = jax.tree.map(lambda leaf: leaf[rows], (state, params))
            part = part._replace(status=np.where(slots < runs, part.status, np.int32(Status.INTERRUPTED)))
            own_rows = [None if table is None else table[rows % len(table)] for table in tables]
            *placed, own_rows = jax.device_put((part, settings, own_rows), places[place])
            leaves: Any = tuple(s if t is None else t for s, t in zip(shared[place], own_rows, strict=True))
            standing = Standing(part.status, part.generation, part.evaluations)
            return _Block(rows, standing, placed[0], placed[1], Data(leaves, data.per_run))

        self._blocks = [block(number) for number in range(own)]
        self._pool: ThreadPoolExecutor | None = None

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        """Compile, and keep the threads. Leaving waits for the calls under way, so the blocks are at rest."""
        self._pool = ThreadPoolExecutor(self._threads) if self._threads > 1 else None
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
            state, made, spent, pages = self._call(block.state, block.params, block.data, limits)
        standing = Standing(*map(np.asarray, (state.status, state.generation, state.evaluations)))
        if self._history is not None:  # also with no generation: a process without runs must know the columns
            self._history.add(block.runs, jax.tree.map(lambda column: np.asarray(column)[: int(made)], pages))
        block.state, block.standing = state, standing
        return int(made), float(spent)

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

    def history(self) -> Columns | None:
        if self._history is None:
            return None
        if self._processes == 1:
            return self._history.columns()
        generations = int(self.standing().generation.max())
        columns = self._history.columns(generations) if generations else {}
        own: Columns = self._gathered([{name: c[block.runs] for name, c in columns.items()} for block in self._blocks])
        return own
