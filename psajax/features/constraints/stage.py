"""This module holds the stage that adds constraints to a generation."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from psajax.arrays import namespace
from psajax.features.constraints import evidence, lagrangian, learning, verdicts
from psajax.features.constraints.state import BestPoint, Evidence, Lagrangian, Penalty, Repair, places
from psajax.generation.records import Activity, Best, Sampler, Tile, Values
from psajax.generation.stage import Generation, Report, Stage, stage_named
from psajax.generation.structure import Structure
from psajax.kernels.hints import materialised
from psajax.kernels.lanes import choose, filled
from psajax.state import storage
from psajax.state.run import State


@dataclasses.dataclass(frozen=True)
class Constrained(Stage):
    """This stage ranks candidates by their merit. Each run holds a `BestPoint`, and each search a `Lagrangian`."""

    name: ClassVar[str] = "constraints"
    place: ClassVar[int] = 30
    ranks_by_merit: ClassVar[bool] = True
    has_attracting_points: ClassVar[bool] = True

    excesses: int  # how many there are

    def begin(self, structure: Structure, state: State) -> State:
        like, unknown = state.best_f, jnp.full_like(state.best_f, jnp.inf)
        search = self.put(state.search, Lagrangian.first(like, structure.dim, self.excesses))
        finding = BestPoint(filled(like, (1 + self.excesses, len(like)), jnp.inf), unknown, unknown)
        return self.put(state._replace(search=search), finding)

    def for_new_search(self, own: Lagrangian) -> Lagrangian:
        return Lagrangian.first(own.distance, len(own.points), self.excesses)

    def edited(self, state: State) -> State:
        """Cancel the pending repair, which was planned for the search as it was before the edit."""
        known = self.of(state.search)
        known = known._replace(repair=known.repair._replace(is_due=jnp.zeros_like(known.repair.is_due)))
        return state._replace(search=self.put(state.search, known))

    def forget(self, structure: Structure, state: State) -> State:
        return self.begin(structure, state)

    def named(self, own: BestPoint) -> dict[str, Any]:
        return {"best_outputs": own.outputs, "violation": own.violation, "best_score": own.score}

    def named_in_search(self, own: Lagrangian) -> dict[str, Any]:
        return storage.prefixed("lagrangian", own.named())

    def numbers(self, structure: Structure) -> tuple[int, int]:
        return self.excesses, (places(structure.dim, self.excesses) + 9) * (structure.dim + self.excesses + 1)

    def report(self, structure: Structure, state: State, report: Report) -> Report:
        """Report the value and the violation. Until a point is feasible, they are those of the least infeasible one."""
        own, xp, has_value = self.of(state), namespace(state), state.best_f < jnp.inf
        return {
            "fun": xp.where(has_value | (own.violation == 0), state.best_f, own.outputs[:, 0]),
            "violation": xp.where(has_value, 0, own.violation).astype(state.best_f.dtype),
            "_excesses": own.outputs[:, 1:],
        }

    def overrides(self, own: BestPoint) -> dict[str, Array]:
        return {"violation": own.violation}

    def activity(self, state: State, activity: Activity) -> Activity:
        """Stop the search from learning from ranks until its penalty has been fitted."""
        return activity._replace(ranks=activity.ranks & (self.of(state.search).penalty.stiffness[0] > 0))

    def for_sampling(self, state: State) -> tuple[Penalty, Repair]:
        known = self.of(state.search)
        return known.penalty, known.repair

    def propose(self, sampler: Sampler, rows: Array, tile: Tile) -> Tile:
        """Replace the first candidate with the repair, where one is due."""
        repair = self.of(sampler)[1]
        z, x = choose((rows == 0) & repair.is_due, (repair.z[:, None], repair.x[:, None]), (tile.z, tile.x))
        return tile._replace(z=z, x=x)

    def rank(
        self, structure: Structure, sampler: Sampler, rows: Array, tile: Tile, values: Array
    ) -> tuple[Tile, Array]:
        """Return the merits to rank by, and note the tile's evidence. `values` are outputs `[rows, lanes, 1 + m]`."""
        penalty, outputs = self.of(sampler)[0], materialised(jnp.moveaxis(values, -1, 0))
        found = evidence.of_tile(structure, penalty, tile.x, outputs, rows, rows < sampler.popsize)
        return self.put(tile, found), lagrangian.merit(penalty, outputs)

    def merge(self, earlier: Evidence, later: Evidence) -> Evidence:
        return evidence.merge(earlier, later)

    def convergence_values(self, state: State, values: Values) -> Values:
        return verdicts.spanning_values(values, self.of(values), state.space.whole)

    def best(self, state: State, values: Values, best: Best) -> Best:
        found = self.of(values)
        return Best(found.x, found.finding.feasible_value, found.row, found.finding.is_better(self.of(state)))

    def learn(self, generation: Generation) -> Generation:
        """Refit the penalty, plan the next repair, and update the best point and the verdict."""
        state, found = generation.after, self.of(generation.update.values)
        old = self.of(state.search)
        known = choose(generation.activity.adapts, learning.learnt(old, found, generation), old)
        finding = choose(generation.best.improves, found.finding, self.of(state))
        return generation._replace(
            after=self.put(state._replace(search=self.put(state.search, known)), finding),
            verdict=verdicts.verdict_of(known, generation.verdict),
            # Whole numbers seldom lie exactly on a constraint, and off it the merit differs from the value.
            attained=None if state.space.whole is None else known.record,
        )


def best_point_of(state: State) -> BestPoint | None:
    """Return what is known of the run's best point, or None if the run has no constraints."""
    stage = stage_named(state, Constrained.name)
    return None if stage is None else stage.of(state)
