"""Check that a trace is the caller's function: it may have frozen its noise, or rounded data that it closes over."""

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

_TRIALS_IF_DRAWN = 20  # further traces, since noise with few values often repeats
# Hashes of the traces that have passed. One that comes again in a later call has shown again that it repeats.
_faithful: collections.deque[int] = collections.deque(maxlen=64)


def random_states() -> Hashable:
    """Return the states of Python's and NumPy's global generators."""
    words, *rest = np.random.get_state(legacy=False).get("state", {}).values()  # type: ignore[union-attr]
    return random.getstate(), np.asarray(words).tobytes(), repr(rest)


def _summary(program: Program, constants: Sequence[Any]) -> int:
    """Hash all numbers of a trace, but for traced ones and large arrays on a device."""
    numbers = [*constants, *program.baked_numbers]
    return hash((program.length, *(content(each) for each in numbers if not _is_out_of_reach(each))))


def _is_out_of_reach(constant: Any) -> bool:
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
    numbers = [] if jax.enable_x64.value else [*constants, *program.baked_numbers]
    suspects = [np.asarray(each) for each in numbers if precision.may_have_been_damaged(each)]
    for wide in filter(precision.is_damaged, _constants_in_64_bits(function, examples) if suspects else ()):
        # JAX's own constants differ with the precision, where the caller's are the same but for the cast.
        with np.errstate(over="ignore", invalid="ignore"):
            if any(np.array_equal(np.asarray(wide).astype(each.dtype), each, equal_nan=True) for each in suspects):
                raise precision.TooFewDigits("an array that fun closes over")


def _constants_in_64_bits(function: Function, examples: tuple[Any, ...]) -> list[Any]:
    """Return none for a function that cannot be traced so: it was written for 32 bits."""
    with contextlib.suppress(Exception), jax.enable_x64(True):
        program, constants = trace(function.outputs, *examples)
        return [*constants, *program.baked_numbers]
    return []
