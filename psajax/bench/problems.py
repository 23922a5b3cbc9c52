"""This module defines the problems of a benchmark, which are the caller's own or BBOB's functions from `bbobax`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from psajax import checks
from psajax.features.rules.written import name_of

NOISELESS, NOISY = range(1, 25), range(101, 131)
_NEAR_THE_ORIGIN = (9, 19, 125, 126, 127)  # the functions whose optimum COCO puts near the origin


@dataclasses.dataclass(frozen=True)
class Problem:
    """A benchmark problem of your own, to list in the `functions` of `run`.

    A bare function in that list stands for a `Problem` with the defaults.

    Attributes:
        fun: The noiseless JAX function by which runs are judged. It is called as `fun(x)`, or as `fun(x, instance)`
            if there are instances.
        name: The problem's name in the report, by default the name of `fun`.
        optimum: The least value of `fun`. The targets are distances above it.
        start: The interval `(low, high)` from which each coordinate of each search's first mean is drawn uniformly.
        sigma0: The first step size.
        instance: A function `(key, dim) -> pytree`, written with `jax.random`, that draws an instance for each run.
        noisy: A noisy version of `fun`, which the optimiser then sees in its place. It is called as `noisy(x, key)`,
            or as `noisy(x, key, instance)`.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from psajax.bench import Problem
        >>> def shifted_sphere(x, shift):
        ...     return jnp.sum((x - shift) ** 2)
        >>> problem = Problem(shifted_sphere, instance=lambda key, dim: jax.random.normal(key, (dim,)))
        >>> problem.name, problem.start
        ('shifted_sphere', (-4.0, 4.0))
    """

    fun: Callable[..., Any]
    name: Any = None
    optimum: float = 0.0
    start: tuple[float, float] = (-4.0, 4.0)
    sigma0: float = 2.0
    instance: Callable[[Array, int], Any] | None = None
    noisy: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for name in ("fun", "instance", "noisy"):
            if not callable(value := getattr(self, name)) and (value is not None or name == "fun"):
                raise TypeError(f"{name} must be a function, not {value!r}")
        if not (self.name is None or isinstance(self.name, str) or isinstance(self, Standard)):
            raise TypeError(f"name must be a string, not {self.name!r}")
        checks.number("optimum", self.optimum)
        checks.number("sigma0", self.sigma0, above=0)
        if (start := checks.numbers("start", self.start)).shape != (2,) or start[0] > start[1]:
            raise ValueError(f"start must be an interval (low, high), not {self.start!r}")
        object.__setattr__(self, "name", name_of(self.fun) if self.name is None else self.name)


class Standard(Problem):
    """This is one of BBOB's problems. Its name is its number."""


def checked(function: Any) -> Problem:
    """Convert one entry of `functions`, which is a `Problem`, a function or a BBOB number, to a `Problem`."""
    if isinstance(function, Problem):
        return function
    if callable(function):
        return Problem(function)
    if isinstance(function, bool) or not isinstance(function, Integral) or function not in (*NOISELESS, *NOISY):
        raise ValueError(
            f"functions must hold BBOB's numbers 1 to 24 or 101 to 130, JAX functions or Problems, not {function!r}"
        )
    return _standard(int(function))


def _bbobax() -> Any:
    try:
        import bbobax
    except ImportError as error:
        raise ImportError('BBOB\'s functions come from bbobax: pip install "psajax[bench]"') from error
    return bbobax


def _standard(number: int) -> Standard:
    """Build BBOB's problem with this number, with a random instance for each run."""
    bbobax = _bbobax()

    def at(dim: int, **settings: Any) -> Any:
        if number in NOISY:
            return bbobax.bbob_noisy_suite([f"f{number}"], dim, **settings)[f"f{number}"]
        return list(bbobax.BBOB_PROBLEMS.values())[number - 1](dim, **settings)

    def instance(key: Array, dim: int) -> Any:
        key, *for_rotations = jax.random.split(key, 3)
        r, q = (_rotation(each, dim) for each in for_rotations)
        drawn = at(dim, sample_rotation=False).sample(key).replace(r=r, q=q)
        if number in _NEAR_THE_ORIGIN:  # bbobax may put the optimum anywhere, which makes the problem harder
            return drawn.replace(x_opt=jnp.sum(r, axis=0) / 2 / max(1, math.sqrt(dim) / 8))
        return drawn

    def noisy(x: Array, key: Array | None, instance: Any, is_noisy: bool = True) -> Any:
        problem = at(len(x))
        problem.noise_model = problem.noise_model if is_noisy else bbobax.Noiseless()
        return problem.evaluate(key, x, instance).fitness

    def fun(x: Array, instance: Any) -> Any:
        return noisy(x, None, instance, is_noisy=False)

    return Standard(fun, number, instance=instance, noisy=noisy if number in NOISY else None)


@functools.partial(jax.jit, static_argnums=1)
def _rotation(key: Array, dim: int) -> Array:
    return _bbobax().BBOBProblem.generate_random_rotation(key, dim)  # type: ignore[no-any-return]
