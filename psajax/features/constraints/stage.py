"""Where constraints enter a generation. The run keeps a `Finding`, and each search a `Lagrangian`."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from psajax.arrays import namespace
from psajax.features.constraints import evidence, lagrangian, learning, verdicts
from psajax.features.constraints.state import Evidence, Finding, Lagrangian, Penalty, Repair, places
from psajax.generation.records import Activity, Best, Sampler, Tile, Values
from psajax.generation.stage import Generation, Report, Stage, stage_named
from psajax.generation.structure import Structure
from psajax.kernels.hints import materialised
from psajax.kernels.lanes import choose, filled
from psajax.state import storage
from psajax.state.run import State


@dataclasses.dataclass(frozen=True)
class Constrained(Stage):
    name: ClassVar[str] = "constraints"
    place: ClassVar[int] = 30
    ranks_by_merit: ClassVar[bool] = True
    makes_corners: ClassVar[bool] = True

    excesses: int

    def begin(self, structure: Structure, state: State) -> State:
        like, unknown = state.best_f, jnp.full_like(state.best_f, jnp.inf)
        search = self.put(state.search, Lagrangian.first(like, structure.dim, self.excesses))
        finding = Finding(filled(like, (1 + self.excesses, len(like)), jnp.inf), unknown, unknown)
        return self.put(state._replace(search=search), finding)

    def afresh(self, own: Lagrangian) -> Lagrangian:
        return Lagrangian.first(own.distance, len(own.points), self.excesses)

    def edited(self, state: State) -> State:
        known = self.of(state.search)
        known = known._replace(repair=known.repair._replace(is_due=jnp.zeros_like(known.repair.is_due)))
        return state._replace(search=self.put(state.search, known))

    def forget(self, structure: Structure, state: State) -> State:
        return self.begin(structure, state)

    def named(self, own: Finding) -> dict[str, Any]:
        return {"best_outputs": own.outputs, "violation": own.violation, "best_score": own.score}

    def named_in_search(self, own: Lagrangian) -> dict[str, Any]:
        return storage.prefixed("lagrangian", own.named())

    def numbers(self, structure: Structure) -> tuple[int, int]:
        return self.excesses, (places(structure.dim, self.excesses) + 9) * (structure.dim + self.excesses + 1)

    def report(self, structure: Structure, state: State, report: Report) -> Report:
        """Until a point is feasible, the result shows the least infeasible one."""
        own, xp, has_value = self.of(state), namespace(state), state.best_f < jnp.inf
        return {
            "fun": xp.where(has_value | (own.violation == 0), state.best_f, own.outputs[:, 0]),
            "violation": xp.where(has_value, 0, own.violation).astype(state.best_f.dtype),
            "_excesses": own.outputs[:, 1:],
        }

    def overrides(self, own: Finding) -> dict[str, Array]:
        return {"violation": own.violation}

    def activity(self, state: State, activity: Activity) -> Activity:
        return activity._replace(ranks=activity.ranks & (self.of(state.search).penalty.stiffness[0] > 0))

    def for_sampling(self, state: State) -> tuple[Penalty, Repair]:
        known = self.of(state.search)
        return known.penalty, known.repair

    def propose(self, sampler: Sampler, rows: Array, tile: Tile) -> Tile:
        repair = self.of(sampler)[1]
        z, x = choose((rows == 0) & repair.is_due, (repair.z[:, None], repair.x[:, None]), (tile.z, tile.x))
        return tile._replace(z=z, x=x)

    def rank(
        self, structure: Structure, sampler: Sampler, rows: Array, tile: Tile, values: Array
    ) -> tuple[Tile, Array]:
        """Here the values are outputs `[rows, lanes, 1 + m]`."""
        penalty, outputs = self.of(sampler)[0], materialised(jnp.moveaxis(values, -1, 0))
        found = evidence.of_tile(structure, penalty, tile.x, outputs, rows, rows < sampler.popsize)
        return self.put(tile, found), lagrangian.merit(penalty, outputs)

    def merge(self, earlier: Evidence, later: Evidence) -> Evidence:
        return evidence.merge(earlier, later)

    def spanned(self, state: State, values: Values) -> Values:
        return verdicts.spanning_values(values, self.of(values), state.space.whole)

    def best(self, state: State, values: Values, best: Best) -> Best:
        found = self.of(values)
        return Best(found.x, found.finding.feasible_value, found.row, found.finding.is_better(self.of(state)))

    def learn(self, generation: Generation) -> Generation:
        state, found = generation.after, self.of(generation.update.values)
        old = self.of(state.search)
        known = choose(generation.activity.adapts, learning.learnt(old, found, generation), old)
        finding = choose(generation.best.improves, found.finding, self.of(state))
        return generation._replace(
            after=self.put(state._replace(search=self.put(state.search, known)), finding),
            verdict=verdicts.verdict_of(known, generation.verdict),
            # A whole number lies off the constraint, where the merit is not the value.
            attained=None if state.space.whole is None else known.record,
        )


def finding_of(state: State) -> Finding | None:
    stage = stage_named(state, Constrained.name)
    return None if stage is None else stage.of(state)
