"""This package provides `Sampler`, which lets an Optuna study search with psajax. It needs the `optuna` extra."""

import importlib.util

if not importlib.util.find_spec("optuna"):
    raise ModuleNotFoundError('psajax.optuna needs Optuna: pip install "psajax[optuna]"', name="optuna")

from psajax.optuna.sampler import Sampler

__all__ = ["Sampler"]
