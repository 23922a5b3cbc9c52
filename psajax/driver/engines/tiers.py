"""One small run of a JAX objective on a CPU, compiled in two tiers.

At first the objective is a program of its own, which compiles in a moment, and the optimiser's are those kept on disk.
A run that goes on for long is then fused into one loop, which takes seconds to compile and is several times faster.
The tiers round differently, so only the run's own counts decide: no budget, clock or cache.
"""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.batch.exchange import Exchange
from psajax.batch.objective import Data, Objective
from psajax.batch.plans.choice import CPU, plan_for
from psajax.compiler import compiler_options, keeps_at, kept, without_hangs
from psajax.driver.engines.engine import ROUND_SECONDS, Engine, Standing, Start, taken_from
from psajax.driver.engines.host import TakingTurns
from psajax.driver.engines.parts import Counters
from psajax.driver.results.history import Columns
from psajax.features.restarts.stage import Restarting
from psajax.generation.stage import stage_named
from psajax.generation.structure import Structure
from psajax.kernels.draws import wrap_keys
from psajax.kernels.lanes import keep
from psajax.state.params import UNLIMITED
from psajax.state.run import State
from psajax.state.status import RUNNING

# By then the first tier has lost about a second. Twice as many would spare some runs compiling, but slow long ones.
FUSED_FROM_GENERATION, _FUSED_FROM_COORDINATES = 2**13, 2**24
_LARGEST_MATRIX, _LARGEST_POPULATION = 2**14, 2**12  # numbers
_USUAL_POPULATION = 6  # times the smallest
_COMPILING_SECONDS = 5


def begins_apart(structure: Structure, objective: Objective, device: Any) -> bool:
    """An offer is called in the middle of a generation, so only a fused one can take it."""
    is_small = (
        structure.matrix_entries < _LARGEST_MATRIX and structure.dim * structure.min_popsize <= _LARGEST_POPULATION
    )
    is_plain = objective.mesh is None and not objective.extras
    return is_small and is_plain and keeps_at(device) and plan_for(device.platform) is CPU


def _will_be_long(structure: Structure, start: Start) -> bool:
    """A guess, which changes no result: restarts spend a budget whole, unless they reach a target."""
    params = jax.tree.map(lambda leaf: leaf[0], start.params)
    spends_all = stage_named(structure, Restarting.name) is not None and params.patience == UNLIMITED
    generations = min(start.max_generations, params.max_evals / (_USUAL_POPULATION * structure.min_popsize))
    return bool(spends_all and params.target == -math.inf and generations > FUSED_FROM_GENERATION)


@without_hangs
def _values(objective: Objective, height: int, data: Data, x: Array, key_words: Array | None, numbers: Array) -> Array:
    """Of the rows that are due, if this generation stands, `height` at a time."""

    def add_tile(number: Array, values: Array) -> Array:
        first = jnp.minimum(number * height, len(x) - height)
        points, words = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, height), (x, key_words))
        keys = None if words is None else wrap_keys(words[:, None])
        found = objective.values(data, jnp.zeros(1, jnp.int32), points.T[..., None], keys)
        return lax.dynamic_update_slice_in_dim(values, found[:, 0], first, 0)

    counters = Counters(*numbers)
    due = keep((counters.status == RUNNING) & (counters.handover == 0) & (counters.popsize <= len(x)), counters.due, 0)
    with CPU.tracing():
        values = jnp.zeros((len(x), *objective.program.types[0].shape), x.dtype)
        return lax.fori_loop(jnp.int32(0), (due + (height - 1)) // height, add_tile, values)  # type: ignore[no-any-return]


class _Apart(TakingTurns):
    def __init__(self, structure: Structure, objective: Objective, data: Data, device: Any, start: Start) -> None:
        super().__init__(structure, objective.noisy, device, start)
        self._objective, self._data, self._device = objective, jax.device_put(data, device), device
        self._dim = structure.dim
        self._programs: dict[int, Any] = {}

    @property
    def is_outgrown(self) -> bool:
        counters = self._runs[0].counters
        is_long = counters.generation >= FUSED_FROM_GENERATION
        return bool(is_long or counters.evaluations * self._dim >= _FUSED_FROM_COORDINATES)

    def _goes_on(self, counters: Counters) -> bool:
        return super()._goes_on(counters) and not self.is_outgrown

    def _evaluation(self, exchange: Exchange) -> tuple[Any, Data]:
        if (height := exchange.rows_at_once) not in self._programs:
            options = compiler_options(self._device, True, self._objective.program.has_fft)
            self._programs[height] = kept(_values, self._objective, height, place=self._device, options=options)
        return self._programs[height], self._data

    def _generation(self, number: int) -> Any:
        run = self._runs[number]
        run.prepare(self._evaluation)
        is_last = run.counters.generation + 1 >= self._max_generations
        return run.step(self._evaluation, begins_next=not (is_last or self._objective.program.calls_python))


class TieredEngine:
    def __init__(
        self,
        structure: Structure,
        objective: Objective,
        data: Data,
        device: Any,
        fused: Callable[[Start], Engine],
        start: Start,
    ) -> None:
        self._now: Engine = _Apart(structure, objective, data, device, start)
        self._fused, self._start, self._opened = fused, start, contextlib.ExitStack()
        self._will_be_long = _will_be_long(structure, start)
        self._compiling: threading.Thread | None = None

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        with self._opened:
            yield

    def _compile_fused(self) -> threading.Thread:
        """Once, and only to fill JAX's cache. An error comes again when the program is needed."""

        def work(start: Start, x64: bool) -> None:
            with contextlib.suppress(Exception), jax.enable_x64(x64), self._fused(start).open():
                pass

        if self._compiling is None:
            start = self._start._replace(first=taken_from(self.snapshot()), earlier=None)
            thread = threading.Thread(target=work, args=(start, jax.enable_x64.value))
            thread.start()
            self._compiling = thread
        return self._compiling

    def advance(self, one_generation: bool, deadline: float) -> None:
        if isinstance(self._now, _Apart) and self._now.is_outgrown:
            compiling = self._compile_fused()
            compiling.join(ROUND_SECONDS)
            if compiling.is_alive():
                return
            fused = self._fused(self._start._replace(first=taken_from(self.snapshot()), earlier=self.history()))
            self._opened.enter_context(fused.open())
            self._now = fused
        elif self._will_be_long and deadline > time.monotonic() + _COMPILING_SECONDS:
            self._compile_fused()
        self._now.advance(one_generation, deadline)

    def standing(self) -> Standing:
        return self._now.standing()

    def agree(self, *flags: bool) -> tuple[bool, ...]:
        return flags

    def snapshot(self) -> State:
        return self._now.snapshot()

    def best_so_far(self, state: State) -> tuple[Any, Any]:
        return self._now.best_so_far(state)

    def history(self) -> Columns | None:
        return self._now.history()
