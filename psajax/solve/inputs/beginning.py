"""This module checks what each run begins with: its key, mean, σ, covariance, injected points and features."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax import checks
from psajax.arrays import is_repeated, namespace
from psajax.batch import validity
from psajax.compiler import Program, without_hangs
from psajax.features.optional import Feature
from psajax.features.registry import FEATURES
from psajax.features.start import first_state, usable_deviation
from psajax.generation.structure import Structure
from psajax.kernels.draws import wrap_keys
from psajax.solve.inputs import bounds, labels, logarithms, per_run, seeds, starts
from psajax.solve.inputs.grid import Grid
from psajax.solve.inputs.space import Space
from psajax.solve.inputs.tree import as_point
from psajax.solve.request import Request
from psajax.state.run import State


@dataclasses.dataclass(frozen=True, eq=False)
class InitialValues:
    """These are the arrays from which `first_states` makes the runs."""

    space: Space
    keys: Any  # [seeds, 2]
    means: Any  # [seeds, n]
    given_sigma: Any  # [n] or [seeds, n]
    swept_sigma: NDArray[Any] | None  # [runs]; in a sweep of `sigma0` it replaces `given_sigma`
    runs: int
    converts_sigma: bool  # σ is in the caller's units, but some coordinates are searched as logarithms
    cov: Any
    injected: Any
    features: Mapping[Feature, Any]  # each with a row of numbers for each seed

    @staticmethod
    def of(request: Request, grid: Grid, space: Space, structure: Structure, start: Program | None) -> "InitialValues":
        """Check the arguments that say where runs begin. `start` draws a mean from a key, if `x0` is random."""
        seed = (request.drawn_seed or seeds.fresh_seed()) if request.seed is None else request.seed
        keys, start_keys = seeds.run_keys(seed, grid.seeds)
        means, is_swept = _first_means(request, space, start, start_keys), "sigma0" in grid.values
        beginning = InitialValues(
            space,
            keys,
            means,
            _first_sigma(request, space, means, is_swept),
            grid.for_each_run("sigma0") if is_swept else None,
            math.prod(grid.shape),
            bool(space.logs.any()) and (is_swept or request.sigma0 is not None),
            _first_cov(request.cov0, space, diagonal=not structure.form.takes_matrix),
            _injected_points(request.inject, space),
            _features(request, grid.seeds),
        )
        if not checks.is_traced((means, beginning.sigma, beginning.cov)):
            beginning._check_resolution(beginning.scales if is_swept else beginning.scales[:1])
        return beginning

    @property
    def sigma(self) -> Any:
        """Return the part of σ that differs between coordinates or seeds."""
        return self.given_sigma if self.swept_sigma is None else np.ones_like(self.given_sigma)

    @property
    def scales(self) -> NDArray[Any]:
        """Return each run's factor on `sigma`, which is 1 unless `sigma0` is swept."""
        return np.broadcast_to(1.0, self.runs) if self.swept_sigma is None else self.swept_sigma

    def _as_searched(self, sigma: Any, means: Any) -> Any:
        return logarithms.deviations(sigma, means, self.space.logs) if self.converts_sigma else sigma

    @property
    def widths(self) -> Any:
        """Return about how wide each seed's first search is, in the searched coordinates."""
        return self._as_searched(self.scales.max() * self.sigma, self.means)

    def arrays(self, runs: NDArray[Any], shares_rows: bool) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the arrays that these runs share, and those with a row for each.

        With `shares_rows`, a start that all runs have in common is among the first, and so goes to a device only once.
        """
        seed, dtype = runs if len(self.scales) == len(self.keys) else runs % len(self.keys), self.space.dtype
        lower, upper = self.space.bounds() or (None, None)
        with np.errstate(over="ignore"):
            numbers = [table[seed].astype(dtype) for table in self.features.values()]
        own = {"key": self.keys.take(seed, axis=0), "numbers": numbers}
        shared = {"cov": self.cov, "injected": self.injected}
        for name, each, rows in (("mean", self.means, seed), ("scale", self.scales, runs)):
            if shares_rows and is_repeated(each) and not self.converts_sigma:
                shared[name] = np.asarray(each[0], dtype)
            else:
                own[name] = each[rows].astype(dtype, copy=False)
        vectors = {"sigma": self.sigma.astype(dtype), "lower": lower, "upper": upper}
        own |= {name: each[seed] for name, each in vectors.items() if each is not None and each.ndim > 1}
        if self.converts_sigma:
            sigma = self.scales[runs, None] * namespace(self.sigma).broadcast_to(self.sigma, self.means.shape)[seed]
            own["sigma"] = self._as_searched(sigma, own["mean"]).astype(dtype)
            own["scale"] = np.ones_like(own["scale"])
        return shared | {name: each for name, each in vectors.items() if name not in own}, own

    def _check_resolution(self, scales: NDArray[Any]) -> None:
        """Refuse a σ that the dtype cannot hold, and warn of one that is lost in the rounding of the start."""
        space, dtype = self.space, self.space.dtype
        smallest, largest = (self._as_searched(each * self.sigma, self.means) for each in (scales.min(), scales.max()))
        with np.errstate(over="ignore"):
            checks.numbers(f"sigma0 in {dtype}", largest.astype(dtype))
            checks.numbers(f"sigma0 in {dtype}", smallest.astype(dtype), above=0)
        remedy = "use dtype='float64' or shift x" if dtype == np.float32 else "shift x towards 0"
        if self.cov is not None:
            smallest = smallest * np.sqrt(self.cov if self.cov.ndim == 1 else np.diag(self.cov))
        size = np.abs(self.means[:1] if is_repeated(self.means) and smallest.ndim == 1 else self.means)
        floor = usable_deviation(smallest, size if smallest.ndim > 1 else size.max(axis=0))
        for i in map(tuple, np.argwhere((smallest < floor) & ~space.whole[space.free])[:1]):
            at = space.tree.coordinate_name(space.free[i[-1]]) + checks.in_run(i)
            warnings.warn(
                f"sigma0 = {smallest[i]:g} is below the rounding of x0{at} in {dtype}, so the search starts with "
                f"{floor[i]:.2g}; for finer steps {remedy}",
                stacklevel=2,
            )


def _first_means(request: Request, space: Space, start: Program | None, keys: Any) -> Any:
    """Return each seed's start in the searched coordinates, drawn from its key if `x0` is random."""
    if start is None:
        flat = per_run.table("x0", request.x0, len(keys), lambda name, x: space.tree.flatten(name, as_point(x)))
        mean = space.free_part("x0", flat)
        return namespace(mean).broadcast_to(mean, (len(keys), space.dim))
    drawn = checks.numbers("x0(key)", starts.drawn(start, keys))
    held = space.lower == space.upper
    return space.free_part("x0(key)", namespace(drawn, held).where(held, space.lower, drawn))


