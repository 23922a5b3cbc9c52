"""This module holds a process's runs between compiled calls, in blocks of one size that each belong to a device.

A CPU's blocks are small and many. So each is packed into a few NumPy arrays, and as runs end, the live ones move into
fewer blocks.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax.batch.objective import Data
from psajax.kernels.lanes import lanes_first, lanes_last
from psajax.kernels.packing import Layout, pack
from psajax.runtime.engines.engine import FirstStates, RunCounts, joined
from psajax.runtime.transfers import rows_of, to_host
from psajax.solve.objectives import on_mesh
from psajax.state.params import UNLIMITED, Params, cast_params
from psajax.state.run import State
from psajax.state.status import Status

# An epoch is the generations between two compactions. All blocks must wait at its end, so it lasts at least 32
# generations, and at least an eighth of the generations so far.
_SHORTEST_EPOCH = 32
_EPOCH_GROWTH = 8


@dataclasses.dataclass
class Block:
    """A block is a group of runs that advance together, in one compiled call."""

    place: Any  # a device or a sharding
    slots: NDArray[Any]  # each lane's run number. Numbers beyond the last run are padding: finished copies of that run
    standing: RunCounts
    state: Any
    params: Any
    data: Data


def _on_host(leaf: Array) -> Any:
    """Return the array in NumPy, unless it holds random keys, for which NumPy has no dtype."""
    return leaf if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) else np.asarray(leaf)


def _columns(packed: dict[str, Any], lanes: Any) -> dict[str, Any]:
    """Return these lanes of a packed pytree, as contiguous arrays."""
    return {name: np.ascontiguousarray(matrix[:, lanes]) for name, matrix in packed.items()}


class Blocks:
    """This class makes the blocks of a process's runs, compacts them, and reads the runs back in their own order."""

    def __init__(
        self,
        slots: NDArray[Any],
        devices: list[Any],
        mesh: Any,
        first: FirstStates,
        params: Params,
        data: Data,
        made_together: int | None,
        shares_params: bool,
    ) -> None:
        """Make a block for each row of run numbers in `slots`.

        If `made_together` is a number, the blocks are packed, and one call of `first` makes the states of that many.
        With `shares_params`, a parameter that all runs have in common goes to the device once, not once for each lane.
        """
        self._shares_params, self._is_reordered = shares_params, False
        self._runs, self._lanes, self._mesh = len(params.rule), slots.shape[1], mesh
        self._places = devices if mesh is None else [jax.NamedSharding(mesh, jax.P())]
        # Data that all runs share are copied once to each device, not once for each block.
        common = [None if own else leaf for leaf, own in data.pairs()]
        self._shared = [jax.device_put(common, device) if mesh is None else common for device in devices]
        self._tables = [_on_host(leaf) if own else None for leaf, own in data.pairs()]
        self.layouts: tuple[Layout, Layout] | None = None  # of a packed state and its params
        self._epoch_ends = 0
        self.all = list(
            self._in_place(slots, first, params)
            if made_together is None
            else self._packed(slots, first, params, made_together)
        )

    def __iter__(self) -> Iterator[Block]:
        return iter(self.all)

    def rows(self, slots: NDArray[Any]) -> NDArray[Any]:
        """Return the run that each slot holds. A slot of padding holds the last run."""
        return slots if slots.max() < self._runs else np.minimum(slots, self._runs - 1)  # type: ignore[no-any-return]

    def _place(self, number: int) -> Any:
        return self._places[number % len(self._places)]

    def _first(self, number: int, slots: NDArray[Any], first: FirstStates) -> tuple[State, RunCounts]:
        """Make the first states for these slots, and mark the padding as ended so that it never advances."""
        with on_mesh(self._mesh):
            state = first(self.rows(slots), self._place(number))
        standing = RunCounts(*to_host((state.status, state.generation, state.evaluations)))
        if slots[-1] < self._runs:
            return state, standing
        status = np.where(slots < self._runs, standing.status, np.int32(Status.INTERRUPTED))
        return state._replace(status=status), standing._replace(status=status)  # type: ignore[arg-type]

    def _block(self, number: int, slots: NDArray[Any], standing: RunCounts, state: Any, params: Any) -> Block:
        """Assemble a block, with its runs' data on its device."""
        own = [None if table is None else table[self.rows(slots) % len(table)] for table in self._tables]
        if self.layouts is None:
            state, params = jax.device_put((state, params), self._place(number))
        own = [None if leaf is None else jax.device_put(leaf, self._place(number)) for leaf in own]
        shared = self._shared[number % len(self._places)]
        leaves: Any = tuple(s if o is None else o for s, o in zip(shared, own, strict=True))
        return Block(
            self._place(number), slots, standing, state, params, Data(leaves, tuple(o is not None for o in own))
        )

    def _in_place(self, slots: NDArray[Any], first: FirstStates, params: Params) -> Iterator[Block]:
        """Yield blocks whose states stay on their devices as ordinary pytrees."""
        for number, own in enumerate(slots):
            state, standing = self._first(number, own, first)
            rows = self.rows(own)
            take = functools.partial(rows_of, rows=rows) if self._shares_params else operator.itemgetter(rows)
            yield self._block(number, own, standing, state, jax.tree.map(take, params))

    def _packed(self, slots: NDArray[Any], first: FirstStates, params: Params, together: int) -> Iterator[Block]:
        """Yield blocks whose states and parameters are packed into a few NumPy arrays, with the lanes last."""
        for start in range(0, len(slots), together):
            group = slots.take(start + np.arange(together), axis=0, mode="clip").ravel()
            state, standing = self._first(start, group, first)
            own_params = cast_params(jax.tree.map(operator.itemgetter(self.rows(group)), params), state.best_f.dtype)
            used = slice((len(slots) - start) * self._lanes)
            trees = lanes_last(jax.tree.map(lambda leaf, used=used: np.asarray(leaf)[used], (state, own_params)))
            self.layouts = Layout.of(trees[0]), Layout.of(trees[1])
            packed = [pack(tree, np.concatenate) for tree in trees]
            for number in range(start, min(start + together, len(slots))):
                lanes = slice((number - start) * self._lanes, (number - start + 1) * self._lanes)
                own = RunCounts(*(column[lanes] for column in standing))
                yield self._block(number, slots[number], own, *(_columns(each, lanes) for each in packed))

    def in_order(self, parts: list[Any]) -> Any:
        """Join a pytree for each block into one, whose leading axis is this process's runs and then the padding."""
        return jax.tree.map(operator.itemgetter(self._order()), joined(parts))

    def _order(self) -> Any:
        """Return the index that puts the lanes of all blocks back in the order of their run numbers."""
        if not self._is_reordered:
            return slice(None)
        slots = np.concatenate([block.slots for block in self.all])
        order = np.empty_like(slots)
        order[slots - slots.min()] = np.arange(len(slots))
        return order

    def standing(self) -> RunCounts:
        if len(self.all) == 1:
            return self.all[0].standing
        standings = np.concatenate([block.standing for block in self.all], axis=1)
        return RunCounts(*standings[:, self._order()])

    def states(self) -> State:
        if self.layouts is None:
            return self.in_order([block.state for block in self.all])  # type: ignore[no-any-return]
        packed = _columns(_side_by_side([block.state for block in self.all]), self._order())
        state: State = self.layouts[0].unpack(packed)
        return lanes_first(state)

    def compact(self, max_generations: int, threads: int) -> int:
        """Move the live runs into fewer blocks, and return the generation at which the blocks must next wait.

        Each thread gets equally many blocks. The generations of waiting are fixed, and a move depends only on which
        runs were alive there. So neither the clock nor a checkpoint changes a run's lane, on which the rounding of the
        caller's function may depend.
        """
        while self.layouts is not None and self._epoch_ends < max_generations:
            if any(block.standing.active(self._epoch_ends).any() for block in self.all):
                return self._epoch_ends
            standings = [block.standing for block in self.all]
            alive = np.array([s.active(UNLIMITED) | (s.generation > self._epoch_ends) for s in standings])
            busy = np.flatnonzero(alive.any(axis=1))
            if len(busy) <= threads:
                break
            needed = -(-alive.sum() // (self._lanes * threads)) * threads
            if needed < len(busy):
                self._redistribute(busy, alive[busy].ravel(), needed)
            self._epoch_ends += max(_SHORTEST_EPOCH, self._epoch_ends // _EPOCH_GROWTH)
        self._epoch_ends = UNLIMITED
        return max_generations

    def _redistribute(self, numbers: NDArray[Any], alive: NDArray[np.bool_], needed: int) -> None:
        """Deal the live runs of the blocks with these `numbers` out to the first `needed` of those blocks."""
        old, blocks = [self.all[number] for number in numbers], list(self.all)
        slots = np.concatenate([block.slots for block in old])
        standings = np.concatenate([block.standing for block in old], axis=1)
        packed = _side_by_side([block.state for block in old]), _side_by_side([block.params for block in old])
        front, back = np.split(np.argsort(~alive, kind="stable"), [needed * self._lanes])
        for number, lanes in zip(numbers, [*front.reshape(-1, needed).T, *back.reshape(-1, self._lanes)], strict=True):
            parts = (_columns(each, lanes) for each in packed)
            blocks[number] = self._block(number, slots[lanes], RunCounts(*standings[:, lanes]), *parts)
        self._is_reordered = True
        self.all = blocks  # in one assignment, so that Ctrl-C cannot lose a run


def _side_by_side(packed: list[dict[str, Any]]) -> dict[str, Any]:
    """Concatenate packed pytrees along their axis of lanes."""
    return {name: np.concatenate([each[name] for each in packed], axis=1) for name in packed[0]}
