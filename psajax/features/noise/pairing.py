"""This module implements `noisy="paired"`, in which two opposite candidates share an episode or a minibatch.

The difference between their values then owes nothing to the luck of that episode.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from psajax.core.weights import Weighting
from psajax.features.noise.steps import ByDirection, strided
from psajax.features.pacing import GENERATIONS
from psajax.features.restarts.state import progress_of
from psajax.generation.records import Sampler, Values
from psajax.generation.stage import Stage
from psajax.generation.structure import Structure
from psajax.kernels.draws import first_of_pair
from psajax.kernels.lanes import where_or
from psajax.state.params import Params
from psajax.state.run import State
from psajax.state.search import Search

# Factors on the mean's step: long steps leave poor optima, and short ones settle.
_FIRST_STRIDE, _LAST_STRIDE = 2.5, 0.5
_LARGEST_WEIGHT = 4  # a pair's weight is capped at this multiple of the mean lead
_ON_A_TIE = 1e-6  # a tiny weight, so that a generation of ties takes a random step, as CSA expects


@dataclasses.dataclass(frozen=True)
class Pairs(Stage):
    """This stage draws candidates in opposite pairs, and shortens the mean's step as a search ages."""

    name: ClassVar[str] = "pairs"
    place: ClassVar[int] = 10
    collapses: ClassVar[bool] = True  # σ may collapse by chance in few dimensions, where λ cannot grow

    def for_sampling(self, state: State) -> tuple[()]:
        return ()

    def steps(self, sampler: Sampler, rows: Array, draw: Callable[[Array], Array]) -> Array:
        z = draw(first_of_pair(rows))
        return jnp.where(first_of_pair(rows) == rows, z, -z)

    def next_size(self, state: State, wanted: Array, params: Params) -> Array:
        """Limit λ to n.

        A pair sees the slope however wide σ is, so σ shrinks only when successive steps turn back. With λ above n, the
        path pσ is too short to remember that.
        """
        return jnp.minimum(wanted, len(state.best_x))

    def confine(
        self, structure: Structure, state: State, values: Values, search: Search, deviations: Array
    ) -> tuple[Search, Array]:
        way = jnp.minimum(progress_of(state.search).age.astype(search.sigma.dtype) / GENERATIONS, 1)
        return strided(state.search, search, _FIRST_STRIDE + way * (_LAST_STRIDE - _FIRST_STRIDE)), deviations


@dataclasses.dataclass(frozen=True)
class ByLead(Weighting):
    """This weighting counts only the better candidate of each pair, in proportion to its lead over the other.

    The steps that count are then independent, as μw assumes.
    """

    sees_all_values: ClassVar[bool] = True

    def scale(self, values: Array) -> Array:
        """Return the weight of every row.

        A row without a partner gets none, and a row whose partner failed gets the weight of an average lead.
        """
        padded = jnp.pad(values, ((0, len(values) % 2), (0, 0)), constant_values=jnp.nan)
        first, second = padded[::2], padded[1::2]
        lead = jnp.abs(first / 2 - second / 2)
        is_known = jnp.isfinite(lead)
        usual = jnp.sum(where_or(is_known, lead / jnp.sum(is_known.astype(lead.dtype), axis=0), 0), axis=0)
        weight = where_or(is_known, where_or(usual > 0, jnp.minimum(lead / usual, _LARGEST_WEIGHT), 0), 1)
        weight = where_or(first != second, weight, 0) + _ON_A_TIE
        by_pair = jnp.stack([where_or(first <= second, weight, 0), where_or(second < first, weight, 0)], axis=1)
        return by_pair.reshape(padded.shape)[: len(values)]

    def within(self, scale: Array, rows: Array) -> Array:
        return jnp.take_along_axis(scale, rows, axis=0, mode="clip")

    def for_mean(self, by_rank: Array, values: Array, ranks: tuple[Array, Array], popsize: Array, scale: Any) -> Array:
        weights: Array = scale
        return weights


def with_paired_noise(structure: Structure) -> Structure:
    """Return the structure with the stage, the weights and the CSA for paired noise."""
    return dataclasses.replace(structure.adding(Pairs()), weighting=ByLead(), equations=ByDirection())
