"""This module checks that a trace computes what the caller's function does.

Tracing may have frozen the function's random numbers, or rounded data that it closes over to 32 bits.
"""

import collections
import contextlib
import random
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from psajax import checks
from psajax.compiler import Program, content, trace
from psajax.features.objectives import Function
from psajax.solve.inputs import precision

# A function that has used a global generator is traced so many more times, since noise with few values often repeats.
_TRIALS_IF_DRAWN = 20
# These are the hashes of traces that have passed. If one comes again in a later call, that itself shows that it
# repeats.
_faithful: collections.deque[int] = collections.deque(maxlen=64)


def random_states() -> Hashable:
    """Return the states of Python's and NumPy's global generators."""
    words, *rest = np.random.get_state(legacy=False).get("state", {}).values()  # type: ignore[union-attr]
    return random.getstate(), np.asarray(words).tobytes(), repr(rest)


def _summary(program: Program, constants: Sequence[Any]) -> int:
    """Hash a trace's length and its numbers, except for traced ones and large arrays on a device."""
    numbers = [*constants, *program.embedded_constants]
    return hash((program.length, *(content(each) for each in numbers if not _is_out_of_reach(each))))


def _is_out_of_reach(constant: Any) -> bool:
    """Say whether a constant cannot be read, or is too large to fetch from a device on every call."""
    if checks.is_traced(constant):
        return True
    return isinstance(constant, jax.Array) and (constant.size > 2**16 or not constant.is_fully_addressable)


def _count_traced(constants: Sequence[Any]) -> int:
    return sum(map(checks.is_traced, constants))


def require_faithful(
    function: Function, examples: tuple[Any, ...], program: Program, constants: Sequence[Any], states_before: Hashable
) -> None:
    """Raise an error unless `program` and its `constants` compute what the function does, up to rounding."""
    summary, has_drawn = _summary(program, constants), random_states() != states_before
    if summary not in _faithful or has_drawn:
        for _ in range(_TRIALS_IF_DRAWN if has_drawn else 1):
            again = trace(function.outputs, *examples)
            # A function that loads its data in its first call may have kept an array of the first trace.
            if _count_traced(again[1]) == _count_traced(constants) and _summary(*again) != summary:
                raise TypeError(
                    "fun gives other numbers each time it is called, as it does with numpy.random, and tracing would "
                    "freeze them; pass jit=False, or draw them with jax.random from the key that noisy=True gives it"
                )
        _faithful.append(summary)
    numbers = [] if jax.enable_x64.value else [*constants, *program.embedded_constants]
    suspects = [np.asarray(each) for each in numbers if precision.may_have_been_damaged(each)]
    for wide in filter(precision.needs_64_bits, _constants_in_64_bits(function, examples) if suspects else ()):
        # JAX's own constants differ with the precision, whereas the caller's are the same except for the cast.
        with np.errstate(over="ignore", invalid="ignore"):
            if any(np.array_equal(np.asarray(wide).astype(each.dtype), each, equal_nan=True) for each in suspects):
                raise precision.TooFewDigits("an array that fun closes over")


def _constants_in_64_bits(function: Function, examples: tuple[Any, ...]) -> list[Any]:
    """Return the constants of the function's trace in 64 bits, or none if it can be traced only in 32."""
    with contextlib.suppress(Exception), jax.enable_x64(True):
        program, constants = trace(function.outputs, *examples)
        return [*constants, *program.embedded_constants]
    return []
