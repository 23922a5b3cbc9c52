"""Train five policies of 1,217 weights to swing gymnax's pendulum up. The weights are a pytree, and episodes noisy."""

import gymnax
import jax
import jax.numpy as jnp
from flax import linen as nn

import psajax

environment, physics = gymnax.make("Pendulum-v1")
policy = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(32), nn.tanh, nn.Dense(1), nn.tanh])


def episode_return(weights, key):
    def step(carry, key):
        observation, state = carry
        observation, state, reward, *_ = environment.step(key, state, 2 * policy.apply(weights, observation), physics)
        return (observation, state), reward

    first, rest = jax.random.split(key)
    return jax.lax.scan(step, environment.reset(first, physics), jax.random.split(rest, 200))[1].sum()


def mean_return(weights):
    return jax.vmap(episode_return, (None, 0))(weights, jax.random.split(jax.random.key(1), 200)).mean()


def first_weights(key):
    return policy.init(key, jnp.zeros(3))


# With "paired" each candidate is compared with its opposite on one episode.
result = psajax.minimize(episode_return, first_weights, 0.1, runs=5, noisy="paired", maximize=True, max_evals=30_000)

# Under noise the best value seen is partly luck: judge the mean, on new episodes.
scores = jax.vmap(mean_return)(result.mean)
print("returns:", scores.round(), "where an untrained policy has about -1,250")
