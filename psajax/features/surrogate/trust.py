"""This module stores the points that a model is fitted to, and decides how many candidates are really evaluated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.generation.stage import Generation, activity_of
from psajax.generation.structure import Structure
from psajax.kernels.lanes import filled, where_or
from psajax.state.run import State
from psajax.state.search import Search

_SCREENED_POPULATIONS = 8  # a model assists up to this many times λmin, which covers the local searches of "auto"
_MOST_REMEMBERED = 320  # points, so that a fit stays cheap
_FEWEST = 2  # evaluations: the model's optimum, and one drawn candidate that can prove the model wrong
_USELESS = 0.9  # at this rank error the whole population is evaluated
_ERROR_RATE = 0.3  # the rate at which the rank error is smoothed


class Memory(NamedTuple):
    """A memory holds the current search's latest evaluated points, newest first, and how well its model ranks."""

    points: Array  # [n, places], before they are folded into the space
    values: Array  # infinite where no point is stored yet
    rank_error: Array  # 0 if the model ranks candidates as the objective does, and 1 if no better than chance
    due: Array  # how many candidates the next generation really evaluates

    @property
    def is_ready(self) -> Array:
        """Return whether there are more than n + 1 finite values to fit a model to."""
        return jnp.sum(jnp.isfinite(self.values), axis=0) > len(self.points) + 1

    def with_newest(self, points: Array, values: Array) -> "Memory":
        """Return the memory with the first `due` of these rows added, and as many of the oldest dropped."""
        place = jnp.arange(len(self.values), dtype=jnp.int32)[:, None]
        source = jnp.where(place < self.due, place, len(values) + place - self.due)
        return self._replace(
            points=jnp.take_along_axis(jnp.concatenate([points, self.points], axis=1), source[None], 1, mode="clip"),
            values=jnp.take_along_axis(jnp.concatenate([values, self.values]), source, 0, mode="clip"),
        )


def screened_rows(structure: Structure) -> int:
    """Return the largest population that a model assists."""
    return min(_SCREENED_POPULATIONS * structure.min_popsize, structure.max_popsize)


def places(dim: int) -> int:
    """Return how many points are remembered: a few more than a quadratic has terms, up to a limit."""
    return min(3 * (dim + 1) * (dim + 2) // 5 + 10, _MOST_REMEMBERED)


def assists(structure: Structure, state: State) -> Array:
    """Return the lanes whose search a model assists.

    A search without a distribution needs true values, and one that explores is there for structure that no model fits.
    """
    activity = activity_of(state)
    return (state.popsize <= screened_rows(structure)) & activity.adapts & ~activity.explores


def empty(search: Search) -> Memory:
    n, lanes = search.mean.shape
    return Memory(
        points=filled(search.sigma, (n, places(n), lanes), 0),
        values=filled(search.sigma, (places(n), lanes), jnp.inf),
        rank_error=jnp.full_like(search.sigma, _USELESS),
        due=search.popsize,
    )


def next_rank_error(error: Array, before: Array, after: Array, popsize: Array) -> Array:
    """Update the smoothed rank error by how far the ranks moved from `before` the evaluations to `after` them.

    The movement is scaled to be 1 for ranks that are no better than chance. Predictions that all tie count as 1 too.
    """
    live, count = jnp.arange(len(before))[:, None] < popsize, popsize.astype(error.dtype)
    moved = jnp.sum(where_or(live, jnp.abs(after - before), 0), axis=0).astype(error.dtype) * 3 / count**2
    return error + _ERROR_RATE * (where_or(jnp.any(live & (before > 0), axis=0), moved, 1) - error)


def planned(memory: Memory, generation: Generation) -> Memory:
    """Set how many candidates the next generation evaluates, in proportion to the rank error.

    The memory is cleared where the search changes or is not assisted, so each search has a model of its own.
    """
    state, popsize = generation.after, generation.after.popsize
    goes_on = assists(generation.structure, state) & ~generation.switches
    error = where_or(goes_on, memory.rank_error, _USELESS)
    memory = memory._replace(values=where_or(goes_on, memory.values, jnp.inf), rank_error=error)
    wanted = jnp.round(popsize.astype(error.dtype) * error / _USELESS).astype(jnp.int32)
    screens = memory.is_ready & ~activity_of(state).is_given
    return memory._replace(due=jnp.where(screens, jnp.clip(wanted, _FEWEST, popsize), popsize))
