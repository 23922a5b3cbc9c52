from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from psajax.covariance import FORMS


class _Fields(NamedTuple):
    units: object
    halves: object


class Halves(_Fields):
    """It learns one scale for the even coordinates, and one for the odd."""

    takes_matrix = takes_steps = is_large_scale = False
    numbers = staticmethod(lambda n: n + 2)
    free_entries = staticmethod(lambda n: 8 / n)
    rates = staticmethod(lambda n, mu_w, usual: usual._replace(c_1=n * usual.c_1, c_mu=n * usual.c_mu))
    followed = staticmethod(lambda statistic: statistic)

    @classmethod
    def first(cls, mean, cov=None):
        return cls(jnp.ones_like(mean) if cov is None else jnp.sqrt(cov), jnp.ones_like(mean[:2]))

    def deviations(self):
        return self.units * self.halves[np.arange(len(self.units)) % 2]

    conditional_deviations = deviations

    def colour(self, z):
        return self.deviations()[:, None] * z

    def whiten(self, y):
        return y / self.deviations()[:, None]

    def identity(self):
        return jnp.ones((2, 1), self.units.dtype)

    def outer(self, vectors, weights=None):
        squares = jnp.sum((1 if weights is None else weights) * vectors**2, axis=1)
        return jnp.stack([squares[::2].mean(axis=0), squares[1::2].mean(axis=0)])

    def updated(self, change, path, c_1):
        new = self._replace(halves=self.halves * jnp.sqrt(change))
        return new, path * self.deviations() / new.deviations()

    def scaled(self, scale):
        return self._replace(units=scale * self.units)

    def mirrored(self, sign):
        return self

    def axes(self, later=False):
        return self.units * self.halves[..., np.arange(self.units.shape[-1]) % 2]

    def cov(self):
        return self.axes() ** 2

    def trace(self):
        return self.cov().sum(axis=-1)


def test_a_form_with_a_state_of_its_own_learns_its_scales(everywhere, monkeypatch):
    monkeypatch.setitem(FORMS, "halves", Halves)
    call = {"factorization": "halves", "bounds": (-9, 9), "history": True}
    result = everywhere(lambda x: jnp.sum((x * np.array([1, 30, 1, 30])) ** 2), np.ones(4), 1, "psa", **call)
    assert (result.fun < 1e-2).all()
    axes = result.history["axes"][:, -1]
    assert (axes[:, 0] > 8 * axes[:, 1]).all()
    assert result._state["current.halves"].shape == result._state["current.p_theta_cov"].shape == (3, 2)
