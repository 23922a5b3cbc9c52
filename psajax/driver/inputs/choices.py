"""What "auto" chooses from the problem, where the caller has not. A saved search keeps the choices that it had."""

import json
from typing import NamedTuple

from psajax.driver.inputs.methods import METHODS
from psajax.driver.inputs.request import Request

NAME = "choices"
_BOUNDED_ABOVE = 20  # dimensions; in fewer the original correction's wide search finds a slope under noise sooner


class Choices(NamedTuple):
    correction: str

    @staticmethod
    def plain(method: str) -> "Choices":
        """Those of a file that names none."""
        return Choices(METHODS[method].correction)

    def identity(self, method: str) -> dict[str, str]:
        return {} if self == Choices.plain(method) else {NAME: json.dumps(self._asdict())}


def choices_of(request: Request, dim: int) -> Choices:
    plain = Choices.plain(request.method)
    if request.method != "auto":
        return plain
    if (saved := request.saved_identity()) is not None:
        return plain._replace(**json.loads(saved.get(NAME, "{}")))
    return plain._replace(correction="bounded") if dim > _BOUNDED_ABOVE else plain
