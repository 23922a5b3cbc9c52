"""Integers never become narrow, and the worse half of a generation tries other numbers even in a settled search."""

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

_SETBACK = 3  # generations
_DIVERGING = 2  # times the first width; only then does an integer's count


@dataclasses.dataclass(frozen=True)
class Settling(stopping.Convergence):
    count: int

    def measure(self, state: State, search: Search, deviations: Array) -> Shape:
        shape, widths = super().measure(state, search, deviations), search.sigma * (deviations / state.x_scale)
        widest = jnp.max(where_or((widths > _DIVERGING) & state.space.whole, widths, 0), axis=0)  # type: ignore[operator]
        return shape._replace(width=jnp.maximum(shape.width, widest))

    def stillness(self, state: State, values: Values, quartiles: Array | None, shape: Shape, params: Params) -> Array:
        """Only the better half must agree, and not in every generation."""
        assert quartiles is not None
        (lower, median), still = quartiles, state.search.still
        agree = stopping.values_agree(state, values._replace(worst=median), shape, params)
        agree |= stopping.points_agree(shape, params) & (self.count < len(state.best_x))
        gains = state.best_f - values.best > stopping.value_tolerance(values.best, params) + (median - lower)
        return jnp.where(agree, still + 1, where_or(~gains, jnp.maximum(still - _SETBACK, 0), 0))

    def signs(self, search: Search, values: Values, shape: Shape, params: Params) -> Signs:
        usual = super().signs(search, values, shape, params)
        return Signs(
            still=usual.still & (search.still * search.popsize >= settling_evaluations(self.count)),
            is_flat=stopping.ties_while_wide(values, shape),
            points_agree=jnp.zeros_like(usual.points_agree),
            degenerate=usual.degenerate & ~usual.points_agree,
        )

    def may_be_cut_short(self, search: Search) -> Array:
        """While it is still it tries the numbers nearby, and ends by itself."""
        return search.still == 0
