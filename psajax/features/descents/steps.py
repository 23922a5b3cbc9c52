"""This module runs one generation of a descent, either in a block beside lanes that search or through the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from psajax.batch.evaluators import where_defined
from psajax.batch.exchange import Asked
from psajax.features.descents.kind import NAME
from psajax.features.descents.walk import Frame, advanced
from psajax.features.restarts.kind import Role
from psajax.features.restarts.state import progress_of
from psajax.generation import selection
from psajax.generation.adaptation import unadapted
from psajax.generation.records import Selection, Tile, Update, Values
from psajax.generation.sampling import sampler_of
from psajax.generation.stage import activity_of
from psajax.generation.structure import Structure
from psajax.kernels.hints import materialised
from psajax.kernels.lanes import choose, if_any
from psajax.state.run import State
from psajax.state.space import Everywhere
from psajax.state.status import PAUSED, RUNNING


def descends(state: State) -> Array:
    """Return the lanes whose current search is a descent."""
    return progress_of(state.search).role == int(Role.DESCENT)


def _row() -> Array:
    """Return the row numbers of a tile that has only row 0."""
    return jnp.zeros((1, 1), jnp.int32)


def _tile(stage: Any, state: State) -> Tile:
    """Return a tile with each lane's one trial point, which another stage may replace with a point of its own.

    A lane that is not descending takes its best point, which is known to be safe to evaluate.
    """
    sampler = sampler_of(state)
    x = jnp.where(descends(state) & (state.status == RUNNING), stage.of(state).walk.trial, state.best_x)[:, None]
    tile = Tile(jnp.zeros_like(x), x, None, {})
    for other in sampler.stages:
        tile = other.propose(sampler, _row(), tile)
    return Tile(jnp.zeros_like(x), materialised(tile.x), None, {})


def _values(stage: Any, structure: Structure, state: State, tile: Tile, outputs: Array) -> Values:
    """Return the generation's `Values`, which carry the advanced walk. `outputs` has lanes last."""
    x, space, outputs = tile.x[:, 0], state.space, materialised(outputs)
    value = where_defined(tile.x, outputs[:1])
    values, _ = selection.evaluate(structure, sampler_of(state), lambda _: (tile, value), _row(), jnp.int32(1))
    lower, upper = (space.nearest(jnp.full_like(x, side)) for side in (-jnp.inf, jnp.inf))
    if space.whole is not None:
        lower, upper = jnp.where(space.whole, x, lower), jnp.where(space.whole, x, upper)
    step = jax.vmap(functools.partial(advanced, stage.walker, not isinstance(space, Everywhere)), -1, -1)
    frame, is_given = Frame(lower, upper, state.x_scale), activity_of(state).is_given
    return stage.put(values, step(stage.of(state).walk, x, outputs, is_given, frame, state.best_x))  # type: ignore[no-any-return]


def update_with_descents(
    stage: Any,
    structure: Structure,
    update_search: Callable[[State], Update],
    offer: Callable[[Array], Array],
    state: State,
) -> Update:
    """Take a descent's step in the lanes that descend, and call `update_search` for the others.

    Either half is skipped if no lane needs it. `offer` gives the value and the walker's data at a point in each lane.
    """
    running, walks = state.status == RUNNING, descends(state)

    def step() -> Values:
        tile = _tile(stage, state)
        return _values(stage, structure, state, tile, offer(tile.x[:, 0]))

    searched = if_any(
        running & ~walks, lambda: update_search(state._replace(status=jnp.where(walks, PAUSED, state.status)))
    )
    walked = unadapted(structure, state, if_any(running & walks, step))
    noted, own = searched.values.stages, walked.values.stages
    notes = noted | own | {each: choose(walks, own[each], noted[each]) for each in own.keys() & noted.keys()}
    values = choose(walks, walked.values._replace(stages={}), searched.values._replace(stages={}))
    search, info = choose(walks, (walked.search, walked.info), (searched.search, searched.info))
    return searched._replace(search=search, values=values._replace(stages=dict(sorted(notes.items()))), info=info)


@dataclasses.dataclass(frozen=True)
class OnePoint:
    """This `Exchange` lets the host evaluate a descent's point. Only a descent has a population of one."""

    stage: Any
    capacity: int = 1
    asks_ahead: bool = True
    rows_at_once: int = 1
    offer: str | None = NAME

    def ask(self, structure: Structure, state: State) -> Asked:
        return Asked.of(_tile(self.stage, state), None)

    def select(self, structure: Structure, state: State, asked: Asked, values: Array, x: Array | None) -> Selection:
        return Selection(_values(self.stage, structure, state, asked.in_a_lane()[0], values.T), None)
