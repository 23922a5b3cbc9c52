"""What a search returns, and its file format."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from psajax.runtime.history import Columns
from psajax.solve.inputs.tree import Tree, as_scalar
from psajax.solve.results import archive
from psajax.solve.results.remarks import remarks
from psajax.state.status import Status

PER_RUN = (
    "fun",
    "nfev",
    "nit",
    "status",
    "success",
    "sigma",
    "spread",
    "popsize",
    "restarts",
    "feasible",
    "violation",
    "njev",
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """NumPy values. With `runs=` or a grid, every field has their axes in front.

    Attributes:
        x: the best feasible point evaluated, or else the least infeasible, in the structure of `x0`.
        fun: its value.
        mean: the centre of the best search. Under noise it is the better answer.
        nfev: evaluations made.
        njev: how many of those also gave derivatives.
        nit: generations made.
        status: why the run stopped, a `Status` code.
        success: the target was reached or, with no target, a search converged on `fun` and a review found nothing
            against that. Without a full covariance, two must have. Under noise only a target counts.
        sigma: the last step size.
        spread: the last `σ √(tr C / n)`.
        popsize: the last population size.
        restarts: searches begun after the first.
        feasible: `x` meets the constraints.
        violation: by how much it misses the worst one, beyond an equality's tolerance.
        history: with `history=True`, columns with an axis of generations after those of the runs.
        grid: the swept names and values, in the order of the axes. A function stands there by its name.
        reached_at: for each of the `milestones`, on a last axis, the number of the first evaluation that reached it,
            counted from 1, or infinity.
        residuals: of `least_squares`, at `x`.
    """

    x: Any
    fun: Any
    mean: Any
    nfev: Any
    nit: Any
    status: Any
    success: Any
    sigma: Any
    spread: Any
    popsize: Any
    restarts: Any
    history: Columns | None
    grid: dict[str, NDArray[Any]]
    _state: Columns  # what `resume=` goes on from, as `state/storage.py` names it
    _identity: dict[str, str]
    feasible: Any
    violation: Any
    _excesses: tuple[str, ...]  # the constraint behind each
    reached_at: Any = None
    njev: Any = 0
    residuals: Any = None
    _fit: Columns | None = None  # the covariance over the flattened coordinates, and the doubt about each

    @functools.cached_property
    def stderr(self) -> Any:
        """Of `least_squares`, shaped like `x`. It is infinite for a parameter that `message` names."""
        if self._fit is None:
            return None
        tree, errors = self._tree, np.sqrt(np.diagonal(self._fit["covariance"], axis1=-2, axis2=-1))
        return tree.assemble(tree.leaves(tree.unflatten(errors)), carry=False)

    @functools.cached_property
    def covariance(self) -> Any:
        """Of `least_squares`: a matrix if `x` is a vector, and in general shaped like the result of `jax.hessian`."""
        if self._fit is None:
            return None
        tree, axes = self._tree, np.ndim(self.fun)

        def row(block: Any) -> Any:
            columns = tree.unflatten(np.moveaxis(block, axes, -1))
            return tree.assemble(tree.leaves(columns), carry=False)

        return tree.assemble(
            [row(block) for block in tree.leaves(tree.unflatten(self._fit["covariance"]))], carry=False
        )

    @property
    def _tree(self) -> Tree:
        return Tree.of(self.x, np.ndim(self.fun))

    @functools.cached_property
    def message(self) -> Any:
        """`status` in words, with what else is worth knowing, such as the constraint that is missed."""
        messages = np.array([status.message for status in Status], dtype=object)[np.ravel(self.status)]
        for run, remark in remarks(self):
            messages[run] += f" {remark}"
        return messages.reshape(np.shape(self.status))[()]

    def __repr__(self) -> str:
        shape = np.shape(self.fun)
        if not shape:
            fields = ["message", "success", *["feasible"] * bool(self._excesses), "fun", "x"]
            fields += [*["stderr"] * (self._fit is not None), "nfev", *["njev"] * bool(self.njev), "nit", "restarts"]
            with np.printoptions(threshold=20):
                return "\n".join(f"{name:>8}: {getattr(self, name)}" for name in fields)
        codes, counts = np.unique(self.status, return_counts=True)
        endings = ", ".join(f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True))
        return (
            f"Result of shape {shape}: {np.mean(self.success):.1%} succeeded ({endings}); "
            f"median fun {np.median(self.fun):.6g}, median nfev {np.median(self.nfev):g}"
        )

    def to_columns(self) -> Columns:
        """Flat columns with a row a run, ready for `pandas.DataFrame`."""
        shape = np.shape(self.fun)
        index = np.indices(shape).reshape(len(shape), np.size(self.fun))
        columns = {name: values[axis] for (name, values), axis in zip(self.grid.items(), index, strict=False)}
        columns["run"] = index[-1] if len(shape) > len(self.grid) else np.zeros(np.size(self.fun), int)
        columns |= {name: np.ravel(getattr(self, name)) for name in PER_RUN}
        columns["status"] = np.array([status.name for status in Status])[columns["status"]]
        if self.reached_at is not None:
            reached = self.reached_at.reshape(np.size(self.fun), -1)
            columns |= {f"reached_at[{i}]": column for i, column in enumerate(reached.T)}
        for name in ("x", "mean", *["stderr"] * (self._fit is not None)):
            tree = Tree.of(self.x, len(shape))
            leaves = tree.leaves(getattr(self, name))
            flat = np.concatenate([leaf.reshape(np.size(self.fun), -1) for leaf in leaves], axis=1)
            columns |= {name + label: flat[:, i] for i, label in enumerate(tree.coordinate_names())}
        return columns

    def save(self, path: archive.Place) -> None:
        """Write atomically, without pickle. The file also serves as a checkpoint."""
        tree = Tree.of(self.x)
        groups = {
            "runs": {name: np.asarray(getattr(self, name)) for name in PER_RUN},
            "x": {str(i): leaf for i, leaf in enumerate(tree.leaves(self.x))},
            "mean": {str(i): leaf for i, leaf in enumerate(tree.leaves(self.mean))},
            "history": self.history or {},
            "grid": self.grid,
            "state": self._state,
            "milestones": {} if self.reached_at is None else {"reached_at": self.reached_at},
            "residuals": {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(self.residuals))},
            "fit": self._fit or {},
        }
        description = archive.describe_tree(tree.assemble(tree.leaves(self.x), carry=False))
        header = {"identity": self._identity, "tree": description, "excesses": self._excesses}
        archive.write(path, header | {"residuals": archive.describe_tree(self.residuals)}, groups)

    @staticmethod
    def load(path: archive.Place, like: Any = None) -> "Result":
        """Read a saved result or a checkpoint.

        Dicts, lists and tuples in `x` come back as they were. Other pytree nodes become dicts,
        unless `like`, such as `x0`, supplies the structure.
        """
        header, groups = archive.read(path)

        def point(group: str) -> Any:
            leaves = [as_scalar(leaf) for leaf in groups[group].values()]
            if like is None:
                return archive.build_tree(header["tree"], iter(leaves))
            return leaves[0] if header["tree"] == "leaf" else Tree.of(like).assemble(leaves)

        return Result(
            x=point("x"),
            mean=point("mean"),
            history=groups["history"] or None,
            grid=groups["grid"],
            _state=groups["state"],
            _identity=header["identity"],
            _excesses=tuple(header["excesses"]),
            reached_at=groups.get("milestones", {}).get("reached_at"),
            residuals=archive.build_tree(header["residuals"], map(as_scalar, groups["residuals"].values())),
            _fit=groups["fit"] or None,
            **as_fields(groups["runs"]),
        )


def as_fields(per_run: Columns) -> dict[str, Any]:
    """A single run's numbers become Python's."""
    if per_run["fun"].ndim:
        return dict(per_run)
    return {name: value.item() for name, value in per_run.items()} | {"status": Status(int(per_run["status"]))}
