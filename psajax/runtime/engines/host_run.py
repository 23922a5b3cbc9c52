"""One run that the host steps."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from psajax.batch import loop
from psajax.batch.exchange import Exchange, exchanges
from psajax.batch.objective import Data, Objective
from psajax.compiler import compiler_options, disk_cached, side_by_side
from psajax.features.constraints.stage import Constrained, finding_of
from psajax.features.start import joined_by
from psajax.generation.structure import Structure
from psajax.kernels.draws import Noisy
from psajax.kernels.lanes import lanes_first
from psajax.kernels.packing import Layout, Packed, pack
from psajax.runtime.engines import parts
from psajax.runtime.engines.parts import Candidates, Counters, Learnt, Setting, Told
from psajax.state.params import Params
from psajax.state.run import State


class Evaluation(NamedTuple):
    """For a run whose values never come to the host."""

    objective: Objective
    data: Data


class _Programs:
    """For one exchange. One that `is_usual` learns in one call and asks ahead; the others share the update."""

    def __init__(
        self,
        compile_part: Callable[..., Any],
        setting: Setting,
        exchange: Exchange,
        is_usual: bool,
        objective: Objective | None,
    ) -> None:
        self.exchange, self.is_usual, self.are_ready = exchange, is_usual, False
        self.ask = compile_part(parts.ask, setting, exchange)
        self.values: Any = objective and compile_part(
            parts.values, objective, exchange.rows_at_once, exchange.offer, has_fft=objective.program.has_fft
        )
        self._tell = (
            [compile_part(parts.tell, setting, exchange)]
            if is_usual
            else [compile_part(parts.select, setting, exchange), compile_part(parts.update, setting)]
        )

    def tell(self, packed: Packed, told: Told, call: Callable[..., Any] = operator.call) -> Learnt:
        """`call` may stand in for running a program."""
        result: Any = told
        for program in self._tell:
            result = call(program, packed, result)
        return result  # type: ignore[no-any-return]

    def begin(self, packed: Packed, told: Told) -> "_Begun":
        learnt = self.tell(packed, told)
        return _Begun(learnt, self.ask(learnt.packed) if self.is_usual else None)


class _Begun(NamedTuple):
    """A generation that may still be under way."""

    learnt: Learnt
    ahead: Candidates | None  # the next ones, should the same exchange serve them


class HostRun:
    """Its buffer has one of a few capacities."""

    def __init__(
        self,
        structure: Structure,
        state: State,
        params: Params,
        device: Any,
        noisy: Noisy = False,
        record: Any = None,
        evaluation: Evaluation | None = None,
    ) -> None:
        """`state` and `params` have a leading axis of length 1. With an `evaluation` it is stepped, and not told."""
        self._objective = None if evaluation is None else evaluation.objective
        self._data = None if evaluation is None else jax.device_put(evaluation.data, device)
        self._device, self._params = device, params
        self._structure, self._noisy, self._record = structure, noisy, record
        self._exchanges = exchanges(structure)
        self._start(state)

    def _start(self, state: State, asked: Candidates | None = None) -> None:
        device = self._device
        state, params = jax.device_get(self._disk_cached(loop.prepared)(*jax.device_put((state, self._params), device)))
        self._setting = Setting(self._structure, Layout.of((state, params)), self._noisy, self._record)
        self._dtype, self.is_constrained = state.best_f.dtype, finding_of(state) is not None
        self._by_capacity: dict[int, _Programs] = {}
        self._hand_over: Any = None
        self._begun: _Begun | None = None  # the next generation
        # One attribute, so that Ctrl-C cannot leave the parts out of step.
        self._now: tuple[Packed, Counters, Candidates | None] = (
            jax.device_put(pack((state, params), np.concatenate), device),
            Counters(*(np.asarray(leaf).item() for leaf in Counters.of(state))),
            asked,
        )

    def _disk_cached(self, function: Any, *static: Any, has_fft: bool = False) -> Any:
        return disk_cached(function, *static, place=self._device, options=compiler_options(self._device, True, has_fft))

    def constrain(self, excesses: int) -> None:
        """Only the first evaluation shows how many there are. They do not change the first candidates."""
        state = jax.device_put(self.state(), self._device)
        join = disk_cached(joined_by, self._structure.without_functions(), Constrained(excesses), place=self._device)
        self._start(join(state), self._now[2])

    def change(self, **numbers: float) -> None:
        """Give the run other values of these `Params`, between two generations."""
        self._params = self._params._replace(**{name: np.full(1, value) for name, value in numbers.items()})
        self._start(self.state())

    @property
    def counters(self) -> Counters:
        return self._now[1]

    @property
    def wants_offer(self) -> bool:
        """The next generation must be told more than values."""
        return self._exchanges[0].offer is not None and self.counters.popsize <= self._exchanges[0].capacity

    def _programs(self, counters: Counters) -> _Programs:
        exchange = next(each for each in self._exchanges if each.capacity >= counters.popsize)
        if exchange.capacity not in self._by_capacity:
            # Only a handover calls the caller's start, so these are kept whatever it is.
            setting = dataclasses.replace(self._setting, structure=dataclasses.replace(self._structure, start=None))
            is_usual = exchange is self._exchanges[0] and exchange.asks_ahead
            self._by_capacity[exchange.capacity] = _Programs(
                self._disk_cached, setting, exchange, is_usual, self._objective
            )
        return self._by_capacity[exchange.capacity]

    def prepare(self) -> None:
        """Compile at once what a generation takes, if its candidates will not be changed and no constraint is new."""
        programs, packed = self._programs(self.counters), self._now[0]
        if programs.are_ready:
            return
        finding = finding_of(self.state())
        shape = (programs.exchange.capacity, *(() if finding is None else finding.outputs.shape[1:]))
        with side_by_side() as prepare:
            asked, key_words = prepare(programs.ask, packed)
            if programs.values is not None:
                shape = prepare(
                    programs.values, self._data, asked.x, key_words, np.array(self.counters, np.int32)
                ).shape
            programs.tell(packed, (asked, jax.ShapeDtypeStruct(shape, self._dtype), None), prepare)
        programs.are_ready = True

    def _asked(self) -> Candidates:
        packed, counters, asked = self._now
        if asked is None:
            asked = self._programs(counters).ask(packed)
            self._now = (packed, counters, asked)
        return asked

    def ask(self) -> tuple[NDArray[Any], Any]:
        """The live candidates, read-only, and their keys' data if the objective is noisy."""
        (asked, key_words), due = self._asked(), self.counters.due
        return np.asarray(asked.x)[:due], None if key_words is None else np.asarray(key_words)[:due]

    def spare(self, number: int) -> NDArray[Any]:
        """One more candidate from this generation's distribution, and another for each `number`."""
        state, params = self._setting.layout.unpack(jax.device_get(self._now[0]))
        state = state._replace(key=state.key ^ np.random.SeedSequence(number % 2**63).generate_state(2)[:, None])
        packed = jax.device_put(pack((state, params), np.concatenate), self._device)
        x = np.asarray(self._programs(self.counters).ask(packed).asked.x)
        return x[1 + number % (self.counters.popsize - 1)]  # type: ignore[no-any-return]

    def tell(self, values: NDArray[Any], x: NDArray[Any] | None = None) -> Any:
        """Without `x`, the values are those of the candidates as asked. Returns the page of history, if one is kept."""
        changed = None if x is None or np.array_equal(x, self.ask()[0]) else self._padded(x)
        told = (self._asked().asked, self._padded(values), changed)
        return self._take(self._programs(self.counters).begin(self._now[0], told))

    def step(self, begins_next: bool) -> Any:
        """`ask` and `tell`, with values that never come to the host.

        A wait takes as long as a generation, so the next may begin before this one's counters show whether it stands.
        """
        programs, this, self._begun = self._programs(self.counters), self._begun, None
        if not programs.are_ready:
            self.prepare()

        def begin(packed: Packed, counters: Any, candidates: Candidates) -> _Begun:
            asked, key_words = candidates
            return programs.begin(packed, (asked, programs.values(self._data, asked.x, key_words, counters), None))

        this = this or begin(self._now[0], np.array(self.counters, np.int32), self._asked())
        following = begin(this.learnt.packed, this.learnt.counters, this.ahead) if begins_next and this.ahead else None
        history_row = self._take(this)
        self._begun = None if self._now[2] is None else following
        return history_row

    def _take(self, begun: _Begun) -> Any:
        learnt, ahead = begun
        if (counters := Counters(*np.asarray(learnt.counters).tolist())).handover:
            self._hand_over = self._hand_over or self._disk_cached(parts.hand_over, self._setting)
            learnt, ahead = self._hand_over(learnt.packed, learnt.counters, learnt.info), None
            counters = Counters(*np.asarray(learnt.counters).tolist())
        is_served = counters.popsize <= self._exchanges[0].capacity
        self._now = (learnt.packed, counters, ahead if is_served else None)
        return learnt.history_row

    def _padded(self, live: NDArray[Any]) -> NDArray[Any]:
        rows = np.zeros((len(self._asked().asked.x), *live.shape[1:]), self._dtype)
        with np.errstate(over="ignore") if self._dtype.itemsize < 8 else contextlib.nullcontext():
            rows[: len(live)] = live
        return rows

    def state(self) -> State:
        """With a leading axis of length 1."""
        state: State = self._setting.layout.unpack(jax.device_get(self._now[0]))[0]
        return lanes_first(state)
