"""The seam for a feature: hooks into a generation, and a private state that nothing else opens."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from psajax.core.constants import Constants
from psajax.generation.records import Activity, Best, Offers, Quartiles, Sampler, Shape, Tile, Update, Values
from psajax.generation.structure import Structure
from psajax.state import storage
from psajax.state.params import Params
from psajax.state.run import State
from psajax.state.search import Search
from psajax.state.status import RUNNING

# The fields of a result by name, with a leading axis of runs. A name that begins with "_" is a note for its message.
Report = dict[str, Any]
Holder = TypeVar("Holder", bound=Any)  # a State, Search, Sampler, Tile or Values: each has a dict `stages`


class Generation(NamedTuple):
    """As it passes through the stages. They may replace the last five fields."""

    structure: Structure
    params: Params
    offers: Offers
    before: State
    activity: Activity
    update: Update
    learnt: Array  # the lane took the lesson
    shape: Shape
    widths: Array  # of the search, in each coordinate
    best: Best
    after: State
    verdict: Array  # the status with which it ends, or RUNNING
    attained: Array | None  # the search's lowest true value, where its merits may promise less
    switches: Array  # its search does not make the next generation
    handover: Array | None  # 0, or why another search takes over, in the code of the stage that asks for it

    @property
    def running(self) -> Array:
        return self.before.status == RUNNING


@dataclasses.dataclass(frozen=True)
class Stage:
    """Its fields are settings, fixed when compiling. The hooks stand in the order of their calls, and do nothing."""

    name: ClassVar[str]
    place: ClassVar[int] = 50  # the lower goes first, so the higher has the last word
    ranks_by_merit: ClassVar[bool] = False  # its `rank` gives other values than the objective's, by a changing measure
    makes_corners: ClassVar[bool] = False  # it makes points that draw searches from afar
    collapses: ClassVar[bool] = False  # with it σ may shrink by chance, so to converge is no success

    def __lt__(self, other: Stage) -> bool:
        return (self.place, self.name) < (other.place, other.name)

    def __str__(self) -> str:
        return self.name

    def of(self, holder: Any) -> Any:
        return holder.stages[self]

    def put(self, holder: Holder, own: Any) -> Holder:
        return holder._replace(stages=dict(sorted((holder.stages | {self: own}).items())))  # type: ignore[no-any-return]

    # Its state

    def begin(self, structure: Structure, state: State) -> State:
        """`put` its first state into the run, and any into the run's search."""
        return self.put(state, None)

    def joined_by(self, other: Stage, state: State) -> State:
        """After the `other` has begun."""
        return state

    def afresh(self, own: Any) -> Any:
        """What it keeps in a search, for the next one."""
        return own

    def edited(self, state: State) -> State:
        """After the caller has changed the search."""
        return state

    def forget(self, structure: Structure, state: State) -> State:
        """All that it has learnt of the objective."""
        return state

    def named(self, own: Any) -> dict[str, Any]:
        """Its arrays, as a file names them."""
        return storage.prefixed(self.name, storage.by_path(own))

    def named_in_search(self, own: Any) -> dict[str, Any]:
        return storage.prefixed(self.name, storage.by_path(own))

    def numbers(self, structure: Structure) -> tuple[int, int]:
        """About how many it keeps in a run, and in each search."""
        return 0, 0

    def report(self, structure: Structure, state: State, report: Report) -> Report:
        """Return the fields that it adds to the result, or changes. The arrays may be NumPy's, with runs first."""
        return {}

    def overrides(self, own: Any) -> dict[str, Array]:
        """Return its say on the state's properties `violation`, `attained` and `due`, by name."""
        return {}

    def activity(self, state: State, activity: Activity) -> Activity:
        return activity

    # Proposing: for a tile of rows, and any subset of the lanes

    def for_sampling(self, state: State) -> Any:
        """What the next four hooks need, and find in the sampler. With None they are not called."""
        return None

    def steps(self, sampler: Sampler, rows: Array, draw: Callable[[Array], Array]) -> Array:
        """The whitened steps. `draw` gives them for any row numbers."""
        return draw(rows)

    def steer(self, sampler: Sampler, rows: Array, tile: Tile) -> Tile:
        """Before `tile.x` is folded into the space."""
        return tile

    def propose(self, sampler: Sampler, rows: Array, tile: Tile) -> Tile:
        """After it."""
        return tile

    # Ranking

    def rank(
        self, structure: Structure, sampler: Sampler, rows: Array, tile: Tile, values: Array
    ) -> tuple[Tile, Array]:
        """The values to rank by. What it `put`s into the tile, with lanes last, arrives in the generation's values."""
        return tile, values

    def merge(self, earlier: Any, later: Any) -> Any:
        """What it put into two tiles of one run."""
        raise NotImplementedError

    @property
    def quartiles(self) -> Quartiles:
        return Quartiles.NONE

    def wrap_update(self, structure: Structure, update: Callable[..., Update], offers: Offers) -> Callable[..., Update]:
        """Return what takes the place of `update(state)`, which selects and adapts.

        To decide which candidates are evaluated, pass `update` a `wrap_select`, which wraps the plan's `Select`.
        """
        return update

    def exchanges(self, structure: Structure) -> tuple[Any, ...]:
        """The same for an objective on the host: each an `Exchange`."""
        return ()

    def largest_block(self, structure: Structure, for_cpu: bool) -> float:
        return float("inf")

    # Learning

    def noted(self, structure: Structure, state: State, values: Values, rank_mu: Any, c: Constants) -> Values:
        """What it `put`s into them is there for the later hooks. `rank_mu` is `Σ w z zᵀ`."""
        return values

    def next_size(self, state: State, wanted: Array, params: Params) -> Array:
        return wanted

    def confine(
        self, structure: Structure, state: State, values: Values, search: Search, deviations: Array
    ) -> tuple[Search, Array]:
        """The adapted search and its `√C_ii`."""
        return search, deviations

    def spanned(self, state: State, values: Values) -> Values:
        """With the `best` and the `worst` that must agree for a search to converge."""
        return values

    def best(self, state: State, values: Values, best: Best) -> Best:
        """A stage that ranks by other values must give the objective's own here."""
        return best

    def learn(self, generation: Generation) -> Generation:
        """About the search, whose end it may decide in the verdict."""
        return generation

    def conclude(self, generation: Generation) -> Generation:
        """About the run, which the verdict ends once all stages have spoken."""
        return generation

    def hand_over(self, structure: Structure, state: State, handover: Array) -> State:
        """To another search, where a stage has set the generation's `handover`. It may be compiled only then."""
        return state


def stage_named(holder: Any, name: str) -> Any:
    """Or None. `holder` may also be a `Structure`."""
    return next((stage for stage in holder.stages if stage.name == name), None)


def with_stage(structure: Structure, state: State, stage: Stage) -> State:
    """For a run that has evaluated nothing yet."""
    earlier, state = list(state.stages), stage.begin(structure, state)
    for each in earlier:
        state = each.joined_by(stage, state)
    return state


def activity_of(state: State) -> Activity:
    running, always = state.status == RUNNING, jnp.ones_like(state.status, bool)
    activity = Activity(always, always, always, None, ~always, ~always)
    for stage in state.stages:
        activity = stage.activity(state, activity)
    searches = running & activity.searches
    adapts = searches & activity.adapts
    return activity._replace(searches=searches, adapts=adapts, ranks=adapts & activity.ranks)
