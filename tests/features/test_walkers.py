import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from psajax.features.descents.interpolation import Interpolation
from psajax.features.descents.marquardt import Marquardt, factor_of
from psajax.features.descents.quasi_newton import QuasiNewton
from psajax.features.descents.walk import Frame, advanced, begun

WALKERS = [Marquardt(4), QuasiNewton(4), Interpolation(4, 6)]
OPEN = np.full(4, np.inf)


def valley(x, wall=np.inf):
    return jnp.where(x[0] < wall, jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]]), jnp.nan)


@functools.partial(jax.jit, static_argnums=0)
def walked(walker, x, lower, upper, wall):
    def step(walk):
        r, jacobian = valley(walk.trial, wall), jax.jacfwd(valley)(walk.trial)
        found = {"marquardt": factor_of(jacobian, r), "quasi_newton": 2 * r @ jacobian, "interpolation": r}
        outputs = jnp.append(r @ r, found[walker.name])
        return advanced(
            walker, True, walk, walk.trial, outputs, jnp.array(False), Frame(lower, upper, x * 0 + 1), 0 * x
        )

    return jax.lax.while_loop(lambda walk: ~walk.rests & (walk.steps < 2000), step, begun(walker, x))


@pytest.mark.parametrize(("walker", "steps"), list(zip(WALKERS, (40, 150, 400), strict=True)), ids=str)
def test_a_walker_rests_at_the_minimum_with_bounds_held_coordinates_and_failures(x64, walker, steps):
    random = np.random.default_rng(0)
    cases = [(-OPEN, OPEN, np.inf), (-OPEN, OPEN, 1.05), (np.array([0, 0, 0.5, 0]), np.array([9, 9, 0.5, 9]), np.inf)]
    cases += [(lower := random.uniform(0, 1.3, 4), lower + random.uniform(0.1, 1, 4), np.inf) for _ in range(8)]
    for lower, upper, wall in cases:
        start = np.clip([1.5, 0.2, 2.0, 0.1], lower, upper)
        walk = walked(walker, start, lower * 1.0, upper * 1.0, wall)
        best = optimize.least_squares(valley, start, bounds=(lower, upper + 1e-13), xtol=1e-14, ftol=1e-14, gtol=1e-14)
        assert walk.rests
        assert walk.steps < steps
        assert ((walk.x >= lower) & (walk.x <= upper)).all()
        assert walk.f == pytest.approx(2 * best.cost, rel=1e-7, abs=1e-14)
