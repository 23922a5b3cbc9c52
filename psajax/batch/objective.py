"""This module evaluates a JAX objective, held as a traced program and its data, at tiles of candidates."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from psajax.arrays import example
from psajax.batch import chunks
from psajax.compiler import Program
from psajax.generation import sampling
from psajax.generation.records import Offers, Sampler, Tile
from psajax.kernels import draws
from psajax.kernels.hints import computed_once, for_cpu, is_single_run


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Data:
    """Data holds an evaluator's arrays. Those marked `per_run` have a leading axis of runs; the others are shared."""

    leaves: tuple[Array, ...] = ()
    per_run: tuple[bool, ...] = dataclasses.field(default=(), metadata={"static": True})

    @staticmethod
    def of(shared: tuple[Array, ...], own: tuple[Array, ...] = ()) -> "Data":
        """Build the data from arrays that all runs share, followed by arrays with a row for each run."""
        return Data((*shared, *own), (False,) * len(shared) + (True,) * len(own))

    def pairs(self) -> list[tuple[Array, bool]]:
        """Return each array together with whether it has an axis of runs."""
        return list(zip(self.leaves, self.per_run, strict=True))

    def after(self, constants: tuple[Array, ...]) -> "Data":
        """Return the data with these shared arrays in front."""
        return Data((*constants, *self.leaves), (False,) * len(constants) + self.per_run)

    def examples(self) -> tuple[Any, ...]:
        """Return arguments like those of one run, with which to trace a function."""
        return tuple(example(leaf.shape[1:], leaf.dtype) if own else leaf for leaf, own in self.pairs())

    def of_run(self, run: Array) -> tuple[Array, ...]:
        """Return the arrays of one run. An array with fewer rows than there are runs is repeated cyclically."""
        return tuple(leaf[run % len(leaf)] if own else leaf for leaf, own in self.pairs())

    def of_runs(self, run: Array) -> tuple[Array, ...]:
        """Return the arrays for several runs, with one row for each entry of `run` in those that are not shared."""
        return tuple(leaf.at[run].get(mode="clip") if own else leaf for leaf, own in self.pairs())

    @property
    def bytes_of_a_run(self) -> int:
        """Return the size of one run's own data, which are copied for each of its lanes."""
        return sum(leaf.size // len(leaf) * leaf.dtype.itemsize for leaf, own in self.pairs() if own)

    @property
    def axes(self) -> tuple[int | None, ...]:
        """Return the `in_axes` with which `vmap` maps the arrays over the runs."""
        return tuple(0 if own else None for own in self.per_run)


class Offer(NamedTuple):
    """An Offer is something that an objective can compute besides its value, such as a gradient.

    Its program takes `constants` hoisted arrays, the point and the objective's arguments.
    """

    name: str
    program: Program
    constants: int
    # If true, the program returns a vector that begins with the value, so an exchange may ask for it instead.
    replaces_value: bool = False


@dataclasses.dataclass(frozen=True)
class Objective:
    """An Objective is the evaluator that calls the caller's traced function.

    The program returns one point's value, followed by any further outputs that a stage ranks the point by. It takes
    `constants` hoisted arrays, the point, a key if `noisy`, and the arguments. The data hold those constants, then the
    constants of each offer, and then the arguments.
    """

    program: Program
    constants: int
    noisy: draws.Noisy = False
    mesh: Any = None  # set if the program itself is spread over devices
    extras: tuple[Offer, ...] = ()

    @property
    def dtype(self) -> Any:
        return self.program.types[0].dtype

    @property
    def effects(self) -> frozenset[Any]:
        return self.program.effects

    @property
    def has_variable_cost_points(self) -> bool:
        """Say whether runs may evaluate single points with a program whose loops vary in length with the point."""
        return any(offer.replaces_value and offer.program.has_while_loop for offer in self.extras)

    def _callable(self, program: Program) -> Callable[..., Any]:
        """Return the function that calls a program. On a CPU, a program with loops may take its points one by one."""
        is_plain = for_cpu() and self.mesh is None and jax.sharding.get_abstract_mesh().empty
        return program.point_by_point if is_plain and self.has_variable_cost_points else program

    def _arguments(self, leaves: tuple[Array, ...]) -> tuple[Array, ...]:
        """Return the objective's arguments, which follow all constants in the data."""
        return leaves[self.constants + sum(offer.constants for offer in self.extras) :]

    def function(self, x: Array, key: Array | None, leaves: tuple[Array, ...]) -> Array:
        """Evaluate the objective at one point, given one run's data."""
        value: Array = self._callable(self.program)(leaves[: self.constants], x, key, self._arguments(leaves))
        return value

    def offers(self, data: Data, run: Array) -> Offers:
        """Return each offer by name, as a function of points `[n, lanes]` that works within the memory."""

        def in_lanes(offer: Offer, start: int, x: Array) -> Any:
            def at(x: Array, leaves: tuple[Array, ...]) -> Any:
                constants = leaves[start : start + offer.constants]
                return self._callable(offer.program)(constants, x, self._arguments(leaves))

            def of_lanes(cut: Any) -> Any:
                return jax.vmap(at, (1, data.axes), -1)(cut(x, 1), data.of_runs(cut(run, 0)))

            chunks.require_room(offer.program, for_cpu())
            estimate = len(run) * (offer.program.peak_bytes + data.bytes_of_a_run)
            return chunks.within_memory(of_lanes, len(run), -1, x, estimate, for_cpu())

        offers, start = {}, self.constants
        for offer in self.extras:
            offers[offer.name], start = functools.partial(in_lanes, offer, start), start + offer.constants
        return offers

    def candidates(self, data: Data, sampler: Sampler, run: Array, rows: Array) -> Tile:
        return sampling.sample(sampler, rows)

    def tile(self, data: Data, sampler: Sampler, run: Array, rows: Array) -> tuple[Tile, Array]:
        tile = self.candidates(data, sampler, run, rows)
        keys = draws.noise_keys(self.noisy, sampler.key, sampler.generation, rows)
        return tile, self.values(data, run, tile.x, keys)

    def values(self, data: Data, run: Array, x: Array, keys: Array | None) -> Array:
        """Evaluate the points `x [n, rows, lanes]`, in chunks if the memory requires that.

        For a single run, `x` should come from `materialised_tile`.
        """
        (_, rows, lanes), of_a_lane = x.shape, x.shape[1] * self.program.peak_bytes

        def of_lanes(cut: Any) -> Array:
            points, own_keys, own_run = cut((x, keys, run), -1)

            def of_rows(cut: Any) -> Array:
                return self._values_at_once(data, own_run, cut(points, 1), cut(own_keys, 0))

            # The rows are cut into chunks only if even a single lane needs too much memory.
            return chunks.within_memory(of_rows, rows, 0, x, of_a_lane * (len(own_run) == 1), for_cpu())  # type: ignore[no-any-return]

        chunks.require_room(self.program, for_cpu())
        return chunks.within_memory(of_lanes, lanes, 1, x, lanes * (of_a_lane + data.bytes_of_a_run), for_cpu())  # type: ignore[no-any-return]

    def _values_at_once(self, data: Data, run: Array, x: Array, keys: Array | None) -> Array:
        """Evaluate all the points `x [n, rows, lanes]` in one vectorised call."""
        leaves, key_axis = data.of_runs(run), None if self.noisy == draws.SHARED else 0
        if keys is not None and key_axis is None:
            keys = keys[0]  # with one key for all rows, an episode or a minibatch is drawn only once
        if is_single_run(x):
            leaves = tuple(leaf[0] if own else leaf for leaf, own in zip(leaves, data.per_run, strict=True))
            points, keys = x[..., 0], jax.tree.map(lambda each: each[..., 0], keys)
            values = jax.vmap(self.function, (1, key_axis, None))(points, keys, leaves)
            return computed_once(values.astype(points.dtype))[:, None]
        over_lanes = jax.vmap(self.function, (1, 0, data.axes))
        return jax.vmap(over_lanes, (1, key_axis, None))(x, keys, leaves).astype(x.dtype)
