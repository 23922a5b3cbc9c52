"""Optuna's parameters against coordinates and categories."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from optuna.distributions import (
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
    distribution_to_json,
)
from optuna.trial import FrozenTrial

from psajax.optuna.spaces import Space, kind

Point = tuple[float, ...]  # an entry for each parameter, by name: a number, or the place of a step or a choice


class _Axis:
    """Steps are numbered, and so are whole coordinates. Anything else spans [0, 1]."""

    def __init__(self, distribution: FloatDistribution | IntDistribution) -> None:
        self._of = of = distribution
        self.is_whole = of.step is not None and not of.log
        self.last = round((of.high - of.low) / of.step) if of.step and self.is_whole else 1
        room = 0.5 * isinstance(of, IntDistribution)  # for the ends' fair share
        self._ends = (math.log(of.low - room), math.log(of.high + room)) if of.log else (of.low, of.high)
        # An entry of a point is the number of a step, or else the value.
        self.entries = range(self.last + 1) if self.is_whole else None
        if isinstance(of, IntDistribution) and of.log:
            self.entries = range(of.low, of.high + 1)

    def entry_at(self, coordinate: float) -> float:
        if self.is_whole:
            return int(coordinate)
        value = (1 - coordinate) * self._ends[0] + coordinate * self._ends[1]
        return self.entry_of(math.exp(value) if self._of.log else value)

    def coordinate(self, entry: float) -> float:
        if self.is_whole:
            return entry
        low, high = self._ends
        return min(max(((math.log(entry) if self._of.log else entry) / 2 - low / 2) / (high / 2 - low / 2), 0), 1)

    def entry_of(self, value: float) -> float:
        of = self._of
        value = min(max(value, of.low), of.high)  # an enqueued one may lie outside
        if of.step and self.is_whole:
            return round((value - of.low) / of.step)
        return round(value) if isinstance(of, IntDistribution) else float(value)

    def value(self, entry: float) -> float:
        of = self._of
        return min(of.low + entry * of.step, of.high) if of.step and self.is_whole else entry

    def holds(self, value: float) -> bool:
        return self._of.low <= value <= self._of.high


class Encoding:
    """A space of categories alone gets one coordinate that means nothing, so that it too has generations."""

    def __init__(self, space: Space) -> None:
        self.space = dict(sorted(space.items()))
        self.categorical = {name: of for name, of in self.space.items() if isinstance(of, CategoricalDistribution)}
        self._axes = {
            name: _Axis(of) for name, of in self.space.items() if isinstance(of, FloatDistribution | IntDistribution)
        }
        self.upper = np.array([axis.last for axis in self._axes.values()] or [1], float)
        self.whole = np.array([axis.is_whole for axis in self._axes.values()] or [False])
        entries = {name: range(len(of.choices)) for name, of in self.categorical.items()}
        entries |= {name: axis.entries for name, axis in self._axes.items() if axis.entries is not None}
        self.lattice = {place: entries[name] for place, name in enumerate(self.space) if name in entries}

    def description(self) -> dict[str, str]:
        return {
            name: f"{len(self.categorical[name].choices)} choices"
            if name in self.categorical
            else distribution_to_json(of)
            for name, of in self.space.items()
        }

    def point(self, x: NDArray[Any], choices: Sequence[int]) -> Point:
        entries = self.entries_at(x) | dict(zip(self.categorical, choices, strict=True))
        return tuple(entries[name] for name in self.space)

    def entries_at(self, x: NDArray[Any]) -> dict[str, float]:
        return {name: axis.entry_at(float(x[i])) for i, (name, axis) in enumerate(self._axes.items())}

    def value(self, name: str, entry: float) -> Any:
        return self._axes[name].value(entry) if name in self._axes else self.categorical[name].choices[int(entry)]

    def known(self, trial: FrozenTrial, clip: bool = False) -> dict[str, float]:
        """The entries that a trial has. A value from another range counts if it is in this one, or with `clip`."""
        entries = {}
        for name, of in self.space.items():
            own, value = trial.distributions.get(name), trial.params.get(name)
            if own is None or isinstance(own, CategoricalDistribution) != (name in self.categorical):
                continue
            if name in self.categorical:
                if kind(own) == kind(of):
                    entries[name] = own.to_internal_repr(value)
            elif clip or own == of or self._axes[name].holds(value):  # type: ignore[arg-type]
                entries[name] = self._axes[name].entry_of(value)  # type: ignore[arg-type]
        return entries

    def point_of(self, trial: FrozenTrial) -> Point | None:
        """None if it lies outside or between the steps, or has other parameters."""
        entries, varied = self.known(trial), sum(not of.single() for of in trial.distributions.values())
        is_exact = len(entries) == len(self.space) == varied and all(
            math.isclose(axis.value(entries[name]), trial.params[name], rel_tol=1e-12)
            for name, axis in self._axes.items()
        )
        return tuple(entries.values()) if is_exact else None

    def coordinates(self, entries: Mapping[str, float], otherwise: NDArray[Any]) -> NDArray[Any]:
        x = np.array(otherwise, float)
        for i, (name, axis) in enumerate(self._axes.items()):
            if name in entries:
                x[i] = axis.coordinate(entries[name])
        return x

    def choices(self, entries: Mapping[str, float]) -> list[int]:
        """The place of each category, or −1 where it is missing."""
        return [int(entries.get(name, -1)) for name in self.categorical]
