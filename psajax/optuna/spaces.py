"""The parameters that the search follows: those that the latest complete trials share."""

import bisect
from collections.abc import Hashable, Mapping

from optuna.distributions import BaseDistribution, CategoricalDistribution

Space = Mapping[str, BaseDistribution]

_TRUSTED_AFTER = 4  # trials in a row, and so many times more whenever a parameter has gone and come back


def kind(distribution: BaseDistribution) -> Hashable:
    """Choices may be any objects, which a storage may alter, and Optuna does not let a study change them."""
    return len(distribution.choices) if isinstance(distribution, CategoricalDistribution) else distribution


def kinds(space: Space) -> dict[str, Hashable]:
    return {name: kind(of) for name, of in space.items() if not of.single()}


class Spells:
    """A spell is a row of complete trials that have one parameter in one range. Trials may arrive in any order."""

    def __init__(self) -> None:
        self._numbers: list[int] = []
        self._spaces: list[Space] = []
        self._starts: dict[tuple[str, Hashable], set[int]] = {}

    def add(self, number: int, space: Space) -> None:
        place = bisect.bisect(self._numbers, number)
        before, own, after = self._keys(place - 1), set(kinds(space).items()), self._keys(place)
        for key in own - before:
            self._starts.setdefault(key, set()).add(number)
        for key in after & own:
            self._starts[key].discard(self._numbers[place])
        for key in after - own:
            self._starts[key].add(self._numbers[place])
        self._numbers.insert(place, number)
        self._spaces.insert(place, space)

    def space(self) -> dict[str, BaseDistribution]:
        """A conditional parameter, or a range that depends on another, would begin a new search at every turn."""
        last = len(self._numbers) - 1
        names = {key[0] for key in self._keys(last) if self._has_lasted(key, last) or self._is_new_range(key, last)}
        return {name: self._spaces[last][name] for name in sorted(names)}

    def _keys(self, place: int) -> set[tuple[str, Hashable]]:
        return set(kinds(self._spaces[place]).items()) if 0 <= place < len(self._spaces) else set()

    def _spell(self, key: tuple[str, Hashable], place: int) -> tuple[int, int]:
        """Where the one that includes `place` begins, and how many came before."""
        starts = [start for start in self._starts[key] if start <= self._numbers[place]]
        return bisect.bisect_left(self._numbers, max(starts)), len(starts) - 1

    def _has_lasted(self, key: tuple[str, Hashable], place: int) -> bool:
        start, earlier = self._spell(key, place)
        return start == 0 or place - start + 1 >= _TRUSTED_AFTER ** (1 + earlier)

    def _is_new_range(self, key: tuple[str, Hashable], place: int) -> bool:
        """Of a parameter that was followed until it came."""
        (start, earlier), name = self._spell(key, place), key[0]
        old = kinds(self._spaces[start - 1]).get(name)
        return not earlier and old is not None and self._has_lasted((name, old), start - 1)
