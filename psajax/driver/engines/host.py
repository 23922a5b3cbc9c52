"""Advance runs whose values come from outside JAX: one compiled call per generation."""

import contextlib
import copy
import operator
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax.batch import loop
from psajax.batch.exchange import Asked, Exchange, exchanges
from psajax.batch.plans.choice import CPU
from psajax.compiler import compiler_options, kept
from psajax.driver.engines.engine import ROUND_SECONDS, FirstStates, Standing, joined
from psajax.driver.engines.host_objective import HostObjective
from psajax.driver.results.history import Columns, History
from psajax.features.constraints.stage import Constrained, finding_of
from psajax.features.start import joined_by
from psajax.generation.adaptation import adapt
from psajax.generation.conclusion import conclude
from psajax.generation.structure import Structure
from psajax.kernels import draws
from psajax.kernels.lanes import lanes_first
from psajax.kernels.packing import Layout, Packed, pack
from psajax.state.params import Params
from psajax.state.run import State
from psajax.state.status import RUNNING


class _Candidates(NamedTuple):
    asked: Asked
    key_words: Array | None


def _ask(structure: Structure, layout: Layout, exchange: Exchange, noisy: bool, packed: Packed) -> _Candidates:
    state, rows = layout.unpack(packed)[0], jnp.arange(exchange.capacity, dtype=jnp.int32)
    with CPU.tracing():
        asked = Asked.of(*exchange.ask(structure, state))
        keys = draws.keys(state.key, draws.Stream.NOISE, state.generation, rows) if noisy else None
    return _Candidates(asked, None if keys is None else jax.random.key_data(keys))


def _counters(state: State) -> list[Array]:
    return [state.status, state.generation, state.evaluations, state.due, state.popsize]


def _tell_and_ask(
    structure: Structure,
    layout: Layout,
    exchange: Exchange,
    noisy: bool,
    record: loop.Recorder | None,
    packed: Packed,
    told: tuple[Asked, Array, Array | None],
) -> tuple[Packed, Array, _Candidates | None, Any]:
    """Everything travels in a few arrays: at this size, dispatch costs by the array."""
    state, params = layout.unpack(packed)
    with CPU.tracing():
        lesson = adapt(structure, state, exchange.select(structure, state, *told), params)
        state, info = conclude(structure, state, lesson, params, {})
        page = None if record is None else record(state, info)
    packed = pack((state, params))
    ahead = _ask(structure, layout, exchange, noisy, packed) if exchange.asks_ahead else None
    return packed, jnp.concatenate(_counters(state)), ahead, page


