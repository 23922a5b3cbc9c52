"""Find the periods of 300 simulated stars inside `jit`, and learn through those fits how the air dims them all."""

import jax
import jax.numpy as jnp
import optax

import psajax

keys = jax.random.split(jax.random.key(0), 4)
t, air = jnp.arange(36) + jax.random.uniform(keys[0], (36,), maxval=0.4), jax.random.uniform(keys[1], (36,), minval=-1)
phase = 2 * jnp.pi * jax.random.uniform(keys[2], (300, 1), minval=0.02) * (t + 9)
seen = jnp.sin(phase) + 0.4 * air + 0.2 * jax.random.normal(keys[3], (300, 36))
bounds = {"cos": (-2, 2), "frequency": (0.02, 1), "sin": (-2, 2)}
start = lambda key: {"cos": 0.0, "frequency": jax.random.uniform(key, minval=0.02), "sin": 0.0}  # noqa: E731


def later_error(dimming, y):  # fit the first 30 nights, and predict the others
    def residuals(p):
        return ((p["cos"] - 1j * p["sin"]) * jnp.exp(2j * jnp.pi * p["frequency"] * t)).real + dimming * air - y

    fit = psajax.least_squares(lambda p: residuals(p)[:30], start, bounds=bounds, max_evals=1200)
    return jnp.log1p(residuals(fit.x)[30:] ** 2).mean()


slope = jax.jit(jax.grad(lambda dimming: jax.vmap(later_error, (None, 0))(dimming, seen).mean()))
dimming, state = jnp.zeros(()), (optimiser := optax.sgd(2.0)).init(0.0)
for _ in range(8):
    update, state = optimiser.update(slope(dimming), state)
    dimming += update
print(f"dimming: {dimming:.2f}")  # the true value is 0.4
