"""Advance runs whose values come from outside JAX: one compiled call per generation."""

import contextlib
import operator
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax.batch import loop
from psajax.batch.plans import cpu, ladder
from psajax.batch.plans.choice import CPU
from psajax.batch.programs.compiling import compiled, compiler_options
from psajax.batch.sources import Data, Told
from psajax.driver.engines.engine import ROUND_SECONDS, FirstStates, Standing, joined
from psajax.driver.engines.host_objective import HostObjective
from psajax.driver.results.history import Columns, History
from psajax.generation import sampling
from psajax.generation.update import update
from psajax.kernels import draws
from psajax.kernels.packing import Layout, Packed, pack
from psajax.policy.stopping import RUNNING
from psajax.policy.structure import Structure
from psajax.state.params import Params
from psajax.state.run import State


def _ask(structure: Structure, layout: Layout, rung: ladder.Rung, noisy: bool, packed: Packed) -> tuple[Array, Any]:
    state, rows = layout.unpack(packed)[0], jnp.arange(rung.capacity, dtype=jnp.int32)
    with CPU.tracing():
        x = sampling.sample(structure, sampling.sampler_of(structure, state), rows[:, None]).x[..., 0].T
        keys = draws.keys(state.key, draws.Stream.NOISE, state.generation, rows) if noisy else None
    return x, None if keys is None else jax.random.key_data(keys)


def _tell_and_ask(
    structure: Structure,
    layout: Layout,
    rung: ladder.Rung,
    noisy: bool,
    record: loop.Recorder | None,
    packed: Packed,
    told: Array,
) -> tuple[Packed, Array, tuple[Array, Any], Any]:
    """Everything travels in a few arrays: at this size, dispatch costs by the array."""
    state, params = layout.unpack(packed)
    data = Data((told[:, :-1], told[:, -1]), (False, False))
    with CPU.tracing():
        selection = cpu.select_on_ladder(structure, Told(), (rung,), state, data, jnp.zeros(1, jnp.int32))
        state, info = update(structure, state, selection, params)
        page = None if record is None else record(state, info)
    packed = pack((state, params))
    counters = jnp.concatenate([state.status, state.generation, state.evaluations, state.popsize])
    return packed, counters, _ask(structure, layout, rung, noisy, packed), page


@jax.jit
def _prepare(state: State, params: Params) -> tuple[State, Params]:
    return loop.prepared(state, params)


class HostRun:
    """One run. Its buffer has one of three capacities, so it compiles at most three times."""

    def __init__(
        self, structure: Structure, state: State, params: Params, device: Any, noisy: bool = False, record: Any = None
    ) -> None:
        """`state` and `params` have a leading axis of length 1."""
        state, params = jax.device_get(_prepare(*jax.device_put((state, params), device)))
        self._device = device
        self._structure, self._noisy, self._record = structure, noisy, record
        self._layout, self._dtype = Layout.of((state, params)), state.best_f.dtype
        self._rungs = ladder.host_rungs(structure)
        self._programs: dict[Any, Any] = {}
        counters = [int(leaf[0]) for leaf in (state.status, state.generation, state.evaluations, state.popsize)]
        # One attribute, so that Ctrl-C cannot leave the parts out of step.
        self._now: tuple[Packed, list[int], Any] = (
            jax.device_put(pack((state, params), np.concatenate), device),
            counters,
            None,
        )

    @property
    def counters(self) -> list[int]:
        """The status, the generation, the evaluations and the next population's size."""
        return self._now[1]

    def _rung(self) -> ladder.Rung:
        return next(rung for rung in self._rungs if rung.capacity >= self.counters[3])

    def _program(self, function: Any, *more: Any) -> Any:
        rung = self._rung()
        if (function, rung) not in self._programs:
            static = (self._structure, self._layout, rung, self._noisy, *more)
            self._programs[function, rung] = compiled(function, *static, options=compiler_options(self._device, True))
        return self._programs[function, rung]

    def ask(self) -> tuple[NDArray[Any], Any]:
        """The live candidates, read-only, and their keys' data if the objective is noisy."""
        packed, (*_, popsize), asked = self._now
        if asked is None or len(asked[0]) < popsize:
            asked = self._program(_ask)(packed)
            self._now = (packed, self.counters, asked)
        return np.asarray(asked[0])[:popsize], None if asked[1] is None else np.asarray(asked[1])[:popsize]

    def tell(self, x: NDArray[Any], values: NDArray[Any]) -> Any:
        """Returns the page of history, if one is kept."""
        rung = self._rung()
        told = np.zeros((rung.capacity, x.shape[1] + 1), self._dtype)
        with np.errstate(over="ignore") if self._dtype.itemsize < 8 else contextlib.nullcontext():
            told[: len(x), :-1], told[: len(x), -1] = x, values
        packed, counters, asked, page = self._program(_tell_and_ask, self._record)(self._now[0], told)
        self._now = (packed, np.asarray(counters).tolist(), asked)
        return page

    def state(self) -> State:
        """With a leading axis of length 1."""
        state: State = self._layout.unpack(jax.device_get(self._now[0]))[0]
        return jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), state)  # type: ignore[no-any-return]


