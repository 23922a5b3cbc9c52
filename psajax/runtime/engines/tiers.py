"""One small run of a JAX objective on a CPU, compiled in two tiers.

At first the objective is a program of its own, which compiles in a moment, and the optimiser's are those kept on disk.
A run that goes on for long is then fused into one loop, which takes seconds to compile and is several times faster.
The tiers round differently, so only the run's own counts decide: no budget, clock, cache or earlier call.
"""

import contextlib
import functools
import math
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax

from psajax.batch.objective import Data, Objective
from psajax.batch.plans.choice import plan_for
from psajax.features.restarts.stage import Restarting
from psajax.generation.stage import stage_named
from psajax.generation.structure import Structure
from psajax.runtime.engines.devices import DeviceEngine
from psajax.runtime.engines.engine import ROUND_SECONDS, Engine, Standing, Start, taken_from
from psajax.runtime.engines.host import TakingTurns
from psajax.runtime.engines.host_run import Evaluation
from psajax.runtime.engines.parts import Counters, can_serve
from psajax.runtime.history import Columns
from psajax.state.params import UNLIMITED
from psajax.state.run import State

FUSED_FROM_GENERATION = 2**13  # by then the first tier has lost about a second, which a repeated call loses again
_LARGEST_MATRIX, _LARGEST_POPULATION = 2**14, 2**12  # numbers
_USUAL_POPULATION = 6  # times the smallest
_COMPILING_SECONDS = 5


def begins_apart(structure: Structure, objective: Objective, device: Any) -> bool:
    is_small = (
        structure.matrix_entries < _LARGEST_MATRIX and structure.dim * structure.min_popsize <= _LARGEST_POPULATION
    )
    return is_small and can_serve(plan_for(device.platform), objective, device)


def _will_be_long(structure: Structure, start: Start) -> bool:
    """A guess, which changes no result: restarts spend a budget whole, unless they reach a target."""
    params = jax.tree.map(lambda leaf: leaf[0], start.params)
    spends_all = stage_named(structure, Restarting.name) is not None and params.patience == UNLIMITED
    generations = min(start.max_generations, params.max_evals / (_USUAL_POPULATION * structure.min_popsize))
    return bool(spends_all and params.target == -math.inf and generations > FUSED_FROM_GENERATION)


class _Apart(TakingTurns):
    def __init__(self, structure: Structure, evaluation: Evaluation, device: Any, start: Start) -> None:
        super().__init__(structure, evaluation.objective.noisy, device, start, evaluation)
        self._calls_python = any(each.calls_python for each in (evaluation.objective.program, *structure.programs))

    @property
    def is_outgrown(self) -> bool:
        return bool(self._runs[0].counters.generation >= FUSED_FROM_GENERATION)

    def _goes_on(self, counters: Counters) -> bool:
        return super()._goes_on(counters) and not self.is_outgrown

    def _generation(self, number: int) -> Any:
        run = self._runs[number]
        return run.step(begins_next=run.counters.generation + 1 < self._max_generations and not self._calls_python)


class TieredEngine:
    def __init__(self, structure: Structure, objective: Objective, data: Data, device: Any, start: Start) -> None:
        self._now: Engine = _Apart(structure, Evaluation(objective, data), device, start)
        self._fused = functools.partial(DeviceEngine, structure, objective, data, [device], False)
        self._start, self._opened = start, contextlib.ExitStack()
        self._will_be_long = _will_be_long(structure, start)
        self._compiling: threading.Thread | None = None

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        with self._opened:
            yield

    def _start_from_here(self) -> Start:
        return self._start._replace(first=taken_from(self.snapshot()), earlier=self.history())

    def _compile_fused(self) -> threading.Thread:
        """Once, and only to fill JAX's cache. An error comes again when the program is needed."""

        def work(start: Start, x64: bool) -> None:
            with contextlib.suppress(Exception), jax.enable_x64(x64), self._fused(start).open():
                pass

        if self._compiling is None:
            thread = threading.Thread(target=work, args=(self._start_from_here(), jax.enable_x64.value))
            thread.start()
            self._compiling = thread
        return self._compiling

    def advance(self, one_generation: bool, deadline: float) -> None:
        if isinstance(self._now, _Apart) and self._now.is_outgrown:
            compiling = self._compile_fused()
            compiling.join(ROUND_SECONDS)
            if compiling.is_alive():
                return
            fused = self._fused(self._start_from_here())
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
