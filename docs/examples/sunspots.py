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
    angle = 2 * jnp.pi * years[:, None] / model["period"]
    waves = model["sine"] * jnp.sin(angle) + model["cosine"] * jnp.cos(angle)
    return jnp.mean((model["level"] + waves.sum(axis=1) - counts) ** 2)


result = psajax.minimize(
    mean_squared_error,
    x0={"level": 50.0, "sine": jnp.zeros(2), "cosine": jnp.zeros(2), "period": jnp.full(2, 14.0)},
    sigma0={"level": 10, "sine": 20, "cosine": 20, "period": 4},
    lower={"level": 0, "sine": None, "cosine": None, "period": 8},
    upper={"level": None, "sine": None, "cosine": None, "period": 20},
    args=(years, counts),
    polish=optax.lbfgs(),
)
main_period = result.x["period"][jnp.hypot(result.x["sine"], result.x["cosine"]).argmax()]
print(f"periods {result.x['period']} years explain {1 - result.fun / counts.var():.0%} of the variance")
print(f"the solar cycle: {main_period:.1f} years")
