"""The problems on which a device is checked and timed. Each returns a call of psajax that takes further keywords."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import psajax
from psajax.functions import rastrigin
from studies.contenders import SIGMA, START

Search = Callable[..., psajax.Result]


def on_rastrigin(runs: int, method: str, dim: int, **options: Any) -> Search:
    return functools.partial(psajax.minimize, rastrigin, np.full(dim, START), SIGMA, method, runs, **options)


def logistic_loss(runs: int) -> Search:
    """Return a logistic regression with 10 weights on 30,000 rows, which needs memory for each row at each point."""
    random = np.random.default_rng(0)
    rows = random.normal(size=(30_000, 10))
    labels = np.sign(rows @ random.normal(size=10) + random.logistic(size=len(rows)))

    def loss(weights: Array, rows: Array, labels: Array) -> Array:
        return jnp.mean(jax.nn.softplus(-labels * (rows @ weights)))

    return functools.partial(psajax.minimize, loss, np.zeros(10), 1.0, runs=runs, args=(rows, labels))


def _fits(runs: int, model: Callable[[Array], Array], truth: Any, start: Any) -> Search:
    """Return a batch in which each run fits the model to data of its own."""
    exact = np.asarray(model(truth))
    data = exact + 0.05 * np.random.default_rng(0).normal(size=(runs, len(exact)))
    return functools.partial(psajax.least_squares, lambda p, y: model(p) - y, start, 0.5, runs=runs, run_args=(data,))


def decay_fits(runs: int) -> Search:
    times = np.linspace(0, 5, 50)
    return _fits(runs, lambda p: p[0] * jnp.exp(-p[1] * times) + p[2], np.array([2, 0.7, 0.3]), np.ones(3))


def wide_fits(runs: int) -> Search:
    """Return a batch of fits with 40 parameters, which is more than a GPU's library decomposes in one batch."""
    random = np.random.default_rng(1)
    inputs = random.normal(size=(200, 40)) / 40**0.5
    return _fits(runs, lambda p: jnp.tanh(inputs @ p), random.normal(size=40), np.zeros(40))


def constrained(runs: int) -> Search:
    normals = np.random.default_rng(0).normal(size=(4, 10))
    return on_rastrigin(runs, "auto", 10, constraints=lambda x: normals @ x + 1)


def policy(runs: int) -> Search:
    """Return the training of 81 weights that swing a pendulum up, in episodes of 100 steps from a random angle."""

    def cost(weights: dict[str, Array], key: Array) -> Array:
        def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            angle, speed = state
            seen = jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 8])
            torque = 2 * jnp.tanh(weights["out"] @ jnp.tanh(weights["in"] @ seen + weights["bias"]) + weights["offset"])
            speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
            return (angle + 0.05 * speed, speed), 1 - jnp.cos(angle) + 0.01 * speed**2

        # A draw in float32 is the same number in either precision.
        angle = jax.random.uniform(key, (), jnp.float32, -np.pi, np.pi).astype(weights["offset"].dtype)
        return lax.scan(step, (angle, 0 * angle), length=100)[1].mean()

    start = {"in": np.zeros((16, 3)), "bias": np.zeros(16), "out": np.zeros(16), "offset": 0.0}
    return functools.partial(psajax.minimize, cost, start, 0.3, runs=runs, noisy="shared")


# Each problem comes with the number of runs that it is timed with.
PROBLEMS: dict[str, tuple[Callable[[int], Search], int]] = {
    "cma, 32-D": (functools.partial(on_rastrigin, method="cma", dim=32), 10_000),
    "psa, 2-D": (functools.partial(on_rastrigin, method="psa", dim=2), 100_000),
    "auto, 10-D": (functools.partial(on_rastrigin, method="auto", dim=10), 10_000),
    "logistic loss": (logistic_loss, 1000),
    "fits of 3 parameters": (decay_fits, 10_000),
    "fits of 40 parameters": (wide_fits, 1000),
    "4 constraints": (constrained, 1000),
    "policy": (policy, 1000),
    "low rank, 10,000-D": (functools.partial(on_rastrigin, method="psa", dim=10_000, factorization="low_rank"), 64),
}
