"""This module keeps trials from repeating a point, by moving a candidate that has been tried to a new point nearby."""

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from psajax.optuna.encoding import Encoding, Point
from psajax.optuna.history import TrialHistory

_STRIDE_GROWTH = 1.2  # each random draw reaches this many times further, so near points are tried first
_DRAWS_PER_TRIAL = 20  # draws for each tried point, so that the last untried one is missed with a chance of e⁻²⁰


class Tried:
    """This is the set of points that finished and running trials have taken.

    Once two complete trials at one point have different values, the objective counts as noisy and repeats are allowed.
    """

    def __init__(self, encoding: Encoding) -> None:
        self._encoding = encoding
        self._points: dict[Point, FrozenTrial | None] = {}  # each finished point, and a complete trial there
        self._under_way: dict[int, Point] = {}
        self._noted = 0
        self._is_noisy = False

    def refresh(self, history: TrialHistory) -> None:
        """Add the points of the trials that have finished or begun since the last call."""
        for trial in itertools.islice(reversed(history.finished.values()), len(history.finished) - self._noted):
            self._under_way.pop(trial.number, None)
            if (point := self._encoding.point_of(trial)) is None:
                continue
            own, twin = trial if trial.state == TrialState.COMPLETE else None, self._points.get(point)
            self._is_noisy |= own is not None and twin is not None and own.value != twin.value
            self._points[point] = twin or own
        self._noted = len(history.finished)
        for number, trial in history.running.items():
            if number not in self._under_way and (point := self._encoding.point_of(trial)) is not None:
                self._under_way[number] = point

    def twin(self, point: Point) -> FrozenTrial | None:
        """Return a complete trial at `point`, or None if there is none or the values are noisy."""
        return None if self._is_noisy else self._points.get(point)

    def claimed(self, number: int, point: Point, random: np.random.Generator) -> Point:
        """Reserve a point for trial `number`, and return it.

        That is `point` itself if it is new, if the values are noisy or if no other is left. Otherwise it is an untried
        point that differs in its integers, steps or categories.
        """
        self._under_way.pop(number, None)
        under_way, lattice = set(self._under_way.values()), self._encoding.lattice

        def is_new(each: Point) -> bool:
            return each not in self._points and each not in under_way

        if not (is_new(point) or self._is_noisy) and lattice:
            taken, size = (
                len(self._points) + len(under_way - self._points.keys()),
                math.prod(map(len, lattice.values())),
            )
            if taken < size or len(lattice) < len(point):
                draws = _DRAWS_PER_TRIAL * (min(taken, size) + len(lattice))
                point = next(filter(is_new, itertools.islice(_around(point, lattice, random), draws)), point)
        self._under_way[number] = point
        return point


def _around(point: Point, lattice: Mapping[int, range], random: np.random.Generator) -> Iterator[Point]:
    """Yield the neighbours of `point` in random order, and then random points from ever further away."""

    def moved(steps: Mapping[int, int]) -> Point:
        return tuple(own + steps.get(place, 0) for place, own in enumerate(point))

    moves = [{place: step} for place, of in lattice.items() for step in (-1, 1) if int(point[place]) + step in of]
    yield from (moved(moves[i]) for i in random.permutation(len(moves)))
    reach = 1.0  # a draw moves about this many parameters; once that is all of them, the steps grow instead
    while True:
        stride, steps = math.ceil(reach / len(lattice)), {}
        for place, of in lattice.items():
            if random.random() * len(lattice) < reach:
                own = int(point[place])
                steps[place] = int(random.integers(max(of.start, own - stride), min(of.stop, own + stride + 1))) - own
        yield moved(steps)
        reach = min(reach * _STRIDE_GROWTH, 2.0**40)
