"""This module defines where a generation's values come from: from an `Objective`, or from the caller through `tell`."""

import dataclasses
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from psajax.batch.objective import Data
from psajax.generation import foreign, sampling
from psajax.generation.records import Offers, Sampler, Tile
from psajax.kernels.lanes import where_or


class Evaluator(Protocol):
    """An Evaluator supplies candidates and their values. In its methods, `run` is each lane's row in the data."""

    @property
    def effects(self) -> frozenset[Any]:
        """Return the JAX side effects of evaluating, such as callbacks."""

    def candidates(self, data: Data, sampler: Sampler, run: Array, rows: Array) -> Tile:
        """Return the candidates in these rows without evaluating them."""

    def tile(self, data: Data, sampler: Sampler, run: Array, rows: Array) -> tuple[Tile, Array]:
        """Return the candidates in these rows, and their values `[rows, lanes]` or outputs `[rows, lanes, 1 + m]`."""

    def offers(self, data: Data, run: Array) -> Offers:
        """Return the functions that the objective can compute besides its values, by name."""


@dataclasses.dataclass(frozen=True)
class Told:
    """Told is the evaluator for values that the caller computed.

    Its data are the candidates `[rows, n]`, and their values `[rows]` or outputs `[rows, 1 + m]`.
    """

    effects: frozenset[Any] = frozenset()

    def candidates(self, data: Data, sampler: Sampler, run: Array, rows: Array) -> Tile:
        return self.tile(data, sampler, run, rows)[0]

    def tile(self, data: Data, sampler: Sampler, run: Array, rows: Array) -> tuple[Tile, Array]:
        x, values = (
            (leaf if own else leaf[None]).at[run[None], rows].get(mode="clip").astype(sampler.mean.dtype)
            for leaf, own in data.pairs()
        )
        x = jnp.moveaxis(x, -1, 0)
        return foreign.adopt(sampler, sampling.sample(sampler, rows), x, rows < sampler.popsize), where_defined(
            x, values
        )

    def offers(self, data: Data, run: Array) -> Offers:
        return {}


def where_defined(x: Array, values: Array) -> Array:
    """Return the values, with +inf for each candidate that has a coordinate that is not finite."""
    is_finite = jnp.isfinite(x).all(axis=0)
    return where_or(is_finite if values.ndim == 2 else is_finite[..., None], values, jnp.inf)
