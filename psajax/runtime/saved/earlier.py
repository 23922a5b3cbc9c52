"""This module finds the saved search that a call resumes."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psajax.solve.request import Request
from psajax.solve.results import archive
from psajax.solve.results.result import Result


class SavedSearch(NamedTuple):
    """This holds a saved search, and the name that error messages use for it."""

    result: Result
    source: str

    @property
    def dtype(self) -> np.dtype[Any]:
        """Return the precision in which the saved search ran."""
        return next(array.dtype for name, array in self.result._state.items() if name.endswith("best_f"))  # type: ignore[no-any-return]


def saved_search_of(request: Request) -> SavedSearch | None:
    """Return the checkpoint if its file exists, or else the result that was passed as `resume`, or None."""
    earlier = None if request.resume is None else SavedSearch(request.resume, "resume")
    if (path := request.checkpoint) is not None:
        archive.require_writable("checkpoint", path)
        if Path(path).exists():
            earlier = SavedSearch(Result.load(path), f"checkpoint {os.fspath(path)!r}")
    if earlier is not None and not isinstance(earlier.result, Result):
        raise TypeError(
            f"resume must be a Result, not a {type(earlier.result).__name__}; for a file use Result.load(path)"
        )
    if earlier is not None and not earlier.result._state:
        raise archive.CheckpointError(
            f"{earlier.source} has passed through a JAX transformation, which keeps no search; "
            "pass the result as minimize returned it outside jit, or start from its x with inject="
        )
    return earlier
