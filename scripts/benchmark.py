"""Speed against the peers, in one run. Install the `peers` extra and keep the machine idle. It runs on a GPU as is."""

import os
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from speed import sizes, studies, sweeps
from speed.against import against, package_at
from speed.contenders import installed
from speed.first_answer import first_answer, tiers
from speed.period_fits import period_fits
from speed.timing import Row

from psajax import checks, tables
from psajax.cli import Parser, output

PARTS: dict[str, Callable[[float], Iterator[Row]]] = {
    part.__name__: part
    for part in (
        studies.masking,
        studies.peers,
        sizes.drawn,
        sizes.dimensions,
        sizes.diagonal,
        sizes.low_rank,
        sizes.million,
        sizes.uneven,
        studies.adapting,
        studies.solving,
        studies.scaling,
        first_answer,
        tiers,
        period_fits,
        studies.cold,
        studies.host,
        sweeps.own_rule,
        sweeps.suite,
    )
}
_NEEDS = {
    **dict.fromkeys(("solving", "host", "dimensions", "first_answer"), ("cma",)),
    **dict.fromkeys(("drawn", "diagonal", "low_rank"), ("evosax",)),
    "period_fits": ("optimistix",),
    "suite": ("cma", "ioh", "bbobax"),
}


def _ratios(rows: Sequence[Row]) -> list[Row]:
    summary = []
    for (dtype, name), cells in tables.grouped(rows, "dtype", "contender").items():
        ratios = np.array([row["time_over_psajax"] for row in cells])
        if name.endswith("floor"):
            measure, ratios = f"time over the {name}", 1 / ratios
        else:
            measure = f"speed over {name}"
        by_cell = {row["cell"]: ratio for row, ratio in zip(cells, ratios, strict=True)}
        if name != "psajax":
            summary.append(
                {"dtype": dtype, "measure": measure} | by_cell | {"geometric_mean": np.exp(np.log(ratios).mean())}
            )
    return summary


def main() -> None:
    parser = Parser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--against", metavar="REV", help="in place of parts, time this checkout beside that commit")
    parser.add_argument("--seed", type=int, default=0, help="of the cells in the part drawn")
    parser.add_argument("--out", default="results/benchmark", metavar="DIR")
    parser.add_argument(
        "--quick", action="store_true", help="tiny batches, to see that it runs; the times mean nothing"
    )
    flags = parser.parse_args()
    try:
        if flags.parts and flags.against is not None:
            raise ValueError("--against has jobs of its own; drop the parts")
        earlier = None if flags.against is None else package_at(flags.against)
        parts = [checks.one_of("part", part, PARTS) for part in flags.parts] or ([] if earlier else list(PARTS))
        checks.whole("--seed", flags.seed, 0)
        folder = output.output_folder(flags.out)
    except ValueError as error:
        parser.error(str(error))
    # Some parts start a second process, which needs its share of a GPU and must compile for itself.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ |= {"JAX_ENABLE_COMPILATION_CACHE": "false", "PSAJAX_CACHE_MB": "0"}
    jax.config.update("jax_enable_compilation_cache", False)

    output.write_settings(folder, {"parts": parts, "quick": flags.quick, "seed": flags.seed})
    print(f"JAX {jax.__version__} on {output.device_name()}")
    if earlier:
        rows = list(against(earlier, flags.quick))
        tables.write_csv(folder / "against.csv", [{"against": flags.against} | row for row in rows])
        print(tables.table(rows))
    for part in parts:
        study = PARTS[part]
        print(f"\n{part}: {study.__doc__}", flush=True)
        if not all(map(installed, _NEEDS.get(part, ()))):
            print('skipped: pip install ".[peers]"')
            continue
        scale = 0.002 if flags.quick else 1
        rows = list(sizes.drawn(scale, flags.seed) if part == "drawn" else study(scale))
        tables.write_csv(folder / f"{part}.csv", rows)
        print(tables.table(rows), flush=True)
        if part == "peers":
            print(f"\n{tables.table(_ratios(rows))}")


if __name__ == "__main__":
    main()
