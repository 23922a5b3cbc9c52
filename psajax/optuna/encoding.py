"""Optuna's parameters against coordinates and categories."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
    distribution_to_json,
)


class _Axis:
    """Steps are numbered, and so are whole coordinates. Anything else spans [0, 1]."""

    def __init__(self, distribution: FloatDistribution | IntDistribution) -> None:
        self._of = of = distribution
        self.is_whole = of.step is not None and not of.log
        self.last = round((of.high - of.low) / of.step) if of.step and self.is_whole else 1
        room = 0.5 * isinstance(of, IntDistribution)  # for the ends' fair share
        self._ends = (math.log(of.low - room), math.log(of.high + room)) if of.log else (of.low, of.high)

    def value(self, coordinate: float) -> float | int:
        of, (low, high) = self._of, self._ends
        if of.step and self.is_whole:
            value = of.low + int(coordinate) * of.step
        else:
            value = (1 - coordinate) * low + coordinate * high
            value = math.exp(value) if of.log else value
        value = min(max(value, of.low), of.high)
        return round(value) if isinstance(of, IntDistribution) else float(value)

    def coordinate(self, value: float) -> float:
        of, (low, high) = self._of, self._ends
        value = min(max(value, of.low), of.high)  # an enqueued one may lie outside
        if of.step and self.is_whole:
            return round((value - of.low) / of.step)
        return min(max(((math.log(value) if of.log else value) / 2 - low / 2) / (high / 2 - low / 2), 0), 1)


class Encoding:
    """A space of categories alone gets one coordinate that means nothing, so that it too has generations."""

    def __init__(self, space: Mapping[str, BaseDistribution]) -> None:
        self.space = dict(sorted(space.items()))
        self.categorical = {name: of for name, of in self.space.items() if isinstance(of, CategoricalDistribution)}
        self._axes = {
            name: _Axis(of) for name, of in self.space.items() if isinstance(of, FloatDistribution | IntDistribution)
        }
        self.upper = np.array([axis.last for axis in self._axes.values()] or [1], float)
        self.whole = np.array([axis.is_whole for axis in self._axes.values()] or [False])

    def description(self) -> dict[str, str]:
        """Choices may be any objects, and Optuna does not let a study change them."""
        return {
            name: f"{len(self.categorical[name].choices)} choices"
            if name in self.categorical
            else distribution_to_json(of)
            for name, of in self.space.items()
        }

    def numbers(self, x: NDArray[Any]) -> dict[str, Any]:
        return {name: axis.value(float(x[i])) for i, (name, axis) in enumerate(self._axes.items())}

    def coordinates(self, params: Mapping[str, Any], otherwise: NDArray[Any]) -> NDArray[Any]:
        x = np.array(otherwise, float)
        for i, (name, axis) in enumerate(self._axes.items()):
            if name in params:
                x[i] = axis.coordinate(params[name])
        return x

    def choices(self, params: Mapping[str, Any]) -> list[int]:
        """The place of each category, or −1 where it is missing."""
        return [
            int(of.to_internal_repr(params[name])) if name in params else -1 for name, of in self.categorical.items()
        ]
