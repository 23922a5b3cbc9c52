"""This module turns a caller's constraints, in any accepted form, into one vector of excesses.

An *excess* holds at or below 0. Each finite limit on a value gives one, so an equality gives two.
"""

import dataclasses
import difflib
import operator
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from psajax import checks
from psajax.arrays import namespace
from psajax.features.constraints import signatures
from psajax.features.constraints.signatures import Wiring

TOLERANCE = 1e-6  # the default of `constraint_tol`
_POINT_ALONE = Wiring()


@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    """A rule requires `lower <= function(x, ...) <= upper`. Without a function, the objective returns the values."""

    name: str
    function: Callable[..., Any] | None
    lower: Any
    upper: Any
    own_args: tuple[Any, ...] | None = None  # set for SciPy's constraints, which get only these and one point a call
    wiring: Wiring = _POINT_ALONE


@dataclasses.dataclass(frozen=True, eq=False)
class _Linear:
    """This is the function of SciPy's `LinearConstraint`, or of its `Bounds` if `matrix` is None."""

    matrix: Any

    def __call__(self, x: Any) -> Any:
        if not hasattr(x, "shape"):
            raise TypeError("constraints: a LinearConstraint or Bounds needs an array x0; for a pytree use a function")
        if self.matrix is None:
            return x
        if self.matrix.shape[1] != np.size(x):
            raise ValueError(f"constraints: A has {self.matrix.shape[1]} columns, but x0 has {np.size(x)} coordinates")
        if checks.is_traced(x):
            return jnp.matmul(self.matrix.astype(x.dtype), jnp.ravel(x), precision="highest")
        return self.matrix @ np.ravel(x)


def _own_rule(name: str, given: Any, lower: float, fun: Any, arguments: int, noisy: bool) -> Rule:
    """Return the rule for a plain function, or for True, which means that the objective returns the values."""
    if given is True:
        return Rule(name, None, lower, 0.0)
    if (wiring := signatures.wiring(given, fun, arguments, noisy)) is None:
        raise TypeError(f"{name} must take the point alone, or the point and the {arguments} further arguments of fun")
    return Rule(name, given, lower, 0.0, None, wiring)


def _scipy_rule(name: str, given: Any) -> Rule:
    """Check one of SciPy's constraints, as an object or a dict, and return its rule."""
    if isinstance(given, Mapping):
        for typo in () if "args" in given else difflib.get_close_matches("args", list(map(str, given)), 1, 0.7):
            raise ValueError(f"{name} has the key {typo!r}, which would be ignored; did you mean 'args'?")
        kind = checks.one_of(f"{name}['type']", str(given.get("type")).lower(), ("ineq", "eq"))
        if not callable(given.get("fun")):
            raise TypeError(f"{name}['fun'] must be a function, not {given.get('fun')!r}")
        args = given.get("args", ())
        return Rule(
            name, given["fun"], 0.0, np.inf if kind == "ineq" else 0.0, tuple(args) if np.iterable(args) else (args,)
        )
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise TypeError(
            f"{name} must be a function, one of SciPy's constraints, a list of those, or True if fun returns the "
            f"values; not {given!r:.80}"
        )
    if np.any(getattr(given, "keep_feasible", False)):
        warnings.warn(f"{name}: keep_feasible is ignored, so fun may return NaN outside the feasible set", stacklevel=2)
    lower, upper = (checks.numbers(f"{name}.{side}", getattr(given, side), finite=False) for side in ("lb", "ub"))
    if lower.size > 1 and upper.size > 1 and lower.size != upper.size:
        raise ValueError(f"{name} has {lower.size} numbers in lb but {upper.size} in ub; give both for each value")
    if np.any((lower.ravel() > upper.ravel()) | (lower.ravel() == np.inf) | (upper.ravel() == -np.inf)):
        raise ValueError(f"{name} leaves no room between lb and ub; swap or widen them")
    matrix = getattr(given, "A", None)
    if matrix is not None:
        matrix = np.atleast_2d(checks.numbers(f"{name}.A", matrix.toarray() if hasattr(matrix, "toarray") else matrix))
    return Rule(name, getattr(given, "fun", _Linear(matrix)), lower, upper, ())


