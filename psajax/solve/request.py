"""Everything a caller may ask for, as given."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from psajax.features.objectives import checked_noisy
from psajax.runtime.context import callers_mesh
from psajax.runtime.saved.earlier import Earlier


class Request:
    """Its attributes are the arguments of `minimize`, which lists and documents them, and the grid of `sweep`."""

    def __init__(self, arguments: Mapping[str, Any], grid: Mapping[str, Any] | None = None) -> None:
        vars(self).update(arguments)
        self.noisy = checked_noisy(arguments["noisy"])
        self.keywords = list(arguments)[3:-1]
        self.grid, self.mesh = grid or {}, callers_mesh()
        self.absolute_sigma = False  # of `least_squares`, as is the next
        self.nan_policy = "raise"
        self.has_ceilings = False  # `max_evals` and `max_generations` are not there to be spent
        self.piece: int | None = None  # its place in a sweep, in another piece of which an option may have its effect
        self.drawn_seed: int | None = None  # for `seed=None`, if several requests must share one
        self.earlier = Earlier(self.checkpoint, self.resume)

    def saved_identity(self) -> dict[str, str] | None:
        result = self.earlier.found[0]
        return None if result is None else under("" if self.piece is None else f"{self.piece}/", result._identity)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

        def __setattr__(self, name: str, value: Any) -> None: ...


def under(prefix: str, named: Mapping[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(prefix): value for name, value in named.items() if name.startswith(prefix)}
