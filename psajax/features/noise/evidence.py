"""Under noise one lucky value says nothing, so a target is met only by the values around a search's mean.

A *streak* begins with a generation whose average meets the target, and lasts while the average of all its generations
does. The target is reached once a streak is long enough, and meets it by a clear margin.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.features.restarts.state import has_restarts, progress_of, replaced, restarts_of
from psajax.generation.stage import Generation, Stage
from psajax.generation.structure import Structure
from psajax.kernels import draws
from psajax.kernels.lanes import choose, where_or
from psajax.state.run import State
from psajax.state.status import RUNNING, Status

_FEWEST_GENERATIONS = 10
_FEWEST_DRAWS = 100  # of the noise; in fewer, a failure of one time in twenty may well not show
_STANDARD_ERRORS = 3
_CONVERGED = (Status.XTOL, Status.FTOL, Status.FLAT_FITNESS)


class Streak(NamedTuple):
    generations: Array
    draws: Array
    mean: Array  # of the generations' averages
    squares: Array  # the sum of their squared deviations from that
    bound: Array  # the value at the search's mean is surely no higher; infinite without evidence

    @staticmethod
    def none(like: Array) -> "Streak":
        zero = jnp.zeros_like(like)
        return Streak(zero, zero, zero, zero, zero + jnp.inf)


@dataclasses.dataclass(frozen=True)
class Evidence(Stage):
    name: ClassVar[str] = "evidence"
    place: ClassVar[int] = 60

    noisy: draws.Noisy

    def begin(self, structure: Structure, state: State) -> State:
        return self.put(state, Streak.none(state.best_f))

    def forget(self, structure: Structure, state: State) -> State:
        return self.begin(structure, state)

    def overrides(self, own: Streak) -> dict[str, Array]:
        return {"attained": own.bound}

    def learn(self, generation: Generation) -> Generation:
        before, old, target = generation.before, self.of(generation.before), generation.params.target
        due = before.due.astype(target.dtype)
        average, count = generation.update.values.total / due, old.generations + 1
        mean = old.mean + (average - old.mean) / count
        squares = old.squares + (average - old.mean) * (average - mean)
        total = old.draws + (1 if self.noisy == draws.SHARED else due / 2 if self.noisy == draws.PAIRED else due)
        is_long = (count >= _FEWEST_GENERATIONS) & (total >= _FEWEST_DRAWS)
        bound = where_or(
            is_long, mean + _STANDARD_ERRORS * jnp.sqrt(jnp.maximum(squares, 0) / (count * (count - 1))), jnp.inf
        )
        lasts = generation.activity.adapts & (mean <= target)
        new = choose(lasts, Streak(count, total, mean, squares, bound), Streak.none(mean))
        # A streak that is still too short must not be cut off because its values agree.
        has_converged = jnp.isin(generation.verdict, jnp.array(_CONVERGED, jnp.int32))
        verdict = where_or(~(lasts & ~is_long & has_converged), generation.verdict, RUNNING)
        after = self.put(generation.after, choose(generation.running, new, old))
        return generation._replace(after=after, verdict=verdict)

    def conclude(self, generation: Generation) -> Generation:
        """The result's mean is that of the leading search, so the search with the evidence takes the lead."""
        state = generation.after
        if not has_restarts(state):
            return generation
        is_met, restarts = generation.running & (state.attained <= generation.params.target), restarts_of(state)
        leads = restarts.leader.number == progress_of(state.search).number
        own = restarts.leader._replace(number=progress_of(state.search).number, mean=state.search.mean)
        state = replaced(state, restarts._replace(leader=choose(is_met & ~leads, own, restarts.leader)))
        return generation._replace(after=state, handover=where_or(~is_met, generation.handover, 0))  # type: ignore[arg-type]

    def hand_over(self, structure: Structure, state: State, handover: Array) -> State:
        return self.put(state, choose(handover != 0, Streak.none(state.best_f), self.of(state)))