def _first_sigma(request: Request, space: Space, means: Any, is_swept: bool) -> Any:
    """Return `sigma0` for the free coordinates, or derive it from the bounds if the caller gave none."""
    if is_swept and isinstance(request.sigma0, per_run.PerRun):
        raise ValueError("sigma0 is both in grid and per_run; give it once")
    if request.sigma0 is not None or is_swept:
        read = functools.partial(space.tree.per_coordinate, above=0)
        flat = per_run.table("sigma0", 1 if request.sigma0 is None else request.sigma0, len(means), read)
        return checks.numbers("sigma0", flat, above=0)[..., space.free]
    lower, upper = space.cells()
    means = means if lower.ndim > 1 or isinstance(request.x0, per_run.PerRun) else means[0]
    sigma = bounds.suggested_sigma(space.searched(lower), space.searched(upper), means)
    if space.logs.any():
        # A lower bound of 0 gives the logarithms no finite range. So the range is taken to reach as far below x0 as
        # above it, and at least a decade each way.
        xp = namespace(sigma)
        half = xp.maximum(space.searched(upper) - means, np.log(10)) / 2
        sigma = xp.where(space.logs & (lower[..., space.free] == 0), half, sigma)
    if not checks.is_traced(lower):
        reaches = np.isfinite(upper) & (np.isfinite(lower) | (space.on_log_scale & (lower == 0)))
        for i in space.free[~np.atleast_2d(reaches[..., space.free]).all(axis=0)][:1]:
            raise ValueError(
                f"sigma0 is needed, since x0{space.tree.coordinate_name(i)} has no finite range to take it from; "
                "give about how far the optimum may be from x0"
            )
    return sigma


