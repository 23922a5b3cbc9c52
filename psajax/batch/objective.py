"""A JAX objective as a traced program, with its data."""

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
from psajax.kernels.hints import computed_once, for_cpu, is_alone


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Data:
    """An evaluator's arrays. Those marked `per_run` have a leading axis of runs; the others are shared."""

    leaves: tuple[Array, ...] = ()
    per_run: tuple[bool, ...] = dataclasses.field(default=(), metadata={"static": True})

    @staticmethod
    def of(shared: tuple[Array, ...], own: tuple[Array, ...] = ()) -> "Data":
        return Data((*shared, *own), (False,) * len(shared) + (True,) * len(own))

    def pairs(self) -> list[tuple[Array, bool]]:
        return list(zip(self.leaves, self.per_run, strict=True))

    def after(self, constants: tuple[Array, ...]) -> "Data":
        """Return the data with these shared arrays in front."""
        return Data((*constants, *self.leaves), (False,) * len(constants) + self.per_run)

    def examples(self) -> tuple[Any, ...]:
        """Return arguments like those of one run, with which to trace a function."""
        return tuple(example(leaf.shape[1:], leaf.dtype) if own else leaf for leaf, own in self.pairs())

    def of_run(self, run: Array) -> tuple[Array, ...]:
        """Those that are shorter than the runs repeat."""
        return tuple(leaf[run % len(leaf)] if own else leaf for leaf, own in self.pairs())

    def of_runs(self, run: Array) -> tuple[Array, ...]:
        return tuple(leaf.at[run].get(mode="clip") if own else leaf for leaf, own in self.pairs())

    @property
    def bytes_of_a_run(self) -> int:
        """The size of one run's own data, which are copied for each of its lanes."""
        return sum(leaf.size // len(leaf) * leaf.dtype.itemsize for leaf, own in self.pairs() if own)

    @property
    def axes(self) -> tuple[int | None, ...]:
        """For `vmap` over the runs."""
        return tuple(0 if own else None for own in self.per_run)


class Offer(NamedTuple):
    """Something more that an objective can compute. The program takes its constants, the point and the arguments."""

    name: str
    program: Program
    constants: int
    replaces_value: bool = False  # it gives a vector that begins with the value, and an exchange may ask for it


@dataclasses.dataclass(frozen=True)
class Objective:
    """One point's value, followed by any further outputs that a stage ranks it by.

    The program takes `constants` hoisted arrays, the point, a key if `noisy`, and arguments. The data hold those
    constants, then those of each offer, and then the arguments.
    """

    program: Program
    constants: int
    noisy: draws.Noisy = False
    mesh: Any = None  # if the program itself is spread over devices
    extras: tuple[Offer, ...] = ()

    @property
    def dtype(self) -> Any:
        return self.program.types[0].dtype

    @property
    def effects(self) -> frozenset[Any]:
        return self.program.effects

    @property
    def has_lone_points_in_loops(self) -> bool:
        """Each run asks for one point at a time, whose cost depends on the point."""
        return any(offer.replaces_value and offer.program.has_open_loop for offer in self.extras)

    def _callable(self, program: Program) -> Callable[..., Any]:
        is_plain = for_cpu() and self.mesh is None and jax.sharding.get_abstract_mesh().empty
        return program.point_by_point if is_plain and self.has_lone_points_in_loops else program

    def _arguments(self, leaves: tuple[Array, ...]) -> tuple[Array, ...]:
        return leaves[self.constants + sum(offer.constants for offer in self.extras) :]

    def function(self, x: Array, key: Array | None, leaves: tuple[Array, ...]) -> Array:
        value: Array = self._callable(self.program)(leaves[: self.constants], x, key, self._arguments(leaves))
        return value

    def offers(self, data: Data, run: Array) -> Offers:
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
        """At `x [n, rows, lanes]`, which for a lone run should be a `materialised_tile`."""
        (_, rows, lanes), of_a_lane = x.shape, x.shape[1] * self.program.peak_bytes

        def of_lanes(cut: Any) -> Array:
            points, own_keys, own_run = cut((x, keys, run), -1)

            def of_rows(cut: Any) -> Array:
                return self._values_at_once(data, own_run, cut(points, 1), cut(own_keys, 0))

            # The rows are cut only once a single lane is too much.
            return chunks.within_memory(of_rows, rows, 0, x, of_a_lane * (len(own_run) == 1), for_cpu())  # type: ignore[no-any-return]

        chunks.require_room(self.program, for_cpu())
        return chunks.within_memory(of_lanes, lanes, 1, x, lanes * (of_a_lane + data.bytes_of_a_run), for_cpu())  # type: ignore[no-any-return]

    def _values_at_once(self, data: Data, run: Array, x: Array, keys: Array | None) -> Array:
        leaves, key_axis = data.of_runs(run), None if self.noisy == draws.SHARED else 0
        if keys is not None and key_axis is None:
            keys = keys[0]  # so an episode's chances, or a minibatch, are drawn once for all rows
        if is_alone(x):
            leaves = tuple(leaf[0] if own else leaf for leaf, own in zip(leaves, data.per_run, strict=True))
            points, keys = x[..., 0], jax.tree.map(lambda each: each[..., 0], keys)
            values = jax.vmap(self.function, (1, key_axis, None))(points, keys, leaves)
            return computed_once(values.astype(points.dtype))[:, None]
        over_lanes = jax.vmap(self.function, (1, 0, data.axes))
        return jax.vmap(over_lanes, (1, key_axis, None))(x, keys, leaves).astype(x.dtype)
