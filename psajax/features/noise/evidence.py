"""This module decides when a noisy objective has reached its target.

One lucky value proves nothing, so only the values around a search's mean count. A *streak* begins with a generation
whose average meets the target, and lasts while the average of all its generations does. The target is reached once a
streak is long enough, and meets it by a clear margin.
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

_FEWEST_GENERATIONS = 10  # in a streak that counts
_FEWEST_DRAWS = 100  # independent draws of the noise; with fewer, a failure of one time in twenty may not show
_STANDARD_ERRORS = 3  # the margin by which a streak's average must meet the target
_CONVERGED = (Status.XTOL, Status.FTOL, Status.FLAT_FITNESS)


class Streak(NamedTuple):
    """A streak holds running statistics of the generations' average values, for as long as they meet the target."""

    generations: Array
    draws: Array  # independent draws of the noise
    mean: Array  # of the generations' averages
    squares: Array  # the sum of their squared deviations from `mean`
    bound: Array  # an upper confidence bound on the value at the search's mean; infinite while the streak is short

    @staticmethod
    def none(like: Array) -> "Streak":
        zero = jnp.zeros_like(like)
        return Streak(zero, zero, zero, zero, zero + jnp.inf)


@dataclasses.dataclass(frozen=True)
class Evidence(Stage):
    """This stage tracks a `Streak`, whose bound is compared with the target in place of the best value."""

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
        """Add the generation's average to the streak, or end the streak if its mean no longer meets the target."""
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
        # A search whose values agree must not end while its streak is still too short to count.
        has_converged = jnp.isin(generation.verdict, jnp.array(_CONVERGED, jnp.int32))
        verdict = where_or(~(lasts & ~is_long & has_converged), generation.verdict, RUNNING)
        after = self.put(generation.after, choose(generation.running, new, old))
        return generation._replace(after=after, verdict=verdict)

    def conclude(self, generation: Generation) -> Generation:
        """Make the search that met the target the leader, since the result reports the leader's mean."""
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