class HostRun:
    """One run. Its buffer has one of a few capacities, each compiled when it is first needed."""

    def __init__(
        self, structure: Structure, state: State, params: Params, device: Any, noisy: bool = False, record: Any = None
    ) -> None:
        """`state` and `params` have a leading axis of length 1."""
        self._device, self._params = device, params
        self._structure, self._noisy, self._record = structure, noisy, record
        self._exchanges = exchanges(structure)
        self._start(state)

    def _start(self, state: State, asked: _Candidates | None = None) -> None:
        device = self._device
        state, params = jax.device_get(self._kept(loop.prepared)(*jax.device_put((state, self._params), device)))
        self._layout, self._dtype = Layout.of((state, params)), state.best_f.dtype
        self.is_constrained = finding_of(state) is not None
        self._programs: dict[Any, Any] = {}
        counters = [int(leaf[0]) for leaf in _counters(state)]
        # One attribute, so that Ctrl-C cannot leave the parts out of step.
        self._now: tuple[Packed, list[int], _Candidates | None] = (
            jax.device_put(pack((state, params), np.concatenate), device),
            counters,
            asked,
        )

    def constrain(self, excesses: int) -> None:
        """Only the first evaluation shows how many there are. They do not change the first candidates."""
        state = jax.device_put(self.state(), self._device)
        join = kept(joined_by, self._structure.without_functions(), Constrained(excesses), place=self._device)
        self._start(join(state), self._now[2])

    @property
    def counters(self) -> list[int]:
        """The status, the generation, the evaluations made and due, and the next population's size."""
        return self._now[1]

    def _exchange(self, counters: list[int]) -> Exchange:
        return next(each for each in self._exchanges if each.capacity >= counters[4])

    def _kept(self, function: Any, *static: Any) -> Any:
        return kept(function, *static, place=self._device, options=compiler_options(self._device, True))

    def _program(self, function: Any, *more: Any) -> Any:
        key = (function, exchange := self._exchange(self.counters), *more)
        if key not in self._programs:
            static = (self._structure, self._layout, exchange, self._noisy, *more)
            self._programs[key] = self._kept(function, *static)
        return self._programs[key]

    def _asked(self) -> _Candidates:
        packed, counters, asked = self._now
        if asked is None:
            asked = self._program(_ask)(packed)
            self._now = (packed, counters, asked)
        return asked

    def ask(self) -> tuple[NDArray[Any], Any]:
        """The live candidates, read-only, and their keys' data if the objective is noisy."""
        (asked, key_words), due = self._asked(), self.counters[3]
        return np.asarray(asked.x)[:due], None if key_words is None else np.asarray(key_words)[:due]

    def spare(self, number: int) -> NDArray[Any]:
        """One more candidate from this generation's distribution, and another for each `number`."""
        state, params = self._layout.unpack(jax.device_get(self._now[0]))
        state = state._replace(key=state.key ^ np.random.SeedSequence(number % 2**63).generate_state(2)[:, None])
        asked = self._program(_ask)(jax.device_put(pack((state, params), np.concatenate), self._device)).asked
        return np.asarray(asked.x)[1 + number % (self.counters[4] - 1)]  # type: ignore[no-any-return]

    def tell(self, values: NDArray[Any], x: NDArray[Any] | None = None) -> Any:
        """Without `x`, the values are those of the candidates as asked. Returns the page of history, if one is kept."""
        changed = None if x is None or np.array_equal(x, self.ask()[0]) else self._padded(x)
        told, exchange = (self._asked().asked, self._padded(values), changed), self._exchange(self.counters)
        packed, counters, ahead, page = self._program(_tell_and_ask, self._record)(self._now[0], told)
        counters = np.asarray(counters).tolist()
        self._now = (packed, counters, ahead if self._exchange(counters) is exchange else None)
        return page

    def _padded(self, live: NDArray[Any]) -> NDArray[Any]:
        rows = np.zeros((len(self._asked().asked.x), *live.shape[1:]), self._dtype)
        with np.errstate(over="ignore") if self._dtype.itemsize < 8 else contextlib.nullcontext():
            rows[: len(live)] = live
        return rows

    def state(self) -> State:
        """With a leading axis of length 1."""
        state: State = self._layout.unpack(jax.device_get(self._now[0]))[0]
        return lanes_first(state)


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
        self._unfinished: tuple[int, NDArray[Any], list[Any]] | None = None  # a run, its candidates and values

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
        outputs: list[Any] = [None] * len(x)
        self._unfinished = (number, x, outputs)
        self._objective.fill(outputs, x, keys, number)
        values = np.array(outputs)
        if values.ndim > 1 and not run.is_constrained:
            # On copies, so that Ctrl-C cannot leave the runs of two kinds.
            runs = [copy.copy(each) for each in self._runs]
            for each in runs:
                each.constrain(values.shape[1] - 1)
            self._runs, run = runs, runs[number]
        page = run.tell(values)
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
        if self._unfinished is None:
            return best_x, best_f
        number, x, outputs = self._unfinished
        if rows := [row for row, output in enumerate(outputs) if output is not None]:
            x, table = x[rows], np.reshape([outputs[row] for row in rows], (len(rows), -1))
            values = np.where((table[:, 1:] <= 0).all(axis=1), table[:, 0], np.inf)
            row = np.argmin(np.where(np.isnan(values), np.inf, values))
            if values[row] < best_f[number]:
                best_x[number], best_f[number] = x[row], values[row]
        return best_x, best_f

    def history(self) -> Columns | None:
        return None if self._history is None else self._history.columns()
