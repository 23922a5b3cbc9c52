"""A caller's small functions as programs, so that they are those of the moment and equal ones compile once."""

import dataclasses

import jax
import numpy as np

from psajax.compiler import Program, freeze, key_type
from psajax.generation.structure import Structure
from psajax.state.params import Params, Schedule


def with_frozen_functions(structure: Structure, params: Params) -> tuple[Structure, Params]:
    """The caller's `start` and schedule of κ as they are now. The schedule moves into the structure."""
    if structure.start is not None and not isinstance(structure.start, Program):
        structure = dataclasses.replace(structure, start=freeze(structure.start, key_type()))
    if isinstance(params.kappa, Schedule):
        schedule = freeze(params.kappa.function, jax.ShapeDtypeStruct((), np.int32))
        structure = dataclasses.replace(structure, schedule=schedule)
        params = params._replace(kappa=np.zeros(params.beta.shape, params.beta.dtype))
    return structure, params
