"""Train tanh networks on gymnax's tasks with psajax and with evosax, for equal numbers of episodes.

The times need an idle machine, and one job.
"""

import functools
import itertools
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from scipy.stats import mannwhitneyu

import psajax
from psajax.tables import Row, grouped
from studies.report import panels, with_legend
from studies.study import Study
from studies.trials import Trial

TUNED_ON = ("Pendulum-v1", "Reacher-misc", "PointRobot-misc", "Swimmer-misc")
TASKS = (*TUNED_ON, "Acrobot-v1", "CartPole-v1", "MountainCar-v0", "MountainCarContinuous-v0")
_LINES = {"": "solid", "paired": "dotted", "shared": "dashed"}  # which candidates play the same episode
OURS = {"psajax, paired": "paired", "psajax, shared": "shared", "psajax": True}
LEARNING_RATES = {f"Open_ES {rate:g}": rate for rate in (0.005, 0.02, 0.05)}
PEERS = (*LEARNING_RATES, "Sep_CMA_ES", "SNES")
ALGORITHMS = (*OURS, *PEERS, *(f"{peer}, paired" for peer in LEARNING_RATES), *(f"{peer}, shared" for peer in PEERS))
SIGMA0, POPULATION, HIDDEN, STEPS = 0.1, 100, (32, 32), 200
LOOKS, _TEST_EPISODES = 10, 256  # the mean is scored so many times in a training, on so many episodes


class Task:
    """One of gymnax's tasks, with the network that plays it."""

    def __init__(self, name: str) -> None:
        import gymnax

        self._world, self._physics = gymnax.make(name)
        self._actions = self._world.action_space(self._physics)
        self._is_discrete = hasattr(self._actions, "n")
        outputs = self._actions.n if self._is_discrete else int(np.prod(self._actions.shape))
        self._widths = (int(np.prod(self._world.observation_space(self._physics).shape)), *HIDDEN, outputs)

    def first_weights(self, seed: int) -> list[tuple[Any, Any]]:
        random, layers = np.random.default_rng(seed), zip(self._widths, self._widths[1:], strict=False)
        return [(random.normal(0, a**-0.5, (a, b)).astype("f4"), np.zeros(b, "f4")) for a, b in layers]

    def _act(self, weights: Any, observation: Array) -> Array:
        signal = observation.ravel()
        for matrix, bias in weights[:-1]:
            signal = jnp.tanh(signal @ matrix + bias)
        signal = signal @ weights[-1][0] + weights[-1][1]
        return (
            jnp.argmax(signal)
            if self._is_discrete
            else self._actions.high * jnp.tanh(signal).reshape(self._actions.shape)
        )

    def reward(self, weights: Any, key: Array) -> Array:
        """Return the total reward of one episode."""

        def step(carry: Any, key: Array) -> tuple[Any, Array]:
            observation, state, goes_on = carry
            action = self._act(weights, observation)
            observation, state, reward, done, *_ = self._world.step_env(key, state, action, self._physics)
            return (observation, state, goes_on & ~done.reshape(())), goes_on * reward.reshape(())

        first, rest = jax.random.split(key)
        keys = jax.random.split(rest, min(self._physics.max_steps_in_episode, STEPS))
        return jax.lax.scan(step, (*self._world.reset(first, self._physics), jnp.array(True)), keys)[1].sum()

    @functools.partial(jax.jit, static_argnums=0)
    def score(self, weights: Any) -> Array:
        """Return the mean reward on episodes that no training sees."""
        keys = jax.random.split(jax.random.key(2**31 - 1), _TEST_EPISODES)
        return jax.vmap(self.reward, (None, 0))(weights, keys).mean()


_task = functools.cache(Task)
Training = Callable[[int], tuple[list[Any], float]]  # seed -> the mean at each look, and the seconds


def _ours(task: Task, noisy: Any, episodes: int) -> Training:
    def train(seed: int) -> tuple[list[Any], float]:
        call = functools.partial(psajax.minimize, task.reward, task.first_weights(seed), SIGMA0, seed=seed)
        began = time.perf_counter()
        result = call(noisy=noisy, maximize=True, max_evals=episodes, progress=False, history=True)
        seconds, unravel = time.perf_counter() - began, jax.flatten_util.ravel_pytree(result.mean)[1]
        history: Any = result.history
        looks = np.searchsorted(history["evaluations"], np.arange(1, LOOKS) * episodes / LOOKS, "right") - 1
        return [*(unravel(history["mean"][look]) for look in looks), result.mean], seconds

    return train


