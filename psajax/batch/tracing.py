"""From a Python function to an `Objective` that equals any other with the same program.

`jax.jit` knows a function by its identity: a new lambda compiles again, and a changed global goes unnoticed.
Compiling the step takes seconds and stale data give wrong answers, so here the program decides,
and the arrays a function closes over become arguments, which an outer `vmap` may batch.
"""

import collections
import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from psajax import checks
from psajax.batch.fingerprint import fingerprint
from psajax.batch.sources import Objective
from psajax.core.draws import wrap_keys

_REMEMBERED = 16


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function of `(x, key, data)`, where `data` is the hoisted constants and then the arguments."""

    identity: Any
    jaxpr: Any = dataclasses.field(compare=False)
    constants: int = dataclasses.field(compare=False)

    def __call__(self, x: Array | None, key: Array | None, data: tuple[Array, ...]) -> Array:
        arguments = jax.tree.leaves((x, key, data[self.constants :]))
        value: Array = jax.core.eval_jaxpr(self.jaxpr, data[: self.constants], *arguments)[0]
        return value


class _Trace(NamedTuple):
    owner: Any  # keeps its id from being reused
    seen: str
    program: Program
    constants: tuple[Array, ...]


_traces: collections.OrderedDict[Any, _Trace] = collections.OrderedDict()


def key_type() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def _type_of(leaf: Any) -> Any:
    """Under `shard_map`, an array's type also says over which mesh axes it varies."""
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)


def trace(function: Callable[..., Array], examples: Any, owner: Any, setting: Any) -> tuple[Program, tuple[Array, ...]]:
    """Trace `function(*examples)`, which wraps the caller's `owner` in a way that the hashable `setting` fixes."""
    leaves, structure = jax.tree.flatten(examples)
    types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    slot = (id(owner), setting, structure, tuple(map(_type_of, leaves)), jnp.result_type(float))
    known = _traces.get(slot)
    if known is not None and known.seen == fingerprint(owner, portable=False):
        return known.program, known.constants

    traced = jax.make_jaxpr(function)(*examples)
    constants = tuple(traced.consts)
    # The lowered text holds every literal and inner constant, but not which Python a callback runs.
    evaluate = jax.jit(lambda constants, leaves: jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves))
    constant_types = [jax.ShapeDtypeStruct(jnp.shape(c), jax.typeof(c).dtype) for c in constants]
    try:
        text = evaluate.lower(constant_types, types).as_text()
    except (NameError, ValueError, TypeError):  # it needs its surroundings, such as a named axis
        text = "callback"
    identity = object() if "callback" in text else (hashlib.sha256(text.encode()).digest(), str(traced.jaxpr))
    program = Program(identity, traced.jaxpr, len(constants))
    if not checks.is_traced(constants):
        _traces[slot] = _Trace(owner, fingerprint(owner, portable=False), program, constants)
        if len(_traces) > _REMEMBERED:
            _traces.popitem(last=False)
    return program, constants


def one_value(value: Any) -> Array:
    """An objective's result as a scalar."""
    if not isinstance(value, float | int) and not hasattr(value, "dtype"):
        raise TypeError(f"fun must return one number, but it returned a {type(value).__name__}")
    scalar = jnp.asarray(value)
    if scalar.size != 1:
        raise ValueError(f"fun must return one number, but it returned shape {scalar.shape}; sum or average it")
    if jnp.iscomplexobj(scalar):
        raise TypeError("fun must return a real number, but it returned a complex one; take its abs or real part")
    return scalar.reshape(())


def traced_objective(fun: Callable[..., Any], x: Array, key_words: Array | None) -> tuple[Objective, tuple[Array, ...]]:
    """For the step's `fun(x)` or `fun(x, key)` if there is a key."""
    noisy = key_words is not None

    def value(x: Array, key: Array | None) -> Array:
        return one_value(fun(x, key) if noisy else fun(x))

    program, constants = trace(value, (x, None if key_words is None else wrap_keys(key_words)), fun, "step")
    return Objective(program, noisy), constants
