"""The search that a call goes on from."""

import functools
import os
from pathlib import Path
from typing import Any

from psajax.solve.results import archive
from psajax.solve.results.result import Result


class Earlier:
    def __init__(self, checkpoint: Any, resume: Any) -> None:
        self._checkpoint, self._resume = checkpoint, resume

    @functools.cached_property
    def found(self) -> tuple[Result | None, str]:
        """And what errors call it."""
        if (path := self._checkpoint) is not None:
            archive.require_writable("checkpoint", path)
            if Path(path).exists():
                return Result.load(path), f"checkpoint {os.fspath(path)!r}"
        if not isinstance(self._resume, Result | None):
            kind = type(self._resume).__name__
            raise TypeError(f"resume must be a Result, not a {kind}; for a file use Result.load(path)")
        return self._resume, "resume"
