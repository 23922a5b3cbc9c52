"""This module traces a caller's small functions into programs.

A program captures what its function computes at that moment, and equal programs are compiled only once.
"""

import dataclasses
from typing import Any

import numpy as np

from psajax.compiler import Program, freeze
from psajax.generation.structure import Structure
from psajax.state.params import Params, Schedule


def with_frozen_functions(
    structure: Structure, params: Params, generation: Any, key: Any = None
) -> tuple[Structure, Params]:
    """Trace the caller's `start` and schedule of κ as they are now. The schedule moves into the structure.

    `generation` and `key` are examples of their arguments, which under `shard_map` vary over the mesh.
    """
    if structure.start is not None and not isinstance(structure.start, Program):
        structure = dataclasses.replace(structure, start=freeze(structure.start, key))
    if isinstance(params.kappa, Schedule):
        structure = dataclasses.replace(structure, schedule=freeze(params.kappa.function, generation))
        params = params._replace(kappa=np.zeros(params.beta.shape, params.beta.dtype))
    return structure, params
