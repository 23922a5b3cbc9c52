import dataclasses

import jax.numpy as jnp

from psajax.features.restarts.kind import Kind
from psajax.features.restarts.schemes import SCHEMES, Scheme
from psajax.features.restarts.searches import Global
from psajax.features.restarts.state import progress_of
from psajax.solve.inputs.methods import METHODS, Method


@dataclasses.dataclass(frozen=True)
class Hops(Kind):
    """Around the best point, by a radius that shrinks whenever they gain nothing."""

    name, role, adapts, has_own_candidates = "hops", 7, False, True

    def begin(self, search):
        return {"radius": jnp.ones_like(search.sigma)}

    def steer(self, sampler, view, rows, tile):
        return view.best_x[:, None] + view.kinds[self.name]["radius"] * tile.z

    def learn(self, own, generation):
        return {"radius": jnp.where(generation.best.improves, own["radius"], own["radius"] / 4)}

    def has_stalled(self, usual, structure, search):
        return progress_of(search).kinds[self.name]["radius"] < 1e-5


def test_a_kind_with_a_state_of_its_own_proposes_learns_and_makes_way(everywhere, monkeypatch):
    monkeypatch.setitem(SCHEMES, "hopping", Scheme(Hops(), (Global(),)))
    monkeypatch.setitem(METHODS, "hopping", Method("original", restarts="hopping"))
    # With this σ₀ nothing but the hops can get there.
    result = everywhere(lambda x: jnp.sum(x**2), [1.0, 2.0], 1e-9, "hopping", max_generations=40)
    assert (result.fun < 1e-6).all()
    assert (result.restarts == 1).all()
    assert (result._state["current.role"] == Global.role).all()
    assert result._state["current.hops.radius"].shape == (3,)
