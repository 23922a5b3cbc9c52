"""One run that the host steps, through programs that hold no objective and so are kept on disk."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax.batch import loop
from psajax.batch.exchange import Asked, Exchange, exchanges
from psajax.batch.plans.choice import CPU
from psajax.compiler import compiler_options, kept, side_by_side
from psajax.features.constraints.stage import Constrained, finding_of
from psajax.features.start import joined_by
from psajax.generation.adaptation import adapt
from psajax.generation.conclusion import handed_over, judge
from psajax.generation.stopping import apply_limits
from psajax.generation.structure import Structure
from psajax.kernels import draws
from psajax.kernels.hints import materialised
from psajax.kernels.lanes import lanes_first
from psajax.kernels.packing import Layout, Packed, pack
from psajax.state.params import Params
from psajax.state.run import Info, State


class Counters(NamedTuple):
    status: Any
    generation: Any
    evaluations: Any
    due: Any
    popsize: Any
    handover: Any = 0  # if it is not 0, the generation is not over,
    verdict: Any = 0  # and this has yet to be applied

    @staticmethod
    def of(state: State, *more: Array) -> "Counters":
        return Counters(state.status, state.generation, state.evaluations, state.due, state.popsize, *more)


class Candidates(NamedTuple):
    asked: Asked
    key_words: Array | None


# For an exchange: a kept program from the candidates' x, their keys' data and the counters to values; and its data.
Evaluation = Callable[[Exchange], tuple[Any, Any]]


def _ask(structure: Structure, layout: Layout, exchange: Exchange, noisy: bool, packed: Packed) -> Candidates:
    state, rows = layout.unpack(packed)[0], jnp.arange(exchange.capacity, dtype=jnp.int32)
    with CPU.tracing():
        asked = Asked.of(*exchange.ask(structure, state))
        keys = draws.keys(state.key, draws.Stream.NOISE, state.generation, rows) if noisy else None
    return Candidates(asked, None if keys is None else jax.random.key_data(keys))


def _tell_and_ask(
    structure: Structure,
    layout: Layout,
    exchange: Exchange,
    noisy: bool,
    record: loop.Recorder | None,
    packed: Packed,
    told: tuple[Asked, Array, Array | None],
) -> tuple[Packed, Array, Candidates | None, Any]:
    """Everything travels in a few arrays: at this size, dispatch costs by the array."""
    state, params = layout.unpack(packed)
    with CPU.tracing():
        lesson = adapt(structure, state, exchange.select(structure, state, *told), params)
        generation, info = judge(structure, state, lesson, params, {})
        after, handover = generation.after, generation.handover
        handover = jnp.zeros_like(after.status) if handover is None else handover
        status = jnp.where(handover == 0, apply_limits(after, params, generation.verdict).status, after.status)
        state = after._replace(status=status)
        page = None if record is None else (record(state, info), info)
    packed = materialised(pack((state, params)))  # or a resumed run might round these candidates differently
    ahead = _ask(structure, layout, exchange, noisy, packed) if exchange.asks_ahead else None
    return packed, jnp.concatenate(Counters.of(state, handover, generation.verdict)), ahead, page


def _hand_over(
    structure: Structure, layout: Layout, record: Any, packed: Packed, counters: Array, info: Info | None
) -> tuple[Packed, Array, Any]:
    """The rest of a generation that ends a search. It is a third of the compiling, and many runs never need it."""
    (state, params), pending = layout.unpack(packed), Counters(*counters[:, None])
    with CPU.tracing():
        state = apply_limits(handed_over(structure, state, pending.handover), params, pending.verdict)
        page = None if record is None else (record(state, info), info)
    return pack((state, params)), jnp.concatenate(Counters.of(state)[:-2]), page


class HostRun:
    """Its buffer has one of a few capacities, each compiled when it is first needed."""

    def __init__(
        self, structure: Structure, state: State, params: Params, device: Any, noisy: bool = False, record: Any = None
    ) -> None:
        """`state` and `params` have a leading axis of length 1."""
        self._device, self._params = device, params
        self._structure, self._noisy, self._record = structure, noisy, record
        self._exchanges = exchanges(structure)
        self._start(state)

    def _start(self, state: State, asked: Candidates | None = None) -> None:
        device = self._device
        state, params = jax.device_get(self._kept(loop.prepared)(*jax.device_put((state, self._params), device)))
        self._layout, self._dtype = Layout.of((state, params)), state.best_f.dtype
        self.is_constrained = finding_of(state) is not None
        self._programs: dict[Any, Any] = {}
        self._begun: Any = None  # the next generation
        # One attribute, so that Ctrl-C cannot leave the parts out of step.
        self._now: tuple[Packed, Counters, Candidates | None] = (
            jax.device_put(pack((state, params), np.concatenate), device),
            Counters(*(np.asarray(leaf).item() for leaf in Counters.of(state))),
            asked,
        )

    def constrain(self, excesses: int) -> None:
        """Only the first evaluation shows how many there are. They do not change the first candidates."""
        state = jax.device_put(self.state(), self._device)
        join = kept(joined_by, self._structure.without_functions(), Constrained(excesses), place=self._device)
        self._start(join(state), self._now[2])

    @property
    def counters(self) -> Counters:
        return self._now[1]

    def _exchange(self, counters: Counters) -> Exchange:
        return next(each for each in self._exchanges if each.capacity >= counters.popsize)

    def _kept(self, function: Any, *static: Any) -> Any:
        return kept(function, *static, place=self._device, options=compiler_options(self._device, True))

    def _program(self, function: Any, *more: Any) -> Any:
        exchange = self._exchange(self.counters)
        if (key := (function, exchange.capacity)) not in self._programs:
            structure = dataclasses.replace(self._structure, start=None)
            self._programs[key] = self._kept(function, structure, self._layout, exchange, self._noisy, *more)
        return self._programs[key]

    def prepare(self, evaluation: Evaluation | None = None) -> None:
        """Compile at once what a generation takes, if its candidates will not be changed and no constraint is new."""
        exchange, packed = self._exchange(self.counters), self._now[0]
        if (_tell_and_ask, exchange.capacity) in self._programs:
            return
        with side_by_side() as prepare:
            asked, key_words = prepare(self._program(_ask), packed)
            finding = finding_of(self.state())
            outputs = () if finding is None else finding.outputs.shape[1:]
            values = jax.ShapeDtypeStruct((exchange.capacity, *outputs), self._dtype)
            if evaluation is not None:
                program, data = evaluation(exchange)
                prepare(program, data, asked.x, key_words, np.array(self.counters, np.int32))
            prepare(self._program(_tell_and_ask, self._record), packed, (asked, values, None))

    def _asked(self) -> Candidates:
        packed, counters, asked = self._now
        if asked is None:
            asked = self._program(_ask)(packed)
            self._now = (packed, counters, asked)
        return asked

    def ask(self) -> tuple[NDArray[Any], Any]:
        """The live candidates, read-only, and their keys' data if the objective is noisy."""
        (asked, key_words), due = self._asked(), self.counters.due
        return np.asarray(asked.x)[:due], None if key_words is None else np.asarray(key_words)[:due]

    def spare(self, number: int) -> NDArray[Any]:
        """One more candidate from this generation's distribution, and another for each `number`."""
        state, params = self._layout.unpack(jax.device_get(self._now[0]))
        state = state._replace(key=state.key ^ np.random.SeedSequence(number % 2**63).generate_state(2)[:, None])
        asked = self._program(_ask)(jax.device_put(pack((state, params), np.concatenate), self._device)).asked
        return np.asarray(asked.x)[1 + number % (self.counters.popsize - 1)]  # type: ignore[no-any-return]

    def tell(self, values: NDArray[Any], x: NDArray[Any] | None = None) -> Any:
        """Without `x`, the values are those of the candidates as asked. Returns the page of history, if one is kept."""
        changed = None if x is None or np.array_equal(x, self.ask()[0]) else self._padded(x)
        told = (self._asked().asked, self._padded(values), changed)
        return self._take(*self._program(_tell_and_ask, self._record)(self._now[0], told))

    def step(self, evaluation: Evaluation, begins_next: bool) -> Any:
        """`ask` and `tell`, with values that never come to the host.

        A wait takes as long as a generation, so the next may begin before this one's counters show whether it stands.
        """
        exchange, tell = self._exchange(self.counters), self._program(_tell_and_ask, self._record)
        (program, data), begun, self._begun = evaluation(exchange), self._begun, None

        def begin(packed: Packed, numbers: Any, candidates: Candidates) -> Any:
            asked, key_words = candidates
            return tell(packed, (asked, program(data, asked.x, key_words, numbers), None))

        this = begun or begin(self._now[0], np.array(self.counters, np.int32), self._asked())
        following = begin(*this[:3]) if begins_next and exchange.asks_ahead else None
        page = self._take(*this)
        self._begun = None if self._now[2] is None else following
        return page

    def _take(self, packed: Packed, numbers: Array, ahead: Candidates | None, page: Any) -> Any:
        exchange = self._exchange(self.counters)
        if (counters := Counters(*np.asarray(numbers).tolist())).handover:
            hand_over = self._kept(_hand_over, self._structure, self._layout, self._record)
            packed, numbers, page = hand_over(packed, numbers, page and page[1])
            counters, ahead = Counters(*np.asarray(numbers).tolist()), None
        self._now = (packed, counters, ahead if self._exchange(counters) is exchange else None)
        return page and page[0]

    def _padded(self, live: NDArray[Any]) -> NDArray[Any]:
        rows = np.zeros((len(self._asked().asked.x), *live.shape[1:]), self._dtype)
        with np.errstate(over="ignore") if self._dtype.itemsize < 8 else contextlib.nullcontext():
            rows[: len(live)] = live
        return rows

    def state(self) -> State:
        """With a leading axis of length 1."""
        state: State = self._layout.unpack(jax.device_get(self._now[0]))[0]
        return lanes_first(state)