class HostEngine:
    """The runs take turns."""

    def __init__(
        self,
        structure: Structure,
        objective: HostObjective,
        device: Any,
        first: FirstStates,
        params: Params,
        max_generations: int,
        record: loop.Recorder | None,
        earlier: Columns | None,
    ) -> None:
        self._objective, self._max_generations = objective, max_generations
        self.open = objective.open
        self._runs = []
        state = jax.device_get(first(np.arange(len(params.rule)), device))
        for number in range(len(state.status)):
            own_state, own_params = jax.tree.map(operator.itemgetter(slice(number, number + 1)), (state, params))
            self._runs.append(HostRun(structure, own_state, own_params, device, objective.noisy, record))
        self._history = None if record is None else History(len(self._runs))
        if self._history is not None and earlier:
            self._history.extend(earlier)
        self._turn = 0
        self._unfinished: tuple[int, NDArray[Any], NDArray[Any]] | None = None  # a run, its candidates and values

    def advance(self, one_generation: bool, deadline: float) -> None:
        end = min(time.monotonic() + ROUND_SECONDS, deadline)
        while True:
            moved = False
            for _ in self._runs:
                number, self._turn = self._turn, (self._turn + 1) % len(self._runs)
                status, generation, *_ = self._runs[number].counters
                if status == RUNNING and generation < self._max_generations:
                    self._generation(number)
                    moved = True
                    if not one_generation and time.monotonic() > end:
                        return
            if one_generation or not moved:
                return

    def _generation(self, number: int) -> None:
        run = self._runs[number]
        x, keys = run.ask()
        values = np.full(len(x), np.nan)
        self._unfinished = (number, x, values)
        self._objective.fill(values, x, keys, number)
        page = run.tell(x, values)
        self._unfinished = None
        if self._history is not None:
            self._history.add(np.array([number]), {name: np.asarray(column)[None] for name, column in page.items()})

    def standing(self) -> Standing:
        return Standing(*np.array([run.counters[:3] for run in self._runs]).T)

    def agree(self, *flags: bool) -> tuple[bool, ...]:
        return flags

    def snapshot(self) -> State:
        state: State = joined([run.state() for run in self._runs])
        return state

    def best_so_far(self, state: State) -> tuple[NDArray[Any], NDArray[Any]]:
        best_x, best_f = np.array(state.best_x), np.array(state.best_f)
        if self._unfinished is not None:
            number, x, values = self._unfinished
            row = np.argmin(np.where(np.isnan(values), np.inf, values))
            if values[row] < best_f[number]:
                best_x[number], best_f[number] = x[row], values[row]
        return best_x, best_f

    def history(self) -> Columns | None:
        return None if self._history is None else self._history.columns()