def _listed(name: str, given: Any) -> Iterator[tuple[str, Any]]:
    """Yield each constraint in the argument `name`, with the name that error messages use for it."""
    if np.iterable(given) and not (callable(given) or isinstance(given, Mapping | str)):
        yield from ((f"{name}[{place}]", each) for place, each in enumerate(given))
    elif given is not None and given is not False and not (isinstance(given, Mapping) and not given):
        yield name, given


@dataclasses.dataclass(frozen=True, eq=False)
class Constraints:
    """This class holds a call's rules, and computes their excesses. It can be pickled if its functions can."""

    rules: tuple[Rule, ...]
    tolerance: float
    _known_sides: dict[tuple[Rule, int], Any] = dataclasses.field(default_factory=dict)  # a cache of `_sides`

    @staticmethod
    def of(
        constraints: Any, equalities: Any, tolerance: Any, fun: Any = None, arguments: int = 0, noisy: bool = False
    ) -> "Constraints":
        """Check the caller's arguments, and return them as rules.

        `fun` is the objective, which takes the point, then a key if it is `noisy`, and then this many `arguments`.
        """
        rules, objective = [], (fun, arguments, noisy)
        for name, given in _listed("constraints", constraints):
            is_own = given is True or callable(given)
            rules.append(_own_rule(name, given, -np.inf, *objective) if is_own else _scipy_rule(name, given))
        for name, given in _listed("equalities", equalities):
            if given is not True and not callable(given):
                raise TypeError(
                    f"{name} must be a function, a list of them or True; pass SciPy's constraints as constraints="
                )
            rules.append(_own_rule(name, given, 0.0, *objective))
        checks.require_fixed("constraint_tol", tolerance)
        return Constraints(tuple(rules), checks.number("constraint_tol", tolerance, at_least=0))

    @staticmethod
    def told(constraints: Any, equalities: Any, tolerance: Any) -> tuple["Constraints", list[Any]]:
        """Return the rules for constraint values that a caller passes to `tell`, and those values."""
        given = {"constraints": constraints, "equalities": equalities}
        values = [stacked(name, each) for name, each in given.items() if each is not None]
        return Constraints.of(constraints is not None, equalities is not None, tolerance), values

    def __bool__(self) -> bool:
        return bool(self.rules)

    @property
    def stand_alone(self) -> bool:
        """Return whether there are rules, and all can be evaluated without the objective and without a key."""
        return bool(self) and all(rule.function is not None and not rule.wiring.takes_key for rule in self.rules)

    def values(self, point: Any, key: Any, arguments: Sequence[Any], count: int | None = None) -> list[Any]:
        """Evaluate each rule at one point, or at a stack of `count` points. A rule without a function gives None."""
        found: list[Any] = []
        for rule in self.rules:
            if rule.function is None:
                found.append(None)
            elif rule.own_args is None:
                found.append(rule.wiring.call(rule.function, point, key, arguments))
            elif count is None:
                found.append(rule.function(point, *rule.own_args))
            else:
                points = (jax.tree.map(operator.itemgetter(row), point) for row in range(count))
                found.append(stacked(rule.name, [rule.function(x, *rule.own_args) for x in points]))
        return found

    def joined(self, result: Any, values: list[Any]) -> tuple[Any, list[Any]]:
        """Split the objective's `result`, and return its own value and `values` with the missing ones filled in."""
        names = [rule.name for rule in self.rules if rule.function is None]
        if not names:
            return result, values
        if not isinstance(result, tuple | list) or len(result) != 1 + len(names):
            raise TypeError(f"with {names[0]}=True, fun must return the tuple (value, {', '.join(names)})")
        returned = iter(result[1:])
        return result[0], [
            next(returned) if rule.function is None else own for rule, own in zip(self.rules, values, strict=True)
        ]

    def excesses(self, values: Sequence[Any], count: int | None = None) -> Any:
        """Return the excesses of the rules' values, as `[m]` or, for a stack, `[count, m]`. There may be none."""
        xp = namespace(values)
        parts = []
        for rule, own in zip(self.rules, values, strict=True):
            if not (leaves := _leaves(rule.name, own, count, xp)):
                continue
            flat = xp.concatenate([leaf for _, leaf in leaves], axis=-1)
            if (kind := (rule, flat.shape[-1])) not in self._known_sides:
                self._known_sides[kind] = list(self._sides(*kind))
            for sign, places, limit, slack in self._known_sides[kind]:
                if xp is jnp:  # an array of zeros in a trace would be examined as data that float32 may have lost
                    shape = (None,) * (flat.ndim - 1)
                    limit, slack = (each.astype(flat.dtype)[shape] if each.any() else 0 for each in (limit, slack))
                parts.append(sign * (flat[..., places] - limit) - slack)
        return xp.concatenate(parts, axis=-1) if parts else xp.zeros(0 if count is None else (count, 0))

    def names(self, values: Sequence[Any], count: int | None = None) -> tuple[str, ...]:
        """Return the name that messages use for each excess."""
        names = []
        for rule, own in zip(self.rules, values, strict=True):
            leaves = _leaves(rule.name, own, count, namespace(own))
            flat = [name + f"[{i}]" * (leaf.shape[-1] > 1) for name, leaf in leaves for i in range(leaf.shape[-1])]
            names += [flat[i] for _, places, _, _ in self._sides(rule, len(flat)) for i in places]
        return tuple(names)

    def sides_of_equalities(self, values: Sequence[Any], count: int | None = None) -> Any:
        """Return for each excess 1 or −1 if it is the upper or the lower side of an equality, and otherwise 0."""
        signs = []
        for rule, own in zip(self.rules, values, strict=True):
            size = sum(leaf.shape[-1] for _, leaf in _leaves(rule.name, own, count, namespace(own)))
            is_equality = np.broadcast_to(np.ravel(rule.lower) == np.ravel(rule.upper), size)
            signs += [sign * is_equality[i] for sign, places, _, _ in self._sides(rule, size) for i in places]
        return np.array(signs, int)

    def _sides(self, rule: Rule, size: int) -> Iterator[tuple[int, Any, Any, Any]]:
        """Yield, for the upper and the lower side, its sign and the indices, limits and tolerances of its values."""
        if any(np.size(side) not in (1, size) for side in (rule.lower, rule.upper)):
            limits = max(np.size(rule.lower), np.size(rule.upper))
            raise ValueError(f"{rule.name} gives {size} values, but its lb and ub have {limits}; make them match")
        lower, upper = (np.broadcast_to(np.ravel(side), size) for side in (rule.lower, rule.upper))
        for sign, limit in ((1, upper), (-1, lower)):
            if len(places := np.flatnonzero(np.isfinite(limit))):
                yield sign, places, limit[places], self.tolerance * (lower == upper)[places]


