"""CMA-ES that chooses its own population size (PSA-CMA-ES), in JAX."""

import importlib
from types import ModuleType

from psajax import compiler, functions
from psajax.core.step import Step
from psajax.runtime.api import least_squares, minimize, sweep
from psajax.runtime.ask_tell import AskTell
from psajax.scipy_adapter import scipy_method
from psajax.solve.inputs.per_run import per_run
from psajax.solve.results.archive import CheckpointError
from psajax.solve.results.result import Result
from psajax.state.params import Params
from psajax.state.run import Branch, Info, Population, State
from psajax.state.status import Status
from psajax.strategy import PSACMAES

__version__ = "0.1.0"
compiler.note_imported()

__all__ = [
    "PSACMAES",
    "AskTell",
    "Branch",
    "CheckpointError",
    "Info",
    "Params",
    "Population",
    "Result",
    "State",
    "Status",
    "Step",
    "functions",
    "least_squares",
    "minimize",
    "per_run",
    "scipy_method",
    "sweep",
]


def __getattr__(name: str) -> ModuleType:
    """These load on first use: Matplotlib is slow to import, and the others need extras."""
    if name in ("plot", "paper", "optuna", "evosax", "bench"):
        return importlib.import_module(f"psajax.{name}")
    raise AttributeError(f"module 'psajax' has no attribute {name!r}")
