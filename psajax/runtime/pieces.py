"""A sweep as problems that each have one program, and their results as one."""

import copy
import dataclasses
import itertools
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psajax import machine
from psajax.runtime import history
from psajax.runtime.history import Columns
from psajax.runtime.saved import resuming
from psajax.runtime.saved.digest import digest
from psajax.solve import memory
from psajax.solve.inputs import arguments, numbers, starts
from psajax.solve.inputs.grid import SHAPING, Grid
from psajax.solve.problem import Problem
from psajax.solve.request import Request, under
from psajax.solve.results.remarks import IS_NOISY, IS_UNCONFIRMED, SLOPE
from psajax.solve.results.result import PER_RUN, Result

_SHAPE = "runs or grid"


class OnePiece:
    def __init__(self, problem: Problem) -> None:
        self.request, self.problems = problem.request, [problem]

    def joined(self, results: Sequence[Result]) -> Result:
        return results[0]

    def parted(self, earlier: Result, source: str) -> list[Result]:
        return [earlier]


class Pieces(OnePiece):
    """One for each combination of the values on these axes. Those with equal structures share their program."""

    def __init__(self, request: Request, grid: Grid, axes: list[str]) -> None:
        numbers.require_effect(request, grid)
        self.request, self._grid = request, grid
        self._places = [list(grid.values).index(name) for name in axes]
        self._identity = digest((grid.shape, grid.labels, axes))
        seed = starts.fresh_seed() if request.seed is None else None
        cells = itertools.product(*(grid.values[name] for name in axes))
        self.problems = [
            Problem(_piece(request, place, dict(zip(axes, cell, strict=True)), seed))
            for place, cell in enumerate(cells)
        ]
        size = sum(memory.search_bytes(each.structure, each.runs, each.dtype.itemsize) for each in self.problems)
        machine.require(f"the {math.prod(grid.shape):,} runs of this grid", size, "sweep it in parts, or lower runs")

    def _woven(self, parts: Sequence[Any]) -> NDArray[Any]:
        """From an array for each piece, which begins with the other axes."""
        stack = np.stack(parts)
        stack = stack.reshape(*(self._grid.shape[place] for place in self._places), *stack.shape[1:])
        return np.moveaxis(stack, range(len(self._places)), self._places)

    def _unwoven(self, whole: NDArray[Any]) -> NDArray[Any]:
        stack = np.moveaxis(whole, self._places, range(len(self._places)))
        return stack.reshape(len(self.problems), *stack.shape[len(self._places) :])

    def joined(self, results: Sequence[Result]) -> Result:
        tree = self.problems[0].space.tree

        def points(name: str) -> Any:
            leaves = zip(*(tree.leaves(getattr(each, name)) for each in results), strict=True)
            return tree.assemble([self._woven(leaf) for leaf in leaves])

        fields = (*PER_RUN, *["reached_at"] * (results[0].reached_at is not None))
        state = {f"{i}/{name}": array for i, each in enumerate(results) for name, array in each._state.items()}
        identity = {f"{i}/{name}": text for i, each in enumerate(results) for name, text in each._identity.items()}
        identity |= {_SHAPE: self._identity, "excesses": json.dumps([each._excesses for each in results])}
        excesses, outputs = self._best_outputs(results)
        woven: dict[str, Any] = {name: self._woven([getattr(each, name) for each in results]) for name in fields}
        return Result(
            x=points("x"),
            mean=points("mean"),
            history=self._history([each.history or {} for each in results]),
            grid=self._grid.labels,
            _state=state | outputs | self._notes(results),
            _identity=identity,
            _excesses=excesses,
            **woven,
        )

    def _notes(self, results: Sequence[Result]) -> Columns:
        """Return the reviews' notes for all runs of the grid, where `message` finds them."""
        notes, shape = {}, self.problems[0].shape
        for name in (IS_NOISY, IS_UNCONFIRMED, SLOPE):
            if any(name in each._state for each in results):
                parts = [each._state.get(name, np.zeros(math.prod(shape), int)).reshape(shape) for each in results]
                notes[name] = self._woven(parts).ravel()
        return notes

    def _history(self, parts: list[Columns]) -> Columns | None:
        if not any(parts):
            return None
        parts = history.equally_long(parts, axis=len(self.problems[0].shape))
        return {name: self._woven([each[name] for each in parts]) for name in parts[0]}

    def _best_outputs(self, results: Sequence[Result]) -> tuple[tuple[str, ...], Columns]:
        """For `message`: the pieces' lists of constraints end to end, with −∞ where a run has no such one."""
        lists = list(dict.fromkeys(each._excesses for each in results))
        names, shape = tuple(itertools.chain(*lists)), self.problems[0].shape
        if not names:
            return (), {}
        outputs = np.full((len(results), math.prod(shape), 1 + len(names)), -np.inf)
        for own, result in zip(outputs, results, strict=True):
            if result._excesses:
                first = 1 + sum(map(len, lists[: lists.index(result._excesses)]))
                own[:, first : first + len(result._excesses)] = result._state["best_outputs"][:, 1:]
        woven = self._woven([own.reshape(*shape, -1) for own in outputs])
        return names, {"best_outputs": woven.reshape(-1, 1 + len(names))}

    def parted(self, earlier: Result, source: str) -> list[Result]:
        """With no more than resuming needs."""
        resuming.require_same(earlier, {_SHAPE: self._identity}, source)
        made, excesses = self._unwoven(earlier.nit), json.loads(earlier._identity["excesses"])
        columns = {name: self._unwoven(column) for name, column in (earlier.history or {}).items()}
        return [
            dataclasses.replace(
                earlier,
                nit=made[i],
                history={name: column[i] for name, column in columns.items()},
                _state=under(f"{i}/", earlier._state),
                _identity=under(f"{i}/", earlier._identity),
                _excesses=tuple(excesses[i]),
            )
            for i in range(len(self.problems))
        ]


def _piece(request: Request, place: int, settings: dict[str, Any], seed: int | None) -> Request:
    piece = copy.copy(request)
    vars(piece).update({name: value for name, value in settings.items() if name in request.keywords})
    piece.options = request.options | {name: value for name, value in settings.items() if name not in request.keywords}
    piece.grid = {name: values for name, values in request.grid.items() if name not in settings}
    piece.piece, piece.drawn_seed = place, seed
    return piece


def pieces_of(request: Request) -> OnePiece:
    if not request.grid:
        return OnePiece(Problem(request))
    grid = Grid(request)
    axes = [name for name in grid.values if name in SHAPING]
    # Last, so that the pieces with one structure follow each other.
    if "args" in grid.values and not (request.jit and arguments.differing_data(grid.values["args"]) is not None):
        axes.append("args")
    return Pieces(request, grid, axes) if axes else OnePiece(Problem(request, grid))