NONE = Constraints((), TOLERANCE)


def stacked(name: str, rows: Any) -> Any:
    """Stack a list or tuple of each point's values along a new leading axis. Anything else is returned as it is."""
    if not isinstance(rows, list | tuple) or not rows:
        return rows
    xp = namespace(rows)
    try:
        return jax.tree.map(lambda *leaves: xp.stack([checks.unmasked(leaf) for leaf in leaves]), *rows)
    except ValueError:
        raise ValueError(f"{name} must give equally many values at every point; use NaN where it fails") from None


def _leaves(name: str, values: Any, count: int | None, xp: Any) -> list[tuple[str, Any]]:
    """Check a rule's values, and return the name and the flattened array of each leaf that is not empty."""
    if count is None and type(values) is np.ndarray and values.size and values.dtype == np.float64:
        return [(name, values.reshape(-1))]
    if count is not None and isinstance(values, list) and not any(map(np.ndim, jax.tree.leaves(values))):
        values = stacked(name, values)
    leaves = []
    for path, leaf in jax.tree.leaves_with_path(values, is_leaf=lambda each: each is None):
        label = name + jax.tree_util.keystr(path)
        leaf = leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(checks.unmasked(leaf))
        if leaf.dtype.kind not in "iufV":
            remedy = "how far it is from holding" if leaf.dtype.kind == "b" else "NaN where it fails"
            raise TypeError(f"{label} must be real numbers, not of type {leaf.dtype}; return {remedy}")
        if not leaf.size:
            continue
        if count is not None and leaf.shape[:1] != (count,):
            raise ValueError(f"{label} must have a row for each of the {count} points, but it has shape {leaf.shape}")
        is_float = xp is jnp and leaf.dtype in (np.float32, np.float64)
        leaf = xp.asarray(leaf) if is_float else xp.asarray(leaf).astype(np.float64 if xp is np else np.float32)
        leaves.append((label, leaf.reshape(-1) if count is None else leaf.reshape(count, -1)))
    return leaves