def _first_cov(cov0: Any, space: Space, diagonal: bool) -> Any:
    """Check `cov0`, and return its part for the free coordinates, or None."""
    if cov0 is None:
        return None
    tree, free = space.tree, space.free
    cov = checks.covariance(labels.square_in_order("cov0", cov0, tree.coordinate_labels()), tree.size, diagonal, "cov0")
    if tree.is_reordered and not (labels.of(cov0) or isinstance(cov0, Mapping)):
        parts = [cov] if diagonal else [cov.diagonal(), cov[~np.eye(len(cov), dtype=bool)]]
        if checks.is_traced(cov) or any(len(np.unique(part)) > 1 for part in parts):
            raise ValueError(tree.order_error("cov0", "it with pandas labels, or sort the keys of x0"))
    return (cov[free] if diagonal else cov[np.ix_(free, free)]).astype(space.dtype)


def _injected_points(points: Any, space: Space) -> Any:
    """Check `inject`, which is one point or several, and return the points as rows of searched coordinates."""
    if hasattr(points, "iterrows") and not (space.tree.is_array and points.shape == space.tree.shapes[0]):
        points = [row for _, row in points.iterrows()]
    if callable(points) or (isinstance(points, dict) and points) or labels.of(points):
        points = [points]
    if points is None or not len(points):
        return None
    if space.tree.is_array and np.shape(jax.tree.map(_as_shape, points)) == space.tree.shapes[0]:
        points = [points]
    rows = [space.tree.flatten("inject", as_point(point)) for point in points]
    return space.free_part("inject", namespace(rows).stack(rows)[:, None])[:, 0]  # they must suit every seed's bounds


def _as_shape(leaf: Any) -> Any:
    return np.zeros(leaf.shape) if checks.is_traced(leaf) else leaf


def _features(request: Request, seeds: int) -> dict[Feature, Any]:
    """Return each feature that the request uses, with a row of its numbers for each seed."""
    found = {}
    for name, feature in FEATURES.items():
        if (value := request.given(name)) is not None:
            table = per_run.table(name, value, seeds, feature.read)
            table = -table if feature.takes_values and request.maximize else table
            found[feature] = namespace(table).broadcast_to(table, (seeds, table.shape[-1]))
    return found


@without_hangs
def first_states(
    structure: Structure, features: tuple[Feature, ...], is_checked: bool, shared: dict[str, Any], own: dict[str, Any]
) -> State:
    """Make the runs' first states from the result of `InitialValues.arrays`.

    Traced arrays cannot have been checked. Without `is_checked`, a bad value therefore gives its run the status
    `INVALID_INPUT`.
    """

    def first(
        key: Array,
        mean: Array,
        scale: Array,
        sigma: Array,
        cov: Any,
        lower: Any,
        upper: Any,
        injected: Any,
        numbers: Any,
    ) -> State:
        if not (is_checked or lower is None):  # the bounds of logarithms have been moved inwards
            mean, injected = jax.tree.map(lambda x: x.clip(lower, upper), (mean, injected))
        start = (mean, scale * sigma, cov, None if lower is None else (lower, upper), injected)
        start, is_valid = (start, None) if is_checked else validity.sanitized_start(*start)
        state: State = first_state(structure, wrap_keys(key), *start)
        for feature, its_numbers in zip(features, numbers, strict=True):
            state = feature.set_up(state, its_numbers)
        return state if is_valid is None else validity.failed_unless(is_valid, state)

    return jax.vmap(lambda own: first(**shared, **own))(own)
