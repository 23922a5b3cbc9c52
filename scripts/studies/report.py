"""Tables and figures that several studies share. A cell of a table holds one number."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from psajax.bench.trials import ERT
from psajax.tables import Row, grouped, table

if TYPE_CHECKING:  # the studies of speed measure the memory of a process, so they must not import Matplotlib
    from matplotlib.figure import Figure

Erts = dict[Any, dict[str, ERT]]  # by problem, and then by algorithm


def markdown(tables: Mapping[str, Sequence[Row]], command: str, records: Sequence[Row]) -> str:
    """Return the tables under their captions, with a last line that says how and where the records were made."""
    parts = []
    for caption, rows in tables.items():
        blank = dict.fromkeys(name for row in rows for name in row)
        parts += [caption, table([blank | row for row in rows])] if rows else []
    commit, hardware, jax = (
        " and ".join(dict.fromkeys(record.get(name, "unknown") for record in records))
        for name in ("commit", "hardware", "jax")
    )
    return "\n\n".join([*parts, f"Command: `{command}`. Commit: {commit}. Hardware: {hardware}. JAX: {jax}.\n"])


def geometric_mean(values: Iterable[float]) -> float:
    """Return the geometric mean, or NaN if there are no values."""
    logarithms = np.log(list(values))
    return float(np.exp(logarithms.mean())) if len(logarithms) else np.nan


def erts_of(records: Sequence[Row], *problem: str) -> Erts:
    """Return the expected running times of records with `evaluations` and `solved`, by the fields in `problem`."""
    return {
        key if len(key) > 1 else key[0]: {
            algorithm: ERT.of(*(np.array([each[name] for each in own]) for name in ("evaluations", "solved")))
            for (algorithm,), own in grouped(of_problem, "algorithm").items()
        }
        for key, of_problem in grouped(records, *problem).items()
    }


def side_by_side(erts: Mapping[str, ERT]) -> Row:
    """Return two cells for each algorithm on one problem: its expected running time, and the runs that it solved."""
    row: Row = {}
    for name, ert in erts.items():
        row |= {f"{name}: ERT": float(ert) if ert.solved else "unsolved", f"{name}: solved": ert.solved}
    return row


def against_the_first(erts: Erts) -> list[Row]:
    """Return a row for each algorithm, with the first one's ERT over its own on the problems that both solve."""
    algorithms, rows = list(dict.fromkeys(name for own in erts.values() for name in own)), []
    for name in algorithms:
        pairs = [(own.get(algorithms[0], np.inf), own[name]) for own in erts.values() if name in own]
        ratios = [first / other for first, other in pairs if max(first, other) < np.inf]
        solved, runs = np.sum([(other.solved, other.runs) for _, other in pairs], axis=0)
        row = {"algorithm": name, "problems": len(pairs), "runs": runs, "runs solved, %": 100 * solved / runs}
        row |= {"both solve": len(ratios), "only this solves": sum(other < first == np.inf for first, other in pairs)}
        rows.append(row | {"ERT ratio": geometric_mean(ratios), "at worst": max(ratios, default=None)})
    return rows


def ert_tables(erts: Erts, labels: Mapping[Any, Row] | None = None) -> dict[str, list[Row]]:
    """Return the summary and the table of all problems, by their captions. `labels` holds a problem's first cells."""
    first = next(iter(next(iter(erts.values()))))
    summary = f"The ratio is the ERT of {first} over the row's, as a geometric mean over the problems that both solve."
    rows = [(labels[key] if labels else {"problem": key}) | side_by_side(own) for key, own in erts.items()]
    return {
        summary: against_the_first(erts),
        "The expected running time (ERT) on each problem, and the runs solved.": rows,
    }


def panels(rows: int, columns: int, title: str, **shared: Any) -> tuple["Figure", Any]:
    """Return a figure with a title, and its grid of axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(3.6 * columns, 6.5), 2.7 * rows + 0.6), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def with_legend(figure: "Figure", columns: int) -> "Figure":
    """Add one legend for all axes below the figure, and return the figure."""
    lines = {label: line for ax in figure.axes for line, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=min(len(lines), columns), frameon=False)
    return figure
