"""The step inside your own `scan`: 4 values of κ times 256 seeds, in one compiled program."""

import jax
import jax.numpy as jnp

import psajax
from psajax.functions import rastrigin

es = psajax.PSACMAES(dim=2)


def best_values(key, params):
    start_key, search_key = jax.random.split(key)
    state = es.init(search_key, jax.random.uniform(start_key, (2,), minval=1, maxval=5), sigma=2.0)

    def generation(state, _):
        state, _info = es.step(state, rastrigin, params)
        return state, state.best_f

    return jax.lax.scan(generation, state, length=60)[1]


kappas = jnp.array([0.3, 0.5, 0.8, 1.0])
over_seeds = jax.vmap(best_values, (0, None))
over_kappas = jax.jit(jax.vmap(over_seeds, (None, 0)))
curves = over_kappas(jax.random.split(jax.random.key(0), 256), psajax.Params.reformulated(kappa=kappas))

solved = (curves[:, :, -1] < 1e-4).mean(axis=1)
for kappa, share in zip(kappas, solved, strict=True):
    print(f"kappa {kappa:.1f}: {share:.0%} reached the global minimum")
