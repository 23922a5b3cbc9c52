"""Everything a caller may ask for, as given."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any

from psajax.driver.context import callers_mesh


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `minimize`, which documents them, and the grid of `sweep`."""

    fun: Any
    x0: Any
    sigma0: Any = None
    method: str = "auto"
    runs: int | None = None
    seed: Any = 0
    args: Any = ()
    lower: Any = None
    upper: Any = None
    max_evals: float | None = None
    max_generations: int | None = None
    target: float | None = None
    jit: bool = True
    vectorized: bool = False
    maximize: bool = False
    history: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    bounds: Any = None
    cov0: Any = None
    inject: Any = None
    resume: Any = None
    run_args: Any = ()
    noisy: bool = False
    workers: Any = None
    callback: Callable[[Any], Any] | None = None
    max_time: float | None = None
    polish: Any = None
    polish_steps: int = 200
    dtype: Any = None
    progress: bool | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    grid: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    mesh: Any = dataclasses.field(default_factory=callers_mesh)

    @staticmethod
    def from_keywords(fun: Any, x0: Any, sigma0: Any, keywords: Mapping[str, Any], **fixed: Any) -> "Request":
        """Keywords that are no argument of `minimize` are the method's options."""
        known = {name: value for name, value in keywords.items() if name in ARGUMENTS}
        options = {name: value for name, value in keywords.items() if name not in ARGUMENTS}
        return Request(fun, x0, sigma0, options=options, **known, **fixed)


ARGUMENTS = tuple(field.name for field in dataclasses.fields(Request))[3:-3]
