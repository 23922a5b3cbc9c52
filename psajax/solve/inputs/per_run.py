"""This module defines `per_run`, and reads the arguments that may have a different value for each run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from psajax import checks
from psajax.arrays import namespace
from psajax.features.registry import FEATURES
from psajax.solve.inputs.arguments import leaves_of
from psajax.solve.inputs.tree import Tree, Vector, is_plain_sequence, searched

TAKEN_BY = ("x0", "sigma0", "lower", "upper", "bounds", "target", "max_evals")

# A reader takes the name to use in errors and one run's value, and returns that value's numbers as a flat vector.
Reader = Callable[[str, Any], Vector]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PerRun:
    """This wrapper marks an argument as having one value for each run. `per_run` makes it."""

    values: Any

    def __repr__(self) -> str:
        return "per_run(...)"


def per_run(values: Any) -> PerRun:
    """Mark an argument of `minimize` or `sweep` as having its own value for each run.

    It serves `x0`, `sigma0`, `lower`, `upper`, `bounds`, `target`, `max_evals` and `milestones`, and the call must set
    `runs`. For the objective's data use `run_args` instead. In a sweep, run i has its value in every cell.

    Args:
        values: A list with an entry for each run, a pandas object with a row for each, or an array or a pytree with a
            leading axis of runs, as `jax.vmap` returns it.

    Returns:
        A wrapper to pass in place of the argument.

    Example:
        >>> import psajax
        >>> starts = psajax.per_run([[3.0, 4.0], [-3.0, 4.0], [3.0, -4.0], [-3.0, -4.0]])
        >>> result = psajax.minimize(psajax.functions.sphere, starts, 1.0, method="cma", runs=4, target=1e-6)
        >>> result.success.tolist()
        [True, True, True, True]
    """
    if hasattr(values, "iterrows"):
        values = [row for _, row in values.iterrows()]
    return PerRun(values.to_numpy() if hasattr(values, "to_numpy") else values)


def require_allowed(arguments: dict[str, Any], runs: Any) -> None:
    """Raise an error if `per_run` wraps an argument that does not take it, or is used without `runs`."""
    for name in (name for name, value in arguments.items() if isinstance(value, PerRun)):
        if name not in (takers := (*TAKEN_BY, *FEATURES)):
            remedy = "use run_args" if name in ("args", "run_args") else "for other settings use sweep"
            raise TypeError(f"{name} takes no per_run; only {', '.join(takers)} do; {remedy}")
        if runs is None:
            raise ValueError(f"{name} is per_run, which needs runs=N")


def example(name: str, value: Any, runs: int) -> Any:
    """Return the first run's value of an argument, whether or not the runs have their own."""
    if not isinstance(value, PerRun):
        return value
    rows = _rows(name, value, runs)
    return rows[0] if isinstance(rows, list) else rows.tree.assemble([leaf[0] for leaf in rows.leaves])


def table(name: str, value: Any, runs: int, read: Reader) -> Any:
    """Read an argument into a flat vector if all runs share it, or into a table with a row for each run.

    `read` only rearranges numbers. So when the value is traced or has many rows, `read` is called once on the numbers'
    positions, and its answer is used to index the numbers themselves.
    """
    if not isinstance(value, PerRun):
        if not checks.is_traced(list(leaves_of(value))):
            return read(name, value)
        return _by_places(name, read, *numbered(value))
    rows = _rows(name, value, runs)
    if isinstance(rows, list):
        found = [table(f"{name}[{run}]", row, runs, read) for run, row in enumerate(rows)]
        if any(each.shape != found[0].shape for each in found):
            raise ValueError(f"{name} must have the same shape for every run")
        return namespace(found).stack(found)
    columns = [checks.numbers(name, leaf, finite=False).reshape(runs, -1) for leaf in rows.leaves]
    places = rows.tree.unflatten(np.arange(1.0, rows.tree.size + 1))
    return _by_places(name, read, places, namespace(columns).concatenate(columns, 1))


def numbered(value: Any) -> tuple[Any, Any]:
    """Return a copy of `value` with each number replaced by its position from 1, and the numbers as a flat vector."""
    tree = Tree.of(value)
    return tree.unflatten(np.arange(1.0, tree.size + 1)), tree.flatten_traced(value, float)


def _by_places(name: str, read: Reader, places: Any, numbers: Any) -> Any:
    """Rearrange `numbers` as `read` rearranges their positions. An infinite or NaN entry that `read` adds stays."""
    found = read(name, places)
    is_given = np.isfinite(found)
    return namespace(numbers).where(is_given, numbers[..., np.where(is_given, found, 1).astype(int) - 1], found)


@dataclasses.dataclass(frozen=True)
class _Stacked:
    """This holds the values of all runs as leaves with a leading axis of runs, and the structure of one run's value."""

    tree: Tree
    leaves: list[Any]


def _as_array(value: Any) -> Any:
    """Convert a nested list or tuple of numbers to an array, and return anything else unchanged."""
    if is_plain_sequence(value):
        try:
            return checks.numbers("", value, finite=False)
        except ValueError:
            pass
    return value


def _rows(name: str, given: PerRun, runs: int) -> list[Any] | _Stacked:
    """Return the runs' values as a list or as stacked leaves, after checking that there is one for each run."""
    values = _as_array(given.values)
    is_sequence = type(values) in (list, tuple)
    if is_sequence and len(values) == runs:
        return list(values)
    if not is_sequence:
        values = jax.tree.map(_as_array, values, is_leaf=is_plain_sequence)
    leaves = [leaf for leaf, is_searched in zip(jax.tree.leaves(values), searched(values), strict=True) if is_searched]
    if not leaves or any(np.shape(leaf)[:1] != (runs,) for leaf in leaves):
        found = f"{len(values)} entries" if is_sequence else f"the shapes {[np.shape(leaf) for leaf in leaves]}"
        raise ValueError(f"{name} is per_run, so it needs a leading axis of runs = {runs}, but it has {found}")
    return _Stacked(Tree.of(values, leading=1), [namespace(leaf).asarray(leaf) for leaf in leaves])
