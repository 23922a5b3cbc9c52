"""This module tests whether one algorithm is ahead of another, by comparing their runs in pairs."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psajax.tables import Row, as_columns, table

LEVEL = 0.05  # the chance of any false verdict among all the problems


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The outcome of `Report.compare`, which prints as a table and a verdict.

    Attributes:
        first: The name of one algorithm.
        second: The name of the other.
        rows: A dict for each problem. It has the `function` and `dim`, the first algorithm's mean `gain` in area, the
            adjusted p-value `p`, and the `winner`, which is "-" if the difference is within chance.
    """

    first: str
    second: str
    rows: list[Row]

    @property
    def wins(self) -> dict[str, int]:
        """The number of problems on which each algorithm is ahead by more than chance, by name."""
        return {name: sum(row["winner"] == name for row in self.rows) for name in (self.first, self.second)}

    @property
    def verdict(self) -> str:
        """A sentence that sums up the wins."""
        ahead, behind = self.wins[self.first], self.wins[self.second]
        return (
            f"Of {len(self.rows)} problem{'s' * (len(self.rows) != 1)}, {self.first} is ahead on {ahead} and "
            f"{self.second} on {behind}; on {len(self.rows) - ahead - behind} the difference is within chance."
        )

    def to_columns(self) -> dict[str, NDArray[Any]]:
        """Return `rows` as columns for `pandas.DataFrame`.

        Returns:
            A dict of arrays, with an entry for each problem in each array.
        """
        return as_columns(self.rows)

    def __repr__(self) -> str:
        return f"{table(self.rows)}\n\n{self.verdict}"


def compared(first: str, second: str, labels: Sequence[Row], gains: Sequence[NDArray[Any]]) -> Comparison:
    """Make a paired t-test of each problem's `gains`, which are bounded differences, and apply Holm's correction."""
    rows = []
    for label, gain, p in zip(labels, gains, holm(np.array([_p_value(gain) for gain in gains])), strict=True):
        winner = "-" if p >= LEVEL else first if gain.mean() > 0 else second
        rows.append(label | {"gain": float(gain.mean()), "p": float(p), "winner": winner})
    return Comparison(first, second, rows)


def _p_value(gains: NDArray[Any]) -> float:
    """Return the two-sided p-value for the hypothesis that the mean gain is 0."""
    from scipy.special import stdtr

    if len(gains) < 2 or not gains.any():
        return 1.0
    with np.errstate(divide="ignore"):
        t = abs(gains.mean()) / gains.std(ddof=1) * np.sqrt(len(gains))
    # k nonzero differences all share their sign by chance once in 2^(k-1), so the p-value may not be less than that.
    return float(max(2 * stdtr(len(gains) - 1, -t), 0.5 ** (np.count_nonzero(gains) - 1)))


def holm(p: NDArray[Any]) -> NDArray[Any]:
    """Adjust p-values by Holm's method, which bounds the chance of any false rejection among them."""
    order, adjusted = np.argsort(p), np.empty_like(p)
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    return adjusted
