import dataclasses

import jax.numpy as jnp
import numpy as np

from psajax import Status
from psajax.generation.stage import Stage
from psajax.solve.inputs.methods import METHODS, Method


@dataclasses.dataclass(frozen=True)
class Tether(Stage):
    """It tries the mean, charges for the distance from the start, and ends the run after so many candidates."""

    name = "tether"
    most: int

    def begin(self, structure, state):
        return self.put(state, {"start": state.best_x, "seen": state.evaluations})

    def for_sampling(self, state):
        return self.of(state)["start"]

    def propose(self, sampler, rows, tile):
        return tile._replace(x=jnp.where(rows == 0, sampler.mean[:, None], tile.x), z=jnp.where(rows == 0, 0, tile.z))

    def rank(self, structure, sampler, rows, tile, values):
        seen = jnp.sum(rows < sampler.popsize, axis=0, dtype=jnp.int32)
        return self.put(tile, seen), values + jnp.sum((tile.x - self.of(sampler)[:, None]) ** 2, axis=0)

    def merge(self, earlier, later):
        return earlier + later

    def best(self, state, values, best):
        """The latest, with its true value."""
        charge = jnp.sum((best.x - self.of(state)["start"]) ** 2, axis=0)
        return best._replace(value=best.value - charge, improves=True)

    def conclude(self, generation):
        own = self.of(generation.before)
        seen = own["seen"] + jnp.where(generation.running, self.of(generation.update.values), 0)
        verdict = jnp.where(seen >= self.most, int(Status.CALLBACK), generation.verdict)
        return generation._replace(after=self.put(generation.after, own | {"seen": seen}), verdict=verdict)


def test_a_stage_with_a_state_of_its_own_proposes_ranks_learns_and_ends_the_run(everywhere, monkeypatch):
    monkeypatch.setitem(METHODS, "tethered", Method("original", stages=(Tether(300),)))
    result = everywhere(lambda x: jnp.sum(x**2), [2.0, 4.0], 1, "tethered", max_popsize=60)
    np.testing.assert_allclose(result.x, [[1, 2]] * 3, atol=0.05)
    np.testing.assert_array_equal(result._state["tether.seen"], result.nfev)
    assert (result.status == Status.CALLBACK).all()
