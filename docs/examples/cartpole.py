"""Train a small neural policy to balance gymnax's CartPole. The weights are a pytree and each episode is noisy."""

import gymnax
import jax
import jax.numpy as jnp

import psajax

environment, physics = gymnax.make("CartPole-v1")


def act(weights, observation):
    return (jnp.tanh(observation @ weights["hidden"]) @ weights["output"] > 0).astype(jnp.int32)


def episode_length(weights, key):
    def step(carry, key):
        observation, state, alive = carry
        observation, state, _, fallen, *_ = environment.step(key, state, act(weights, observation), physics)
        return (observation, state, alive & ~fallen), alive

    first, rest = jax.random.split(key)
    start = (*environment.reset(first, physics), jnp.array(True))
    return jax.lax.scan(step, start, jax.random.split(rest, 300))[1].sum()


def mean_length(weights, key, episodes=4):
    return jax.vmap(episode_length, (None, 0))(weights, jax.random.split(key, episodes)).mean()


weights = {"hidden": jnp.zeros((4, 4)), "output": jnp.zeros(4)}
result = psajax.minimize(mean_length, weights, 1.0, method="psa", noisy=True, maximize=True, max_evals=3000)

# Under noise the best value seen is partly luck: judge the mean, on new episodes.
score = mean_length(result.mean, jax.random.key(1), episodes=100)
print(f"the policy lasts {score:.0f} of 300 steps")