def _evosax(task: Task, name: str, episodes: int) -> Training:
    import optax
    from evosax import algorithms

    name, _, sharing = name.partition(", ")
    shares = sharing == "shared"
    if name in LEARNING_RATES:
        steps = {"optimizer": optax.adam(LEARNING_RATES[name]), "std_schedule": optax.constant_schedule(SIGMA0)}
        es = algorithms.Open_ES(POPULATION, task.first_weights(0), **steps)
        params = es.default_params
    else:
        es = getattr(algorithms, name)(POPULATION, task.first_weights(0))
        params = es.default_params.replace(std_init=SIGMA0)

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        asking, playing, telling = jax.random.split(key, 3)
        population, state = es.ask(asking, state, params)
        keys = playing if shares else jax.random.split(playing, POPULATION)
        if sharing == "paired":  # the second half mirrors the first
            keys = keys[np.arange(POPULATION) % (POPULATION // 2)]
        rewards = jax.vmap(task.reward, (0, None if shares else 0))(population, keys)
        return es.tell(telling, population, -rewards, state, params)[0], None

    @jax.jit
    def stretch(state: Any, key: Array) -> Any:
        return jax.lax.scan(generation, state, jax.random.split(key, episodes // POPULATION // LOOKS))[0]

    def train(seed: int) -> tuple[list[Any], float]:
        first, *keys = jax.random.split(jax.random.key(seed), 1 + LOOKS)
        began, state, means = time.perf_counter(), es.init(first, task.first_weights(seed), params), []
        for key in keys:
            means.append(es.get_mean(state := stretch(state, key)))
        return jax.block_until_ready(means), time.perf_counter() - began

    return train


@functools.cache
def _compiled(algorithm: str, name: str, episodes: int) -> Training:
    """Return a function that trains, after one call that compiles it."""
    task = _task(name)
    train = _ours(task, OURS[algorithm], episodes) if algorithm in OURS else _evosax(task, algorithm, episodes)
    train(0)
    return train


def run(trial: Trial) -> Row:
    task = _task(trial.problem)
    means, seconds = _compiled(trial.algorithm, trial.problem, trial.budget)(trial.seed)
    curve = [float(task.score(mean)) for mean in (task.first_weights(trial.seed), *means)]
    return {"curve": curve, "seconds": seconds}


def summary(records: Sequence[Row]) -> list[Row]:
    """Return a row for each task and algorithm. `p` is two-sided, against the task's peer with the best median."""
    cells = grouped(records, "problem", "algorithm")
    returns = {cell: [trial["curve"][-1] for trial in trials] for cell, trials in cells.items()}
    rows = []
    for (task, algorithm), trials in cells.items():
        own = returns[task, algorithm]
        peers = [each for (played, name), each in returns.items() if played == task and name not in OURS]
        low, median, high = np.quantile(own, [0.25, 0.5, 0.75])
        row = {"task": task, "algorithm": algorithm, "median": median, "lower_quartile": low, "upper_quartile": high}
        row["p"] = mannwhitneyu(own, max(peers, key=statistics.median)).pvalue if peers else np.nan
        rows.append(row | {"seconds": np.median([trial["seconds"] for trial in trials])})
    return rows


def chart(records: Sequence[Row]) -> Figure:
    """Draw the median learning curves, with a panel for each task."""
    by_task = grouped(records, "problem")
    across = min(len(by_task), len(TUNED_ON))
    title = "Return of the mean on new episodes: medians over the seeds"
    figure, axes = panels(-(-len(by_task) // across), across, title)
    for ax, ((task,), of_task) in zip(axes.flat, by_task.items(), strict=False):
        for (algorithm,), trials in grouped(of_task, "algorithm").items():
            curve = np.median([trial["curve"] for trial in trials], axis=0)
            name, _, sharing = algorithm.partition(", ")
            colour = ALGORITHMS.index(algorithm if algorithm in OURS else name)
            style = {"color": f"C{colour}", "linewidth": 2.5 if algorithm in OURS else 1}
            style["linestyle"] = "solid" if algorithm in OURS else _LINES[sharing]
            ax.plot(np.linspace(0, trials[0]["budget"] / 1000, len(curve)), curve, label=algorithm, **style)
        ax.set(title=task + " (tuned on)" * (task in TUNED_ON), xlabel="thousands of episodes")
    return with_legend(figure, len(OURS) + len(PEERS))


def main() -> None:
    study, least = Study("policies", __doc__, jobs=1), POPULATION * LOOKS
    study.add_choices("--tasks", TASKS)
    study.add_choices("--algorithms", ALGORITHMS, meaning=f"any of {'; '.join(ALGORITHMS)}")
    study.add_range("--seeds", (101, 110), "of the trainings", least=0)
    study.add_whole("--episodes", 30_000, "for each training", least)
    flags = study.start()
    if flags.episodes % least:
        study.error(f"--episodes must be a multiple of {least:,}, so that all algorithms get as many")
    study.require("examples,peers", "gymnax", "evosax")

    cases = itertools.product(flags.tasks, flags.seeds, flags.algorithms)
    records = study.run((Trial(algorithm, task, seed, flags.episodes) for task, seed, algorithm in cases), run)
    caption = "The final return over the seeds. p is from a Mann-Whitney test against the peer with the best median."
    study.report(records, {caption: (rows := summary(records))}, {"returns": rows}, plot=("policies", chart(records)))
