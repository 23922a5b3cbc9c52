"""This module tells whether a saved search used the same rules as the call that resumes it.

No digest of a function's code is stable, so rules are compared by their answers to a fixed set of synthetic steps.
Saved files hold those answers, so changing the steps changes the file format.
"""

import base64
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from psajax.compiler import Program, compiled, compiler_options
from psajax.core.constants import expected_norm
from psajax.features.rules.choice import OwnRules
from psajax.features.rules.written import FIELDS
from psajax.generation.structure import Structure
from psajax.state.params import Params

NAME = "correction or population"
_STEPS = 512
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19)


def _synthetic_steps(dim: int) -> dict[str, NDArray[Any]]:
    """Return the fields of the fixed test steps, spread quasi-randomly over the ranges that a run may meet."""
    count = np.arange(_STEPS)
    u = (count + 1) * np.sqrt(_PRIMES)[:, None] % 1
    size = 2 * 5000 ** u[0] ** 2
    wanted = size * np.exp(u[1] - 0.6)
    return {
        "generation": np.where(count < _STEPS // 2, count, 250 * 4000 ** u[2] ** 2).astype(np.int32),
        "size": size,
        "wanted": wanted,
        "next_size": np.where(count % 5, wanted, size),
        "ratio": np.where(count % 5, np.exp(u[3] - 0.5), 1),
        "p_sigma_norm": 2 * u[4] * expected_norm(dim),
        "p_theta_squared": 8 * u[5] ** 2,
        "gamma_theta": u[6],
        "spread": 10 ** (12 * u[7] - 8),
    }


def _each(program: Program, arrays: Any, numbers: Any) -> Any:
    """Evaluate a rule's program on every step."""
    return jax.vmap(program.silenced())(arrays, numbers)


def identity(structure: Structure, params: Params, device: Any) -> dict[str, str]:
    """Return the rules' entry in a saved search's identity, if there are any. Compare entries with `are_alike`."""
    if not isinstance(structure.rules, OwnRules):
        return {}
    return {NAME: _answers(structure.rules, params, structure.dim, device)}


def _answers(rules: OwnRules, params: Any, dim: int, device: Any) -> str:
    """Return the rules' answers to the synthetic steps, as text. Each step takes the parameters of one of the runs."""
    steps, found = _synthetic_steps(dim), []
    for (kind, program), own in zip(rules.programs, params.own, strict=True):
        dtype, runs = program.types[0].dtype, np.flatnonzero(own.applies)
        runs = runs[np.arange(_STEPS) * len(runs) // _STEPS]
        arrays = {name: steps[name].astype(np.int32 if name == "generation" else dtype) for name in FIELDS[kind]}
        given = jax.device_put((arrays, {name: values[runs] for name, values in own.numbers.items()}), device)
        found.append(np.asarray(compiled(_each, program, options=compiler_options(device, True))(*given)))
    joined = np.concatenate(found)
    joined = joined.astype(joined.dtype.newbyteorder("<"))
    return f"{joined.dtype.str} {base64.b64encode(joined.tobytes()).decode()}"


def are_alike(these: str, those: str) -> bool:
    """Return whether two encoded sets of answers are equal up to rounding."""
    a, b = (np.frombuffer(base64.b64decode(data), dtype) for dtype, data in (these.split(), those.split()))
    tolerance = float(np.finfo(a.dtype).eps) ** 0.6
    return a.shape == b.shape and np.allclose(a, b, tolerance, tolerance, equal_nan=True)
