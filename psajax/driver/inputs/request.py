"""Everything a caller may ask for, as given."""

from collections.abc import Mapping
from typing import Any

from psajax.driver.context import callers_mesh


class Request:
    """Its attributes are the arguments of `minimize`, which lists and documents them, and the grid of `sweep`."""

    def __init__(self, arguments: Mapping[str, Any], grid: Mapping[str, Any] | None = None) -> None:
        self.arguments, self.grid, self.mesh = arguments, grid or {}, callers_mesh()

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["arguments"][name]
        except KeyError:
            raise AttributeError(name) from None
