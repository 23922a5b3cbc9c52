"""This module adapts the stopping tests to integers.

The usual tests would never pass. An integer's deviation has a lower limit, so the worse half of a generation still
tries other numbers when the search has settled.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from psajax.features.integers.lattice import settling_evaluations
from psajax.generation import stopping
from psajax.generation.records import Shape, Values
from psajax.generation.stopping import Signs
from psajax.kernels.lanes import where_or
from psajax.state.params import Params
from psajax.state.run import State
from psajax.state.search import Search

_SETBACK = 3  # a generation that disagrees without a gain takes this many off the count of still generations
_DIVERGING = 2  # an integer counts in the search's width only above this multiple of its initial width


@dataclasses.dataclass(frozen=True)
class Settling(stopping.Convergence):
    """These stopping tests end a search with `count` integers once its better half has agreed for long enough."""

    count: int

    def measure(self, state: State, search: Search, deviations: Array) -> Shape:
        """Measure the search's shape, with an integer counted in the width only if it is diverging."""
        shape, widths = super().measure(state, search, deviations), search.sigma * (deviations / state.x_scale)
        widest = jnp.max(where_or((widths > _DIVERGING) & state.space.whole, widths, 0), axis=0)  # type: ignore[operator]
        return shape._replace(width=jnp.maximum(shape.width, widest))

    def stillness(self, state: State, values: Values, quartiles: Array | None, shape: Shape, params: Params) -> Array:
        """Count the generations whose better half agrees. One that disagrees without a gain only lowers the count."""
        assert quartiles is not None
        (lower, median), still = quartiles, state.search.still
        agree = stopping.values_agree(state, values._replace(worst=median), shape, params)
        agree |= stopping.points_agree(shape, params) & (self.count < len(state.best_x))
        gains = state.best_f - values.best > stopping.value_tolerance(values.best, params) + (median - lower)
        return jnp.where(agree, still + 1, where_or(~gains, jnp.maximum(still - _SETBACK, 0), 0))

    def signs(self, search: Search, values: Values, shape: Shape, params: Params) -> Signs:
        """Call the search still only after enough evaluations to have tried the neighbouring numbers."""
        usual = super().signs(search, values, shape, params)
        return Signs(
            still=usual.still & (search.still * search.popsize >= settling_evaluations(self.count)),
            is_flat=stopping.ties_while_wide(values, shape),
            points_agree=jnp.zeros_like(usual.points_agree),
            degenerate=usual.degenerate & ~usual.points_agree,
        )

    def may_be_cut_short(self, search: Search) -> Array:
        """Protect a search whose values agree, because it is trying the nearby numbers and will end by itself."""
        return search.still == 0
