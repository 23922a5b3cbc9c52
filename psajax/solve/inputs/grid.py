"""This module checks and labels the axes of a sweep. A call that is no sweep has a grid of one cell."""

import collections
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from psajax import checks
from psajax.features.registry import FEATURES
from psajax.features.rules.written import KINDS, UserRule, name_of
from psajax.solve.inputs import methods
from psajax.solve.inputs.arguments import as_tuple
from psajax.solve.request import KEYWORDS, Request

# These settings shape the compiled program, so a sweep needs a separate problem for each of their values.
SHAPING = ("method", "popsize", "max_popsize", "active", "factorization", "restarts", "surrogate")
_NUMBERS = (*methods.NUMBERS, "sigma0", "target", "max_evals")
_KEYS = (*_NUMBERS, *KINDS, "args", *SHAPING)
_UNSET: dict[str, Any] = {"method": "reformulated", "args": ()}  # `sweep`'s defaults; those of other keys are None


class Grid:
    """A grid holds the values on each axis of a sweep, and the number of seeds in each cell.

    Runs are numbered through the cells in C order, and within a cell by seed.
    """

    def __init__(self, request: Request) -> None:
        listed = {name: _listed(name, values) for name, values in request.grid.items()}
        self.rules = {kind: _rules(kind, listed.get(kind, [request.options.get(kind)])) for kind in KINDS}
        self.parameters = tuple(dict.fromkeys(name for rule in self.own_rules() for name in rule.parameters))
        for name in request.options:
            checks.keyword(name, dict.fromkeys((*methods.OPTIONS, *self.parameters, *KEYWORDS, *FEATURES)))
        self.values = {name: self._checked(request, name, values) for name, values in listed.items()}
        self.labels = {name: _labels(name, values) for name, values in self.values.items()}
        self.seeds = 1 if request.runs is None else checks.whole("runs", request.runs)
        self.shape = (*map(len, listed.values()), *(() if request.runs is None else (self.seeds,)))

    def is_given(self, request: Request, name: str) -> bool:
        """Say whether the caller has set this keyword, or sweeps it."""
        return name in self.values or request.given(name) is not None

    def first_args(self, request: Request) -> tuple[Any, ...]:
        """Return the `args` of the first cell."""
        return as_tuple(self.values.get("args", [request.args])[0])

    def own_rules(self) -> list[UserRule]:
        """Return each correction or population rule that the caller has written, once."""
        return list(dict.fromkeys(rule for kind in KINDS for rule in self.rules[kind] if isinstance(rule, UserRule)))

    def for_each_run(self, name: str, values: Any = None) -> NDArray[Any]:
        """Return each run's entry of `values`, which lists one for each place on the named axis.

        The values are by default those of the axis itself. A keyword that is not swept counts as an axis of length 1.
        """
        values = np.asarray(self.values[name] if values is None else values)
        axes = [len(values) if each == name else 1 for each in self.values]
        place = np.arange(len(values)).reshape(axes + [1] * (len(self.shape) - len(axes)))
        return values[np.broadcast_to(place, self.shape).ravel()]  # type: ignore[no-any-return]

    def _checked(self, request: Request, name: Any, values: list[Any]) -> Any:
        """Check one axis of the grid, and return its values."""
        checks.one_of("grid key", name, dict.fromkeys((*_KEYS, *self.parameters)))
        if name in self.parameters and name in _KEYS and name not in methods.NUMBERS:
            raise ValueError(f"{name} is both a setting and a parameter of your rule; rename the parameter to sweep it")
        if _is_set(request, name):
            raise ValueError(f"{name} is both in grid and a keyword; give it once")
        if name in KINDS:
            return self.rules[name]
        if name == "args" or name in SHAPING:
            return [each.item() if name != "args" and isinstance(each, np.generic) else each for each in values]
        limits: dict[str, Any] = {"above": 0} if name == "sigma0" else {"finite": False}
        if (numbers := checks.numbers(name, values, **limits)).ndim != 1:
            raise ValueError(f"grid[{name!r}] must be a list of numbers, but it has shape {numbers.shape}")
        return numbers


def _is_set(request: Request, name: str) -> bool:
    """Say whether the caller has given this keyword a value other than its default."""
    value = request.given(name)
    return not (value is None or (type(value) is type(_UNSET.get(name)) and value == _UNSET[name]))


def _listed(name: Any, values: Any) -> list[Any]:
    """Return the values of one axis as a list, which must be ordered and not empty."""
    is_list = isinstance(values, Collection) and not isinstance(values, str | bytes | Mapping | set | frozenset)
    if not (is_list or hasattr(values, "ndim")) or not getattr(values, "ndim", 1) or not len(values):
        raise ValueError(f"grid[{name!r}] must be a list of at least one value, not {values!r}")
    return list(np.asarray(values) if isinstance(values, jax.Array) else values)


def _rules(kind: str, values: list[Any]) -> list[UserRule | str | None]:
    """Check the rules of one kind, and wrap those that are functions. None stands for the method's own rule."""
    names = methods.BUILT_IN[kind]
    return [
        None if each is None else UserRule(kind, each) if callable(each) else checks.one_of(kind, each, names)
        for each in values
    ]


def _labels(name: str, values: Any) -> NDArray[Any]:
    """Return a label for each value of an axis. Labels are numbers or text, so that a file can hold them."""
    if name in KINDS:
        return np.array(_told_apart(values))
    if name == "args":
        values = [each[0] if isinstance(each, tuple) and len(each) == 1 else each for each in values]
        if not all(np.isscalar(each) or getattr(each, "ndim", None) == 0 for each in values):
            return np.arange(len(values))
    labels = np.array(values)
    return labels if labels.dtype != object else np.array(["default" if each is None else str(each) for each in values])


def _told_apart(rules: list[UserRule | str | None]) -> list[str]:
    """Return the rules' names, with a number added where different functions share a name."""
    names = [name_of(each.function) if isinstance(each, UserRule) else each or "default" for each in rules]
    uses = collections.Counter(name for name, _ in set(zip(names, rules, strict=True)))
    return [
        f"{name} #{place}" if uses[name] > 1 and isinstance(rule, UserRule) else name
        for place, (name, rule) in enumerate(zip(names, rules, strict=True))
    ]
