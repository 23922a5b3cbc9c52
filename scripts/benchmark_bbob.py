"""Expected running times on the BBOB suite. Needs the `bbob` extra.

Finished trials are kept in the output folder, so the same command goes on where it stopped.
"""

import argparse
import importlib.util
import itertools

from ablations import ABLATIONS
from trial_log import records_of

from psajax import checks
from psajax.cli import Parser
from psajax.cli.output import output_folder


def _flags(parser: Parser) -> argparse.Namespace:
    parser.add_argument("--out", default="results/bbob", metavar="DIR")
    parser.add_argument(
        "--algorithms", nargs="+", default=["auto", "bipop"], help="auto, no-surrogate, psa, staged, bipop, ablations"
    )
    parser.add_argument(
        "--functions",
        nargs="+",
        type=int,
        default=range(1, 25),
        choices=[*range(1, 25), *range(101, 131)],
        metavar="F",
        help="1 to 24 (default), or the noisy 101 to 130",
    )
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 5, 10])
    parser.add_argument("--instances", nargs=2, type=int, default=[1, 15], metavar=("FIRST", "LAST"))
    parser.add_argument("--budget", type=float, default=2e5, help="evaluations per dimension (default: %(default)g)")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    return parser.parse_args()


def main() -> None:
    parser = Parser(description=__doc__)
    flags = _flags(parser)
    if not importlib.util.find_spec("ioh"):
        parser.error('the suite is missing: pip install ".[bbob]"')
    from bbob import report, trials

    try:
        names = [n for name in flags.algorithms for n in (ABLATIONS if name == "ablations" else [name])]
        algorithms = [checks.one_of("--algorithms", name, trials.ALGORITHMS) for name in names]
        dims = [checks.whole("--dims", dim, 2) for dim in flags.dims]
        first = checks.whole("--instances", flags.instances[0])
        instances = range(first, checks.whole("--instances", flags.instances[1], first) + 1)
        budget, jobs = checks.whole("--budget", flags.budget, 10), checks.whole("--jobs", flags.jobs)
        folder = output_folder(flags.out)
    except ValueError as error:
        parser.error(str(error))
    if any(function in trials.NOISY for function in flags.functions) and not importlib.util.find_spec("cma"):
        parser.error('the noisy functions come with pycma: pip install ".[peers]"')
    if "bipop" in algorithms and not importlib.util.find_spec("modcma"):
        parser.error("bipop needs modcma 1.2, which runs on Python 3.11 and 3.12; or pass --algorithms auto")

    wanted = [
        trials.Trial(algorithm, function, dim, instance, budget * dim)
        for dim, algorithm, function, instance in itertools.product(dims, algorithms, flags.functions, instances)
    ]
    print(report.write(records_of(wanted, trials.run, folder, jobs), folder))


if __name__ == "__main__":
    main()
