"""An argument that has a value for each run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from psajax import checks
from psajax.runtime.context import require_concrete
from psajax.solve.inputs.tree import Tree, Vector, is_plain_sequence, searched

TAKEN_BY = ("x0", "sigma0", "lower", "upper", "bounds", "target", "max_evals", "milestones")

Reader = Callable[[str, Any], Vector]  # (its name in an error, one run's value) -> a flat vector of its numbers


@dataclasses.dataclass(frozen=True, eq=False)
class PerRun:
    values: Any

    def __repr__(self) -> str:
        return "per_run(...)"


def per_run(values: Any) -> PerRun:
    """Give each run its own `x0`, `sigma0`, `lower`, `upper`, `bounds`, `target`, `max_evals` or `milestones`.

    `values` is a list with an entry for each run, or an array or a pytree with a leading axis of runs, as `jax.vmap`
    returns it. In a sweep, run i has its value in every cell.
    """
    require_concrete(values)
    if hasattr(values, "iterrows"):
        values = [row for _, row in values.iterrows()]
    return PerRun(values.to_numpy() if hasattr(values, "to_numpy") else values)


def require_in_place(arguments: dict[str, Any], runs: Any) -> None:
    for name in (name for name, value in arguments.items() if isinstance(value, PerRun)):
        if name not in TAKEN_BY:
            remedy = "use run_args" if name in ("args", "run_args") else "for other settings use sweep"
            raise TypeError(f"{name} takes no per_run; only {', '.join(TAKEN_BY)} do; {remedy}")
        if runs is None:
            raise ValueError(f"{name} is per_run, which needs runs=N")


def example(name: str, value: Any, runs: int) -> Any:
    """The first run's value."""
    if not isinstance(value, PerRun):
        return value
    rows = _rows(name, value, runs)
    return rows[0] if isinstance(rows, list) else rows.tree.assemble([leaf[0] for leaf in rows.leaves])


def table(name: str, value: Any, runs: int, read: Reader) -> NDArray[np.float64]:
    """What `read` makes of a value that all runs share, or a row of that for each run. It only rearranges numbers."""
    if not isinstance(value, PerRun):
        return read(name, value)
    rows = _rows(name, value, runs)
    if isinstance(rows, list):
        found = [read(f"{name}[{run}]", row) for run, row in enumerate(rows)]
        if any(each.shape != found[0].shape for each in found):
            raise ValueError(f"{name} must have the same shape for every run")
        return np.stack(found)
    numbers = np.concatenate([checks.numbers(name, leaf, finite=False).reshape(runs, -1) for leaf in rows.leaves], 1)
    # Reading each number's place, and not each run's numbers, is as quick for a million runs.
    places = read(name, rows.tree.unflatten(np.arange(1.0, rows.tree.size + 1)))
    is_given = np.isfinite(places)
    return np.where(is_given, numbers[:, np.where(is_given, places, 1).astype(int) - 1], places)


@dataclasses.dataclass(frozen=True)
class _Stacked:
    tree: Tree
    leaves: list[Any]


def _as_array(value: Any) -> Any:
    """If it is a table of numbers."""
    if is_plain_sequence(value):
        try:
            return checks.numbers("", value, finite=False)
        except ValueError:
            pass
    return value


def _rows(name: str, given: PerRun, runs: int) -> list[Any] | _Stacked:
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
    return _Stacked(Tree.of(values, leading=1), [np.asarray(leaf) for leaf in leaves])
