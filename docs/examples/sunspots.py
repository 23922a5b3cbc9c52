"""Fit two sine waves of unknown period to the yearly sunspot numbers. Every alias of a period is a local minimum.

The data ship with statsmodels, from NOAA's National Geophysical Data Center, in the public domain.
"""

import jax.numpy as jnp
import optax
from statsmodels.datasets import sunspots

import psajax

table = sunspots.load_pandas().data
years, counts = table["YEAR"].to_numpy() - 1850, table["SUNACTIVITY"].to_numpy()


def mean_squared_error(model, years, counts):
    angle = 2 * jnp.pi * years[:, None] / model["period"] + model["phase"]
    return jnp.mean((model["level"] + jnp.sum(model["amplitude"] * jnp.sin(angle), axis=1) - counts) ** 2)


result = psajax.minimize(
    mean_squared_error,
    x0={"level": 50.0, "amplitude": jnp.full(2, 20.0), "period": jnp.full(2, 17.0), "phase": jnp.zeros(2)},
    sigma0={"level": 20, "amplitude": 10, "period": 7, "phase": 2},
    lower={"level": 0, "amplitude": 0, "period": 4, "phase": None},
    upper={"level": None, "amplitude": None, "period": 30, "phase": None},
    args=(years, counts),
    max_evals=100_000,
    polish=optax.lbfgs(),
)
main_period = result.x["period"][result.x["amplitude"].argmax()]
print(f"periods {result.x['period']} years explain {1 - result.fun / counts.var():.0%} of the variance")
print(f"the solar cycle: {main_period:.1f} years")
