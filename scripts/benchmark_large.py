"""The low-rank form on COCO's bbob-largescale, beside published results. Needs the `bbob` extra.

Finished trials are kept in the output folder, so the same command goes on where it stopped.
"""

import importlib.util

from large import suite
from trial_log import records_of

from psajax import checks, tables
from psajax.cli import Parser
from psajax.cli.output import output_folder


def main() -> None:
    parser = Parser(description=__doc__)
    parser.add_argument("--out", default="results/large", metavar="DIR")
    parser.add_argument("--methods", nargs="+", default=["auto"], choices=suite.METHODS)
    parser.add_argument("--functions", nargs="+", type=int, default=suite.COMPARED, choices=range(1, 25), metavar="F")
    parser.add_argument("--dims", nargs="+", type=int, default=[80, 320], choices=suite.DIMS)
    parser.add_argument("--instances", nargs=2, type=int, default=[1, 15], metavar=("FIRST", "LAST"))
    parser.add_argument("--budget", type=float, default=5e4, help="evaluations per dimension (default: %(default)g)")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    flags = parser.parse_args()
    try:
        first = checks.whole("--instances", flags.instances[0])
        last, jobs = checks.whole("--instances", flags.instances[1], first), checks.whole("--jobs", flags.jobs)
        budget, folder = checks.whole("--budget", flags.budget, 10), output_folder(flags.out)
    except ValueError as error:
        parser.error(str(error))
    if not importlib.util.find_spec("cocoex"):
        parser.error('cocoex is missing: pip install ".[bbob]"')

    wanted = dict.fromkeys(
        suite.Trial(method, function, dim, instance, budget * dim)
        for method in flags.methods
        for dim in flags.dims
        for function in flags.functions
        for instance in range(first, last + 1)
    )
    rows = suite.summary(records_of(list(wanted), suite.run, folder, jobs))
    tables.write_csv(folder / "ert.csv", rows)
    print(tables.table(rows, verbatim=True))
    if means := suite.over_vkd(rows):
        print(f"\n{tables.table(means, verbatim=True)}")


if __name__ == "__main__":
    main()
